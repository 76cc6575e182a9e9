"""Policies that were planned in a learned world. See "The world model" in docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agents.core.folds import next_seed
from agents.core.saving import saveable
from agents.models.aim import Aim
from agents.models.world import memory
from agents.models.world.coding import Coder, clock_of
from agents.models.world.networks import single
from agents.models.world.novelty import Coverage
from agents.models.world.workers import in_worker
from agents.models.world.world import World
from confounded_envs import Dataset, History
from confounded_envs.rollouts.filters import filtered
from confounded_envs.support import Array, one_hot

THIN_CHARGE = 1.0  # Standard errors that a step pays where the log is thin, beyond those of a usual step.


class Terms(NamedTuple):
    """An aim in the model's units.

    Attributes:
        reads: 1 for each column of a step that the policy may see.
        return_mean, return_spread: of the logged returns.
        charge: what a unit of leverage costs.
    """

    reads: Array
    override_cost: Array
    discount: Array
    horizon: Array
    return_mean: Array
    return_spread: Array
    coverage: Coverage
    charge: Array


@saveable
@dataclass(frozen=True)
class NetworkPlan:
    """The networks of ``memory.py``, whose values are in multiples of ``unit``."""

    params: memory.PlanParams
    unit: float

    @classmethod
    def fit(
        cls, world: World, data: Dataset, aim: Aim, rng: np.random.Generator, earlier: NetworkPlan | None = None
    ) -> NetworkPlan:
        prepared = world.prepared
        rows = world.prepared.logged(data)
        returns = np.add.reduceat(rows.reward, data.starts)
        spread = max(returns.std(), 0.1)
        terms = Terms(
            reads=_reads(prepared.state, prepared.z, prepared.n_actions, aim.use_z, aim.reads_advice),
            override_cost=single(aim.override_cost / prepared.reward_unit),
            discount=single(aim.discount),
            horizon=single(prepared.horizon),
            return_mean=single(returns.mean()),
            return_spread=single(spread),
            coverage=world.coverage(rows, rng),
            charge=single(THIN_CHARGE * spread / np.sqrt(data.lengths.mean())),
        )
        return in_worker("training.planning:plan", world, terms, next_seed(rng), earlier)


def _reads(state: Coder, z: Coder, n_actions: int, use_z: bool, reads_advice: bool) -> Array:
    return np.repeat([1, use_z, reads_advice], [state.size, z.size, n_actions]).astype(np.float32)


@saveable
@dataclass(frozen=True)
class Planners:
    """Plans from refits of one world, and all that they need to act."""

    plans: list[NetworkPlan]
    state: Coder
    z: Coder
    reward_unit: float
    horizon: int
    n_actions: int
    use_z: bool
    reads_advice: bool

    @classmethod
    def of(cls, world: World, plans: list[NetworkPlan], aim: Aim) -> Planners:
        found = world.prepared
        return cls(
            plans, found.state, found.z, found.reward_unit, found.horizon, found.n_actions, aim.use_z, aim.reads_advice
        )

    def values(self, source: History | Dataset) -> Array:
        """(plans, cases, actions), each up to a constant: after the histories, or at every row of a log."""
        seen = self._seen(source.observation, source.z, source.recommendation)
        if isinstance(source, History):
            cells = filtered(source, (self,), self._advance)
            t = np.full(len(source), source.t)
        else:
            cells = self._logged_cells(source, seen)
            t = source.t
        # Past the horizon, the log's end was evidently not the task's.
        clock = clock_of(np.where(t < self.horizon, t, self.horizon // 2).astype(np.float32), self.horizon)
        found = [plan.unit * plan.params.readout(seen, cells[:, k], clock) for k, plan in enumerate(self.plans)]
        return self.reward_unit * np.array(found, dtype=float)[..., : self.n_actions]

    def _seen(self, observation: Array, z: Array, advice: Array) -> Array:
        coded_z = self.z(z) if self.use_z else np.zeros((len(advice), self.z.size))
        given = one_hot(advice, self.n_actions) * self.reads_advice
        return np.hstack([self.state(observation), coded_z, given], dtype=np.float32)

    def _before(self, seen: Array, action: Array) -> Array:
        return np.hstack([seen[:, : self.state.size], one_hot(action, self.n_actions)], dtype=np.float32)

    def _step(self, cells: Array | None, seen: Array, before: Array | None) -> Array:
        """(episodes, plans, cells). At a first step there are none yet, and nothing came before."""
        if cells is None or before is None:
            cells = np.zeros((len(seen), len(self.plans), memory.CELLS), dtype=np.float32)
            before = np.zeros((len(seen), self.state.size + self.n_actions), dtype=np.float32)
        each = [memory.remember(cells[:, k], *plan.params.evidence(seen, before)) for k, plan in enumerate(self.plans)]
        return np.stack(each, axis=1)

    def _advance(self, cells: Array | None, history: History) -> Array:
        before = None
        for t in range(history.t + 1):
            seen = self._seen(history.observations[:, t], history.zs[:, t], history.recommendations[:, t])
            if t or cells is None:
                cells = self._step(cells, seen, before)
            before = self._before(seen, history.actions[:, t]) if t < history.t else None
        assert cells is not None
        return cells

    def _logged_cells(self, data: Dataset, seen: Array) -> Array:
        cells = np.empty((len(seen), len(self.plans), memory.CELLS), dtype=np.float32)
        cells[data.starts] = self._step(None, seen[data.starts], None)
        for t in range(1, data.lengths.max()):
            rows = data.rows_at(t)
            cells[rows] = self._step(cells[rows - 1], seen[rows], self._before(seen[rows - 1], data.action[rows - 1]))
        return cells
