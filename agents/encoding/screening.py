"""Which variables of a state bear on anything, over several steps.

A variable is kept if, given those kept so far, it helps to predict the reward, the advice, a proxy, an ending or the
next value of a kept variable. It may do so alone, or by changing the effect of the action, of W or of another variable.
Beside numbers, one that the action moves is kept too: its effects may each be too slight for these tests.

See "The encoding" in docs/method.md.
"""

from __future__ import annotations

import numpy as np
from scipy import stats
from scipy.special import ndtri

from agents.encoding.variables import Category, Variable
from agents.regression.cells import cell_sums, is_discrete
from agents.regression.ridge import residuals_after
from agents.regression.sample import TESTED_ROWS
from confounded_envs import Dataset
from confounded_envs.support import Array, cell_index, one_hot

#: The chance that any idle number is kept beside a finite state, which could then no longer be counted.
STRICT_LEVEL = 0.002
#: The same for a variable of few values, which would only spread the counts thinner.
COUNTABLE_LEVEL = 0.05
#: The chance that each is kept beside numbers, where it costs little.
LENIENT_LEVEL = 0.1
LEAST_DRAWS = 300  # With fewer episodes, each is cut into stretches that count as draws.
MOST = 8  # Of the levels of a category or of the advice, the columns of a proxy, and the variables that modify.
MAX_TARGETS = 24  # Of next values.
FEW_VALUES = 200  # Kept variables with so few cells between them are allowed for cell by cell.


def relevant(variables: list[Variable], data: Dataset) -> list[Variable]:
    """At least one is kept."""
    if len(variables) < 2:
        return variables
    tests = _Tests(variables, data)
    levels = [COUNTABLE_LEVEL if is_discrete(values[:, None]) else STRICT_LEVEL for values in tests.values]
    kept: list[int] = []
    while chances := tests.chances(kept):
        passed = [place for place, chance in chances.items() if chance < levels[place] / len(variables)]
        if not passed and not tests.are_finite(kept):
            passed = [place for place, chance in chances.items() if chance < LENIENT_LEVEL]
            passed += tests.steered([place for place in chances if place not in passed])
            kept += passed or ([] if kept else [min(chances, key=chances.__getitem__)])
            break
        if not passed:
            break
        # A number that only echoes a category must meet that category first.
        kept += [place for place in passed if isinstance(variables[place], Category)] or passed
    return [variables[place] for place in sorted(kept)]


def _scores(values: Array) -> Array:
    return ndtri((stats.rankdata(values, axis=0) - 0.5) / len(values))


def _shapes(variable: Variable, values: Array) -> Array:
    """The first is the plainest."""
    if isinstance(variable, Category):
        return one_hot(values, min(variable.levels - 1, MOST))
    line = _scores(values).clip(-2.5, 2.5)
    return np.column_stack([line, line**2, line**3 - 2 * line])


class _Tests:
    """Score tests of products of residuals, in which each episode counts as one draw."""

    def __init__(self, variables: list[Variable], data: Dataset) -> None:
        order = np.random.default_rng(0).permutation(len(data))
        count = np.searchsorted(np.cumsum(data.lengths[order]), TESTED_ROWS) + 1
        data = data.select(np.sort(order[:count]))
        self.variables = variables
        self.values = [variable.read(data.observation) for variable in variables]
        self.shapes = [_shapes(*each) for each in zip(variables, self.values, strict=True)]
        self.goes_on = np.roll(data.t, -1) > 0
        stretch = data.horizon if len(data) >= LEAST_DRAWS else max(len(data.action) // LEAST_DRAWS, 1)
        self.starts = np.flatnonzero(data.t % stretch == 0)

        commonest = np.argsort(-np.bincount(data.action, minlength=data.n_actions), kind="stable")[:MOST]
        self.taken = one_hot(data.action, data.n_actions)
        z = _scores(data.z[:, :MOST])
        w = _scores(data.w[:, :MOST])
        ends = data.shows_next & ~self.goes_on
        allowed = np.empty((len(z), 0)) if data.allowed is None else data.allowed[:, commonest]
        advice = data.recommendation[:, None] == commonest
        reward = data.reward.clip(*np.quantile(data.reward, [0.002, 0.998]))
        reward = (reward - reward.mean()) / (reward.std() + 1e-300)
        self.targets = np.column_stack([reward, _scores(data.reward), advice, w, z, (z**2).sum(axis=1), ends, allowed])
        is_last = data.t + 1 == data.horizon
        self.settings = np.column_stack([data.action[:, None] == commonest[1:], w, is_last])

    def are_finite(self, kept: list[int]) -> bool:
        return bool(kept) and is_discrete(self._cells(kept), max(len(self.goes_on) // 5, 2))

    def _cells(self, places: list[int]) -> Array:
        return np.column_stack([np.zeros(len(self.goes_on)), *(self.values[place] for place in places)])

    def _unexplained(self, columns: Array, kept: list[int]) -> Array:
        """By the kept variables."""
        categories = [place for place in kept if isinstance(self.variables[place], Category)]
        cells = self._cells(kept if is_discrete(self._cells(kept), FEW_VALUES) else categories[:1])
        cell = cell_index(cells)
        counts = np.bincount(cell)
        controls = np.column_stack([np.ones(len(cell)), *(self.shapes[place] for place in kept)])
        both = np.hstack([controls, columns])
        both[:, 1:] -= (cell_sums(cell, both[:, 1:], len(counts)) / counts[:, None])[cell]
        return residuals_after(both[:, : controls.shape[1]], both[:, controls.shape[1] :])[0]

    def chances(self, kept: list[int]) -> dict[int, float]:
        """For each other variable, a p-value of its being idle."""
        others = [place for place in range(len(self.variables)) if place not in kept]
        if not others:
            return {}
        now = np.column_stack([np.empty((len(self.goes_on), 0)), *(self.shapes[place] for place in kept)])
        following = (np.roll(now, -1, axis=0) - now.mean(axis=0))[:, :MAX_TARGETS] * self.goes_on[:, None]
        targets = self._unexplained(np.hstack([self.targets, following]), kept)
        lines = [self.shapes[place][:, 0] for place in (kept + others)[:MOST]]
        modifiers = np.column_stack([self.settings, *lines])
        modifiers = np.column_stack([np.ones(len(targets)), modifiers - modifiers.mean(axis=0)])
        shapes = self._unexplained(np.hstack([self.shapes[place] for place in others]), kept)
        sizes = self._statistics(*(_rounded(each) for each in (shapes, modifiers, targets)))
        edges = np.cumsum([self.shapes[place].shape[1] for place in others])[:-1]
        found = zip(others, np.split(sizes, edges), strict=True)
        return {place: float(2 * stats.norm.sf(own.max()) * max(np.count_nonzero(own), 1)) for place, own in found}

    def steered(self, places: list[int]) -> list[int]:
        """Those whose next value depends on the action."""
        if not places:
            return []
        lines = np.column_stack([self.shapes[place][:, 0] for place in places])
        following = (np.roll(lines, -1, axis=0) - lines.mean(axis=0)) * self.goes_on[:, None]
        taken = self.taken - self.taken[self.goes_on].mean(axis=0)
        sizes = self._statistics(_rounded(following), np.ones((len(lines), 1)), _rounded(taken))
        chances = 2 * stats.norm.sf(sizes.max(axis=1)) * sizes.size
        return [place for place, chance in zip(places, chances, strict=True) if chance < COUNTABLE_LEVEL]

    def _statistics(self, shapes: Array, modifiers: Array, targets: Array) -> Array:
        """(shapes, modifiers times targets): each sum of products over its standard error, without its sign."""
        total = np.zeros((shapes.shape[1], modifiers.shape[1] * targets.shape[1]), dtype=np.float32)
        squares = np.zeros_like(total)
        for start, end in zip(self.starts, [*self.starts[1:], len(shapes)], strict=True):
            products = (modifiers[start:end, :, None] * targets[start:end, None]).reshape(end - start, -1)
            own = shapes[start:end].T @ products
            total += own
            squares += own * own
        return np.abs(total) / np.sqrt(squares + 1e-12)


def _rounded(columns: Array) -> Array:
    """What is explained exactly leaves only rounding errors, which would pass for a signal."""
    return (columns * (columns.std(axis=0) + np.abs(columns.mean(axis=0)) > 1e-6)).astype(np.float32)
