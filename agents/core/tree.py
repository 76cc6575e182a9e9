"""A tree of questions about the state, Z and the advice, and its words. See "Limits" in docs/method.md."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from agents.core.saving import saveable
from confounded_envs.support import Array

FOLLOW = -1
LOWER = -2
HIGHER = -3
FOLLOWING = "follow the advice"
#: The orders that depend on the advice: how many actions each moves from it, and its words.
RELATIVE = {FOLLOW: (0, FOLLOWING), LOWER: (-1, "go one below the advice"), HIGHER: (1, "go one above the advice")}


def ordered(orders: Array | int, advice: Array, n_actions: int) -> Array:
    """The action that each order means. Past the lowest or the highest action, that is the advice."""
    moved = advice + np.select([orders == order for order in RELATIVE], [step for step, _ in RELATIVE.values()])
    return np.where(np.less(orders, 0), np.clip(moved, 0, n_actions - 1), orders)


class Answer(NamedTuple):
    depth: int
    condition: str
    order: str | None


@saveable
@dataclass(frozen=True)
class Question:
    """Whether the sum of some inputs is above a threshold. ``yes`` and ``no`` say so in the user's words."""

    inputs: tuple[int, ...]
    threshold: float
    yes: str
    no: str

    def __call__(self, inputs: Array) -> Array:
        return inputs[:, self.inputs].sum(axis=1) > self.threshold


@saveable
@dataclass(frozen=True)
class Tree:
    """A leaf, with an action or a ``RELATIVE`` order; or a question, with the trees for no and for yes.

    Where an order and the advice are both barred, the first of the root's ``fallbacks`` that is open is taken. Its
    ``exceptions`` say in words where an order is barred.
    """

    action: int = FOLLOW
    question: Question | None = None
    branches: tuple[Tree, ...] = ()
    fallbacks: tuple[int, ...] = ()
    exceptions: tuple[str, ...] = ()

    def only(self, action: int) -> Tree:
        """With one order for everyone, and the same fallbacks."""
        return Tree(action, fallbacks=self.fallbacks)

    def fallback(self, barred: Array) -> Array:
        """For each row of (cases, actions)."""
        return np.array(self.fallbacks)[barred[:, self.fallbacks].argmin(axis=1)]

    def leaves(self) -> list[int]:
        """Their actions, in order."""
        return [action for branch in self.branches for action in branch.leaves()] or [self.action]

    def leaf(self, inputs: Array) -> Array:
        """Each row's place among the leaves."""
        if self.question is None:
            return np.zeros(len(inputs), dtype=np.int64)
        no, yes = self.branches
        return np.where(self.question(inputs), len(no.leaves()) + yes.leaf(inputs), no.leaf(inputs))

    def __call__(self, inputs: Array) -> Array:
        return np.array(self.leaves())[self.leaf(inputs)]

    def with_leaves(self, actions: Sequence[int]) -> Tree:
        """With other actions, and without the questions that then make no difference."""
        if self.question is None:
            return replace(self, action=int(actions[0]))
        count = len(self.branches[0].leaves())
        no = self.branches[0].with_leaves(actions[:count])
        yes = self.branches[1].with_leaves(actions[count:])
        if no == yes:
            return replace(no, fallbacks=self.fallbacks, exceptions=self.exceptions)
        return replace(self, branches=(no, yes))

    def under(self, advice: int, n_actions: int) -> Tree:
        """Where the advice is always the same, each leaf can name its action."""
        return self.with_leaves(ordered(np.array(self.leaves()), np.array(advice), n_actions).tolist())

    def lines(self, labels: Sequence[object], depth: int = 0) -> list[Answer]:
        """For each answer: how deep it is, its condition, and its action if it leads to a leaf."""
        if self.question is None:
            return [Answer(0, "always", self._order(labels))]
        found = []
        for condition, branch in zip((self.question.no, self.question.yes), self.branches, strict=True):
            found.append(Answer(depth, f"if {condition}", None if branch.question else branch._order(labels)))
            if branch.question:
                found += branch.lines(labels, depth + 1)
        return found

    def paths(self, labels: Sequence[object]) -> list[tuple[str, str]]:
        """For each leaf, the answers that lead to it and its order."""
        if self.question is None:
            return [("", self._order(labels))]
        answers = zip((self.question.no, self.question.yes), self.branches, strict=True)
        return [
            (f"{answer} and {rest}" if rest else answer, order)
            for answer, branch in answers
            for rest, order in branch.paths(labels)
        ]

    def _order(self, labels: Sequence[object]) -> str:
        return RELATIVE[self.action][1] if self.action in RELATIVE else f"take {labels[self.action]}"

    def text(self, labels: Sequence[object]) -> str:
        lines = (f"{'    ' * x.depth}{x.condition}: {x.order or ''}".rstrip() for x in self.lines(labels))
        return "\n".join([*lines, *self.exceptions])
