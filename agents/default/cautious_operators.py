"""One step of policy improvement on the expert, through the operators. See "Operators and histories" in docs/method.md.

A full plan goes wherever the operators err in its favour, and builds on that at every later step. The expert's own q
takes no maximum, so the jackknife shows its error. A policy that only takes actions which that q prefers cannot lose.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from agents.core.cases import Cases
from agents.core.folds import clusters
from agents.core.saving import saveable
from agents.models.aim import Aim
from agents.models.evidence import Evidence
from agents.models.proposal import Proposal, Weighed
from agents.paper.estimators.operator_model import ModelBuilder, layouts
from agents.paper.learners.planner import known_signals, merge_rare_signals, signal_columns
from agents.regression.cells import find_cells
from confounded_envs import History
from confounded_envs.oracles.planning import BeliefModel, normalise
from confounded_envs.rollouts.filters import filtered
from confounded_envs.support import Array, one_hot, warn

REFITS = 10  # Of the jackknife.
MARGIN = 2.0  # Standard errors.


@saveable
@dataclass(frozen=True)
class CautiousOperators(Proposal):
    """The first of the ``models`` is fitted on all episodes, and the others are the jackknife's.

    ``q`` is the expert's, ``[model, step, observation, action, x]``. ``allowed`` is ``[step, observation, action]``.
    """

    models: list[BeliefModel]
    q: Array
    allowed: Array
    signals: Array
    commonest: int
    use_z: bool
    reads_advice = reads_past = True

    @classmethod
    def fit(cls, evidence: Evidence, aim: Aim) -> CautiousOperators:
        data = evidence.earned(aim)
        with_w = bool(data.w.size)
        builder = ModelBuilder(data, signal_columns(data.observation, data.z, data.recommendation, aim.use_z), with_w)
        layout, rewards, moves = builder.fit(layouts(with_w))
        horizon = data.horizon if layout.pooled else int(data.lengths.max())
        models = [builder.build(layout, rewards, moves, horizon)]
        allowed = np.array(builder.allowed(layout, horizon))
        if builder.doubt:
            warn(f"{builder.doubt}. The advice is kept")
        if builder.doubt or not clusters(data).max():
            allowed[:] = False
        else:
            models += builder.jackknife(layout, horizon, REFITS, evidence.rng)[1]
        q = np.array([_experts_q(model, builder.signals[:, -1].astype(np.int64)) for model in models])
        is_known, commonest = known_signals(builder)
        merged = [merge_rare_signals(model, is_known) for model in models]
        return cls(merged, q, allowed, builder.signals[is_known], commonest, aim.use_z)

    def weigh(self, cases: Cases) -> Weighed:
        gain, worth = np.moveaxis(cases.by_step(self._gain_and_worth), 1, 0)
        return Weighed(gain, worth)

    def describe(self) -> dict[str, object]:
        return {"model": "an improvement on the expert through the operators", "uses_history": True}

    def _signal(self, history: History, t: int) -> Array:
        """-1 for one that the log hardly showed."""
        seen = history.observations[:, t], history.zs[:, t], history.recommendations[:, t]
        return find_cells(self.signals, signal_columns(*seen, self.use_z))

    def _advance(self, last: int, beliefs: Array | None, steps: History) -> Array:
        """(episodes, models, x), after a run of steps that ends at step ``last``."""
        signals = np.array([self._signal(steps, t) for t in range(steps.t + 1)])
        signals[signals < 0] = self.commonest
        if beliefs is None:
            beliefs = normalise(np.stack([model.start[signals[0]] for model in self.models], axis=1))
        for t in range(steps.t):
            where = self.models[0].context[signals[t]], steps.actions[:, t], signals[t + 1]
            operators = np.stack([model.operator(last - steps.t + t) for model in self.models], axis=3)
            beliefs = normalise(np.einsum("nkx,nkxz->nkz", beliefs, operators[where]))
        return beliefs

    def _gain_and_worth(self, history: History) -> Array:
        """(episodes, 2, actions)."""
        beliefs = filtered(history, (self,), partial(self._advance, history.t))
        signal = self._signal(history, history.t)
        context = self.models[0].context[signal]
        values = np.einsum("nkx,knax->kna", beliefs, self.q[:, history.t, context])
        gains = values - values[:, np.arange(len(signal)), history.recommendation, None]
        refits = gains[1:] if len(gains) > 1 else gains
        worth = gains[0] - MARGIN * np.sqrt((len(refits) - 1) * refits.var(axis=0)) - 1e-9 * np.abs(values[0]).max()
        worth = np.where(self.allowed[history.t, context] & (signal >= 0)[:, None], worth, -np.inf)
        return np.stack([gains[0], np.where(one_hot(history.recommendation, worth.shape[1]), 0, worth)], axis=1)


def _experts_q(model: BeliefModel, advice: Array) -> Array:
    """``[step, observation, action, x]``, from each signal's advice."""
    found = [model.reward(model.horizon - 1)]
    for t in reversed(range(model.horizon - 1)):
        onward = found[0][model.context, advice]
        found.insert(0, model.reward(t) + np.einsum("oayxz,yz->oax", model.operator(t), onward))
    return np.array(found)
