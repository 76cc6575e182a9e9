"""Planning with a persistent confounder. See "Operators and histories" in docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from agents.agent.base import Agent
from agents.core.errors import NotApplicable
from agents.core.rare_actions import warn_of_rare_actions
from agents.core.saving import saveable
from agents.identification.proxies.requirements import check_discrete
from agents.paper.estimators.operator_model import ModelBuilder, layouts
from agents.regression.cells import CROWD, find_cells
from confounded_envs import Dataset, History
from confounded_envs.oracles.planning import BeliefModel, plan, reachable_points
from confounded_envs.rollouts.filters import since
from confounded_envs.support import Array, check_int, one_hot, warn


@saveable
@dataclass(eq=False, repr=False)
class OperatorPlanner(Agent):
    """The optimal super-policy of a finite POMDP whose U persists, from logged data.

    It estimates operators that carry a belief over W forward under *any* action, so the belief
    stays right after an override, which Algorithm 2's does not. Point-based backups then cost about the same at each
    step. It assumes that U and the observation together are Markov, and that W and the instruments each have at least
    as many levels as U. Where the ranks in the data say otherwise, it keeps the advice, with a warning. What fewer than
    five rows showed gets the recommendation or, without one, is read as the commonest.

    Args:
        use_w: false to do without W, by V-bridges: the observation must then be a mere reading of U, independent of
            the recommendation given U. By default W is used if the data has one.
        pool_steps: whether all steps share their operators. By default they do, unless a test rejects that.
        observation_drives: whether rewards and transitions depend on the observation itself. By default they may,
            unless a test shows that the data fit the simpler model.
        points: the most beliefs backed up for each step and observation.

    Attributes:
        pooled_, observation_drives_: the model chosen.
        keeps_advice_: whether the ranks were too low to override anything.
        planned_value_: the plan's value under the estimated operators. It is optimistic: use ``estimate_value``.
    """

    keeps_advice_ = False

    use_recommendation: bool = True
    use_z: bool = True
    use_w: bool | None = None
    pool_steps: bool | None = None
    observation_drives: bool | None = None
    points: int = 500
    seed: int | None = 0

    def _fit(self, data: Dataset, rng: np.random.Generator) -> None:
        check_int("points", self.points, 1, 100_000)
        for name in ("use_w", "pool_steps", "observation_drives"):
            if getattr(self, name) not in (None, True, False):
                raise ValueError(f"{name} must be True, False or None, not {getattr(self, name)!r}")
        with_w = bool(data.w.shape[1]) if self.use_w is None else self.use_w
        check_discrete(data, with_w, "OperatorPlanner")
        builder = ModelBuilder(data, self._signal_columns(data.observation, data.z, data.recommendation), with_w)
        layout, rewards, moves = builder.fit(layouts(with_w, self.pool_steps, self.observation_drives))
        self.keeps_advice_ = bool(builder.doubt) and self.use_recommendation
        if builder.doubt:
            warn(f"{builder.doubt}. {'The advice is kept' if self.keeps_advice_ else 'Do not rely on this policy'}")

        self.horizon_ = int(data.lengths.max()) if not layout.pooled else data.horizon
        model = builder.build(layout, rewards, moves, self.horizon_)
        allowed = builder.allowed(layout, self.horizon_)
        warn_of_rare_actions(data, list(np.any(allowed, axis=1)))
        planned = plan(model, reachable_points(model, self.points, rng)[0], allowed)
        is_known, self.commonest_ = known_signals(builder)
        self.plan_ = replace(planned, model=merge_rare_signals(model, is_known))
        self.signals_ = builder.signals[is_known]
        self.pooled_ = layout.pooled
        self.observation_drives_ = layout.by_observation
        self.planned_value_ = planned.value

    def _signal_columns(self, observation: Array, z: Array, advice: Array) -> Array:
        return signal_columns(observation, z, advice if self.use_recommendation else None, self.use_z)

    def _signals(self, history: History) -> Array:
        columns = self._signal_columns(history.observations, history.zs, history.recommendations)
        return np.column_stack([find_cells(self.signals_, columns[:, t]) for t in range(history.t + 1)])

    def _known_signals(self, history: History) -> Array:
        signals = self._signals(history)
        return np.where(signals < 0, self.commonest_, signals)

    def _situation(self, history: History) -> tuple[Array, Array, Array]:
        """The belief, the current signal, and whether that stands in for one that the log never showed."""
        signal = self._signals(since(history, history.t))[:, 0]
        belief = self.plan_.model.track(history, self._known_signals)
        return belief, np.where(signal < 0, self.commonest_, signal), signal < 0

    def _values_at(self, history: History) -> Array:
        belief, signal, unseen = self._situation(history)
        values = self.plan_.values(history.t, belief, signal)
        if self.use_recommendation:
            values[unseen] = np.where(one_hot(history.recommendation[unseen], self.n_actions_), 0, -np.inf)
        return values

    def _settled(self) -> dict[str, object]:
        return {"pooled_steps": self.pooled_, "observation_drives": self.observation_drives_}

    def _act(self, history: History) -> Array:
        if self.keeps_advice_:
            return history.recommendation
        belief, signal, unseen = self._situation(history)
        chosen = self.plan_.choose(history.t, belief, signal)
        return np.where(unseen, history.recommendation, chosen) if self.use_recommendation else chosen


def signal_columns(observation: Array, z: Array, advice: Array | None, use_z: bool) -> Array:
    """What a policy sees, along the last axis."""
    parts = [observation, z] if use_z else [observation]
    return np.concatenate(parts if advice is None else [*parts, advice[..., None]], axis=-1)


def known_signals(builder: ModelBuilder) -> tuple[Array, int]:
    """Which signals a policy may keep, and the place of the commonest among those."""
    counts = np.bincount(builder.signal)
    is_known = counts >= (1 if builder.exact else CROWD)
    if not is_known.any():
        raise NotApplicable(f"OperatorPlanner needs values that recur, and no {CROWD} rows look the same")
    return is_known, int(counts[is_known].argmax())


def merge_rare_signals(model: BeliefModel, is_known: Array) -> BeliefModel:
    """The known signals in their order, and then one for all the others of each observation, which names nobody."""
    keys = np.where(is_known, np.arange(len(is_known)), len(is_known) + model.context)
    _, first, merged = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(merged, kind="stable")
    starts = np.searchsorted(merged[order], np.arange(len(first)))
    return replace(
        model,
        start=np.add.reduceat(model.start[order], starts),
        context=model.context[first],
        operators=[np.add.reduceat(each[:, :, order], starts, axis=2) for each in model.operators],
    )
