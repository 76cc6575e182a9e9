"""From a log to a belief model: which operators to share, their equations, and whether the ranks suffice.

See "Operators and histories" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from agents.core.errors import NotApplicable
from agents.core.folds import assign_folds, clusters
from agents.core.rare_actions import supported
from agents.identification.proxies.requirements import MAX_OPERATOR_ENTRIES
from agents.paper.estimators.operators import Equations, Layout, Solved, rank_shown, rejects, solve
from agents.regression.cells import members, number_cells
from agents.regression.sample import sample_of
from confounded_envs import Dataset
from confounded_envs.oracles.planning import BeliefModel
from confounded_envs.support import Array, cell_index

ROWS_PER_INSTRUMENT = 25  # For each action. Thinner cells pull a bridge towards plain regression.
Solutions = dict[tuple[int, ...], Solved]


def layouts(with_w: bool, pool_steps: bool | None = None, observation_drives: bool | None = None) -> list[Layout]:
    """The candidates, the simplest first."""
    if observation_drives and not with_w:
        raise ValueError("without W the observation must be a mere reading of U: observation_drives cannot be true")
    pooled = [True, False] if pool_steps is None else [pool_steps]
    driving = [False, True] if observation_drives is None and with_w else [bool(observation_drives)]
    return [Layout(p, d) for p in pooled for d in driving]


def _check_size(shape: tuple[int, ...], copies: int) -> None:
    if (entries := copies * int(np.prod(shape))) > MAX_OPERATOR_ENTRIES:
        raise NotApplicable(
            f"the operators would have {entries:,} entries, and the limit is {MAX_OPERATOR_ENTRIES:,}: group the "
            "values of the observation and the proxies, pool the steps, or use ProximalFQI"
        )


def _solve_apart(layout: Layout, equations: Equations) -> Solutions:
    return {key: solve(part) for key, part in equations.split(layout).items()}


def _misfit(solutions: Solutions) -> list[float]:
    """The whole chi-square, and its freedom."""
    return [sum(each.misfit for each in solutions.values()), sum(each.freedom for each in solutions.values())]


class ModelBuilder:
    """Turns a log into equations, and their solutions into a belief model.

    ``columns`` is what a policy sees in each row, the observation first. A *signal* is a distinct row of it.
    Without W, a target is multiplied by the indicator of the observation seen, so it gets a column for each.
    """

    def __init__(self, data: Dataset, columns: Array, with_w: bool) -> None:
        self.data = data
        self.with_w = with_w
        self.exact = data.probability is not None
        self.signals, self.signal = number_cells(columns)
        self.observation = cell_index(data.observation)
        self.proxy = cell_index(data.w) if with_w else self.observation
        self.levels = int(self.proxy.max()) + 1
        self.shape = int(self.observation.max()) + 1, data.n_actions, len(self.signals), self.levels, self.levels
        _check_size(self.shape, 1)
        self.weight = sample_of(data, data.starts).weight if data.probability is None else data.probability
        self.seen = 1 if with_w else self.shape[0]
        self.scale = data.reward.std() or 1.0
        self.rewards, self.moves = self._equations()

    def _equations(self) -> tuple[Equations, Equations]:
        data = self.data
        proxy = self.proxy
        signals = len(self.signals)
        n = len(proxy)
        slot = np.zeros_like(proxy) if self.with_w else self.observation
        goes_on = np.flatnonzero(data.t + 1 < data.lengths[data.episode])
        outcome = ((slot * signals + np.roll(self.signal, -1)) * self.levels + np.roll(proxy, -1))[goes_on]
        rewards = sparse.csr_array((data.reward / self.scale, (np.arange(n), slot)), shape=(n, self.seen))
        moves = sparse.csr_array((np.ones(len(goes_on)), (goes_on, outcome)), (n, self.seen * signals * self.levels))
        place = np.column_stack([data.t, self.observation, data.action])
        weight = self.weight[data.episode]
        equations = Equations(proxy, self._instruments(), rewards, weight, place, self.levels, self.exact)
        return equations, replace(equations, targets=moves).where(data.shows_next)

    def _instruments(self) -> Array:
        """The step, the previous proxy (or O_0), and more of the past while the cells stay well filled."""
        data = self.data
        previous = np.where(data.t == 0, cell_index(data.o0)[data.episode], np.roll(self.proxy, 1))
        columns = [data.t, previous]
        if self.with_w:
            columns += [self.observation, cell_index(data.z)]
        cells = cell_index(np.column_stack(columns))
        for earlier, lag in ((data.action, 1), (self.observation, 1) if self.with_w else (data.action, 2)):
            finer = cell_index(np.column_stack([cells, np.where(data.t < lag, 0, np.roll(earlier, lag))]))
            if not self.exact and len(cells) < ROWS_PER_INSTRUMENT * data.n_actions * (finer.max() + 1):
                break
            cells = finer
        return cells

    def fit(self, layouts: list[Layout]) -> tuple[Layout, Solutions, Solutions]:
        """Solve the simplest layout that fits no worse than the fullest. ``doubt`` says if the ranks are too low."""

        def solved(layout: Layout) -> tuple[Solutions, Solutions, Array]:
            rewards = _solve_apart(layout, self.rewards)
            moves = _solve_apart(layout, self.moves)
            return rewards, moves, np.array([_misfit(rewards), _misfit(moves)])

        fullest = solved(layouts[-1])
        for layout in layouts:
            rewards, moves, totals = fullest if layout is layouts[-1] else solved(layout)
            if not any(rejects(misfit, freedom, self.exact) for misfit, freedom in totals - fullest[2]):
                break
        reason = self._too_poor(layout, rewards, totals)
        self.doubt = reason and f"the proxies are too poor to identify the model: {reason}"
        return layout, rewards, moves

    def jackknife(
        self, layout: Layout, horizon: int, groups: int, rng: np.random.Generator
    ) -> tuple[Array, list[BeliefModel]]:
        """Each episode's group, of at most so many, and a model without each group."""
        data = self.data
        group = assign_folds(data, int(np.clip(clusters(data).max() + 1, 2, groups)), rng)
        models = []
        for kept in (group != each for each in range(group.max() + 1)):
            rows = kept[data.episode]
            parts = self.rewards.where(rows), self.moves.where(rows[data.shows_next])
            rewards, moves = (_solve_apart(layout, each) for each in parts)
            models.append(self.build(layout, rewards, moves, horizon, kept))
        return group, models

    def _too_poor(self, layout: Layout, rewards: Solutions, totals: Array) -> str | None:
        proxy = "W" if self.with_w else "the observation"
        needed = 2
        for equations in (self.rewards, self.moves):
            # Without W, the targets hold the proxy's own indicator, which proves nothing about U.
            adder = sparse.vstack([sparse.eye_array(equations.targets.shape[1] // self.seen)] * self.seen)
            plain = replace(equations, targets=equations.targets @ adder)
            needed = max([needed, *map(rank_shown, plain.split(layout._replace(pooled=True)).values())])
        counts = np.bincount(cell_index(self.rewards.keys(layout)), self.rewards.weight)
        ranks = np.array([solved.rank for solved in rewards.values()])
        if counts[ranks < needed].sum() > 0.1 * counts.sum():
            return f"the instruments reach a rank of {ranks.min()} in {proxy}, and at least {needed} is needed"
        if any(rejects(misfit, freedom, self.exact) for misfit, freedom in totals):
            return f"no bridge fits, so the rank of {proxy} is too low for U, or an assumption fails"
        return None

    def build(
        self, layout: Layout, rewards: Solutions, moves: Solutions, horizon: int, kept: Array | bool = True
    ) -> BeliefModel:
        """``kept`` marks the episodes that give the law of the first step."""
        start = np.zeros(self.shape[2:4])
        first = self.data.starts
        weight = self.weight * kept
        np.add.at(start, (self.signal[first], self.proxy[first]), weight / weight.sum())
        copies = 1 if layout.pooled else horizon
        _check_size(self.shape, copies)
        reward = np.zeros((copies, *self.shape[:2], self.levels))
        operator = np.zeros((copies, *self.shape))
        for (t, o, a), solved in rewards.items():
            reward[t, o if layout.by_observation else slice(None), a] = self.scale * solved.values.T.squeeze()
        for (t, o, a), solved in moves.items():
            values = solved.values.reshape(self.levels, self.seen, -1, self.levels).transpose(1, 2, 0, 3)
            operator[t, o if layout.by_observation else slice(None), a] = values[0] if self.with_w else values
        if not self.with_w:
            # The belief is over the observation to come, so a signal's own observation does not narrow it yet.
            rest = cell_index(self.signals[:, self.data.observation.shape[1] :])
            merge = (rest[:, None] == rest) * 1.0
            start = merge @ start
            operator = np.einsum("vy,toayxz->toavxz", merge, operator)
        context = self.observation[np.unique(self.signal, return_index=True)[1]]
        return BeliefModel(start, context, list(reward), list(operator), horizon)

    def allowed(self, layout: Layout, horizon: int) -> list[Array]:
        """For each step, ``[observation, action]``: whether its operator had rows to learn from."""
        t, o, action = self.rewards.keys(layout).T
        table = np.zeros((t.max() + 1, *self.shape[:2]), dtype=bool)
        table[:] = supported(action, self.shape[1], self.exact)
        for rows in members(cell_index(np.column_stack([t, o]))):
            where = o[rows[0]] if layout.by_observation else slice(None)
            table[t[rows[0]], where] = supported(action[rows], self.shape[1], self.exact)
        return [table[min(step, len(table) - 1)] for step in range(horizon)]
