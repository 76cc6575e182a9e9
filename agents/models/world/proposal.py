"""The policy that was planned in a learned world."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.cases import Cases
from agents.core.saving import saveable
from agents.models.aim import Aim
from agents.models.evidence import Evidence
from agents.models.proposal import Proposal, Weighed
from agents.models.world.coding import Coder, clock_of
from agents.models.world.fits import plans_of, worlds_of
from agents.models.world.plan import CELLS, NetworkPlan, remember
from confounded_envs import Dataset, History
from confounded_envs.rollouts.filters import filtered
from confounded_envs.support import Array, one_hot

DISAGREEMENT = 0.5  # An override must gain this many times what the refits differ by.


@saveable
@dataclass(frozen=True)
class WorldPlan(Proposal):
    """Plans from refits of one world, and all that they need to act."""

    plans: list[NetworkPlan]
    state: Coder
    z: Coder
    reward_unit: float
    horizon: int
    n_actions: int
    hidden_size: int
    use_z: bool
    reads_advice: bool
    any_horizon = True
    reads_past = True

    @classmethod
    def fit(cls, evidence: Evidence, aim: Aim) -> WorldPlan:
        prepared = worlds_of(evidence)[0].prepared
        sizes = prepared.reward_unit, prepared.horizon, prepared.n_actions, prepared.hidden_size
        return cls(plans_of(evidence, aim), prepared.state, prepared.z, *sizes, aim.use_z, aim.reads_advice)

    def weigh(self, cases: Cases) -> Weighed:
        base = self.base(cases.rows.advice)
        values = self._values(cases.source)
        gains = values - values[:, np.arange(len(base)), base, None]
        margin = DISAGREEMENT * gains.std(axis=0) * self.reads_advice
        return Weighed(gains.mean(axis=0), gains.mean(axis=0) - margin)

    def best(self, history: History) -> Array:
        worth = self.weigh(Cases(history)).worth
        return (worth if history.allowed is None else np.where(history.allowed, worth, -np.inf)).argmax(axis=1)

    def describe(self) -> dict[str, object]:
        text = f"a plan in a learned world, with a U of size {self.hidden_size}"
        return {"model": text, "uses_history": True}

    def _values(self, source: History | Dataset) -> Array:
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
        return self.reward_unit * np.array([each[:, : self.n_actions] for each in found], dtype=float)

    def _seen(self, observation: Array, z: Array, advice: Array) -> Array:
        coded_z = self.z(z) if self.use_z else np.zeros((len(advice), self.z.size))
        given = one_hot(advice, self.n_actions) * self.reads_advice
        return np.hstack([self.state(observation), coded_z, given], dtype=np.float32)

    def _before(self, seen: Array, action: Array) -> Array:
        return np.hstack([seen[:, : self.state.size], one_hot(action, self.n_actions)], dtype=np.float32)

    def _step(self, cells: Array | None, seen: Array, before: Array | None) -> Array:
        """(episodes, plans, cells). At a first step there are none yet, and nothing came before."""
        if cells is None or before is None:
            cells = np.zeros((len(seen), len(self.plans), CELLS), dtype=np.float32)
            before = np.zeros((len(seen), self.state.size + self.n_actions), dtype=np.float32)
        each = [remember(cells[:, k], *plan.params.evidence(seen, before)) for k, plan in enumerate(self.plans)]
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
        cells = np.empty((len(seen), len(self.plans), CELLS), dtype=np.float32)
        cells[data.starts] = self._step(None, seen[data.starts], None)
        for t in range(1, data.lengths.max()):
            rows = data.rows_at(t)
            cells[rows] = self._step(cells[rows - 1], seen[rows], self._before(seen[rows - 1], data.action[rows - 1]))
        return cells
