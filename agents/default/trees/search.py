"""The tree of a given depth with the best total score.

Let L hold the answers of every row to every question, and s one option's scores. Then ``L' diag(s) L`` has that
option's total in the rows that say yes to each pair of questions, and the other three corners follow by subtraction. So
a few matrix products give the exact best tree of depth 2. Depth 3 tries every first question in turn, and updates those
products as rows cross from one side to the other. Both search a grid of thresholds, and then move each question, in
turn, to the best of a finer grid. See "Limits" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from agents.core.tree import Question, Tree
from confounded_envs.support import Array

MAX_DEPTH = 3  # The exact search grows as the questions to this power.
#: The most questions in the exact search, by depth.
GRID = {1: 4000, 2: 640, 3: 300}
FINE_CUTS = 200  # Half a percent of the rows apart.
MAX_COLUMNS = 60
SPLIT_PRICE = 0.004  # Of the most that any policy could gain. A question must earn this much.


def best_tree(
    scores: Array,
    inputs: Array,
    questions: Callable[[int], list[list[Question]]],
    options: list[int],
    depth: int,
    min_leaf: int = 1,
) -> Tree:
    """``scores`` is (rows, options), and the earlier option wins a tie. ``questions(cuts)`` gives each column's."""
    scores = scores - scores[:, :1]
    price = SPLIT_PRICE * float(scores.max(axis=1).sum())
    if price <= 0:
        return Tree(options[0])
    kept = _promising(scores, inputs, questions(8))
    cuts = FINE_CUTS
    while sum(len(column) for column in _only(questions(cuts), kept)) > GRID[depth] and cuts > 2:
        cuts = cuts * 3 // 4
    grid = [each for column in _only(questions(cuts), kept) for each in column[: GRID[depth] // 4]]
    everything = np.ones(len(scores), dtype=bool)
    search = _Search(scores, inputs, grid, price, options, min_leaf)
    tree = search.deepest(everything) if depth == 3 else search.shallow(everything, depth)
    fine = {column[0].inputs: column for column in _only(questions(FINE_CUTS), kept)}
    for _ in range(2):
        tree = search.refined(tree, everything, fine)
    tree = search.pruned(tree, everything)
    return tree.with_leaves(tree.leaves())


def _only(columns: list[list[Question]], kept: set[tuple[int, ...]]) -> list[list[Question]]:
    return [column for column in columns if column[0].inputs in kept]


def _promising(scores: Array, inputs: Array, columns: list[list[Question]]) -> set[tuple[int, ...]]:
    """Of very many columns, those in which the scores, or their sizes, vary most."""

    def link(column: list[Question]) -> float:
        answers = np.array([question(inputs) for question in column]) * 1.0
        answers -= answers.mean(axis=1, keepdims=True)
        return float(((answers @ targets) ** 2).sum(axis=1).dot(1 / ((answers**2).sum(axis=1) + 1)) / len(column))

    if len(columns) > MAX_COLUMNS:
        targets = np.hstack([scores, np.abs(scores)])
        columns = sorted(columns, key=link, reverse=True)[:MAX_COLUMNS]
    return {column[0].inputs for column in columns}


class _Search:
    """Question 0 is ``None``, to which no row says yes: it stands for not splitting."""

    def __init__(
        self, scores: Array, inputs: Array, grid: list[Question], price: float, options: list[int], min_leaf: int
    ) -> None:
        self.scores = scores
        self.inputs = inputs
        self.options = options
        self.min_leaf = min_leaf
        grid = [each for each in grid if min_leaf <= each(inputs).sum() <= len(inputs) - min_leaf]
        self.questions: list[Question | None] = [None, *grid]
        answers = [np.zeros(len(inputs), dtype=bool), *(question(inputs) for question in grid)]
        self.answers = np.array(answers).T.copy()
        self.prices = np.append(0, np.full(len(answers) - 1, price)).astype(np.float32)

    def _totals(self, rows: Array) -> tuple[Array, Array]:
        """Of every option but the first, whose scores are 0: by pairs of questions, and in all."""
        answers = self.answers[rows].astype(np.float32)
        scores = self.scores[rows, 1:].astype(np.float32)
        return np.array([(answers * each[:, None]).T @ answers for each in scores.T]), scores.sum(axis=0)

    def _best_pair(self, pairs: Array, total: Array) -> tuple[float, tuple[int, int, int]]:
        """The best total at depth 2, and the first question with those that follow a no and a yes."""
        single = np.einsum("oii->oi", pairs)
        first_only = single[:, :, None] - pairs
        second_only = single[:, None, :] - pairs
        neither = (total[:, None] - single)[:, :, None] - second_only
        after_no = neither.max(axis=0, initial=0) + second_only.max(axis=0, initial=0) - self.prices
        after_yes = pairs.max(axis=0, initial=0) + first_only.max(axis=0, initial=0) - self.prices
        worth = after_no.max(axis=1) + after_yes.max(axis=1) - self.prices
        first = int(worth.argmax())
        return float(worth[first]), (first, int(after_no[first].argmax()), int(after_yes[first].argmax()))

    def _leaf(self, rows: Array) -> Tree:
        totals = self.scores[rows].sum(axis=0)
        return Tree(self.options[int(totals.argmax())])

    def _split(self, rows: Array, number: int, no: Callable[[Array], Tree], yes: Callable[[Array], Tree]) -> Tree:
        said = self.answers[:, number]
        if not (rows & said).any() or not (rows & ~said).any():
            return (yes if (rows & said).any() else no)(rows)
        return Tree(question=self.questions[number], branches=(no(rows & ~said), yes(rows & said)))

    def shallow(self, rows: Array, depth: int = 2) -> Tree:
        if depth == 1:
            inside = np.array([self.scores[rows & said].sum(axis=0) for said in self.answers.T])
            worth = inside.max(axis=1) + (self.scores[rows].sum(axis=0) - inside).max(axis=1) - self.prices
            return self._split(rows, int(worth.argmax()), self._leaf, self._leaf)
        first, *seconds = self._best_pair(*self._totals(rows))[1]
        no, yes = (partial(self._split, number=second, no=self._leaf, yes=self._leaf) for second in seconds)
        return self._split(rows, first, no, yes)

    def deepest(self, everything: Array) -> Tree:
        whole = self._totals(everything)
        worths = []
        side = ~everything
        pairs = 0 * whole[0]
        total = 0 * whole[1]
        for said in self.answers.T:
            if (side ^ said).sum() > said.sum():
                side = ~everything
                pairs = 0 * pairs
                total = 0 * total
            for rows, sign in ((said & ~side, 1), (side & ~said, -1)):
                moved = self._totals(rows)
                pairs = pairs + sign * moved[0]
                total = total + sign * moved[1]
            side = said
            worths.append(self._best_pair(pairs, total)[0] + self._best_pair(whole[0] - pairs, whole[1] - total)[0])
        return self._split(everything, int(np.argmax(worths - self.prices)), self.shallow, self.shallow)

    def pruned(self, tree: Tree, rows: Array) -> Tree:
        """Without the questions that leave too few rows on one side. The larger side's questions take their place."""
        if tree.question is None:
            return self._leaf(rows)
        sides = rows & ~(said := tree.question(self.inputs)), rows & said
        if min(side.sum() for side in sides) < self.min_leaf:
            return self.pruned(tree.branches[int(sides[1].sum() > sides[0].sum())], rows)
        return Tree(question=tree.question, branches=tuple(map(self.pruned, tree.branches, sides)))

    def refined(self, tree: Tree, rows: Array, fine: dict[tuple[int, ...], list[Question]]) -> Tree:
        if tree.question is None:
            return self._leaf(rows)
        inputs = self.inputs[rows]
        scores = self.scores[rows]
        no, yes = (scores[each(inputs)[:, None] == self.options] for each in tree.branches)
        rivals = [each for each in fine.get(tree.question.inputs, []) if each.inputs == tree.question.inputs]
        own = inputs[:, tree.question.inputs].sum(axis=1)
        question = max([tree.question, *rivals], key=lambda each: float((yes - no) @ (own > each.threshold)))
        said = question(self.inputs)
        branches = self.refined(tree.branches[0], rows & ~said, fine), self.refined(tree.branches[1], rows & said, fine)
        return Tree(question=question, branches=branches)
