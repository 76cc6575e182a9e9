"""Planning with a persistent confounder."""

from __future__ import annotations

import numpy as np

from agents.core.agent import Agent
from agents.core.rare_actions import warn_of_rare_actions
from agents.core.saving import saveable
from agents.identification.proxies.operator_model import MAX_OPERATOR_ENTRIES, Layout, ModelBuilder, check_operator_size
from agents.regression.cells import find_cells, is_discrete, number_cells
from confounded_envs import Dataset, History
from confounded_envs.oracles.planning import plan, reachable_points
from confounded_envs.support import Array, cell_index, check_int

MAX_VALUES = 40


@saveable
class OperatorPlanner(Agent):
    """The optimal super-policy of a finite POMDP whose U persists, from logged data.

    It estimates operators that carry a belief over W forward under *any* action, so the belief
    stays right after an override, which Algorithm 2's does not. Point-based backups then cost about the same at each
    step. It assumes that U and the observation together are Markov, and that W and the instruments each have at least
    as many levels as U. It warns where the ranks in the data say otherwise. A value that was never logged gets the
    recommendation or, without one, is read as the commonest.

    Args:
        use_w: false to do without W, by V-bridges: the observation must then be a mere reading of U, independent of
            the recommendation given U. By default W is used if the data has one.
        pool_steps: whether all steps share their operators. By default they do, unless a test rejects that.
        observation_drives: whether rewards and transitions depend on the observation itself. By default they may,
            unless a test shows that the data fit the simpler model.
        points: the most beliefs backed up for each step and observation.

    Attributes:
        pooled_, observation_drives_: the model chosen.
        planned_value_: the plan's value under the estimated operators. It is optimistic: use ``estimate_value``.
    """

    def __init__(
        self,
        use_recommendation: bool = True,
        use_z: bool = True,
        use_w: bool | None = None,
        pool_steps: bool | None = None,
        observation_drives: bool | None = None,
        points: int = 500,
        seed: int | None = 0,
    ) -> None:
        self.use_recommendation, self.use_z, self.use_w = use_recommendation, use_z, use_w
        self.pool_steps, self.observation_drives, self.points, self.seed = pool_steps, observation_drives, points, seed

    def _fit(self, data: Dataset, rng: np.random.Generator) -> None:
        check_int("points", self.points, 1, 100_000)
        for name in ("use_w", "pool_steps", "observation_drives"):
            if getattr(self, name) not in (None, True, False):
                raise ValueError(f"{name} must be True, False or None, not {getattr(self, name)!r}")
        with_w = bool(data.w.shape[1]) if self.use_w is None else self.use_w
        _check_data(data, with_w)
        history = History(data.observation[:, None], data.z[:, None], data.recommendation[:, None], np.empty((0, 0)))
        self.signals_, signal = number_cells(self._signal_columns(history)[:, 0])
        observation = cell_index(data.observation)
        proxy = cell_index(data.w) if with_w else observation
        context = observation[np.unique(signal, return_index=True)[1]]
        shape = (int(observation.max()) + 1, data.n_actions, len(context), int(proxy.max()) + 1, int(proxy.max()) + 1)
        check_operator_size(shape, 1)
        weight = np.ones(len(data)) if data.probability is None else data.probability
        builder = ModelBuilder(data, observation, proxy, signal, weight[data.episode], shape, with_w)
        layout, rewards, moves = builder.fit(self._layouts(with_w))
        start = np.zeros(shape[2:4])
        np.add.at(start, (signal[data.starts], proxy[data.starts]), weight / weight.sum())
        self.horizon_ = int(data.lengths.max()) if not layout.pooled else data.horizon
        rest = cell_index(self.signals_[:, data.observation.shape[1] :])
        model = builder.assemble(layout, rewards, moves, start, context, rest, self.horizon_)
        allowed = builder.allowed(layout, self.horizon_)
        warn_of_rare_actions(data, list(np.any(allowed, axis=1)))
        self.plan_ = plan(model, reachable_points(model, self.points, rng)[0], allowed)
        self.commonest_ = int(np.bincount(signal).argmax())
        self.pooled_, self.observation_drives_ = layout.pooled, layout.by_observation
        self.planned_value_ = self.plan_.value

    def _layouts(self, with_w: bool) -> list[Layout]:
        """The candidates, the simplest first."""
        if self.observation_drives and not with_w:
            raise ValueError("without W the observation must be a mere reading of U: observation_drives cannot be true")
        pooled = [True, False] if self.pool_steps is None else [self.pool_steps]
        driving = [False, True] if self.observation_drives is None and with_w else [bool(self.observation_drives)]
        return [Layout(p, d) for p in pooled for d in driving]

    def _signal_columns(self, history: History) -> Array:
        parts = [history.observations]
        if self.use_z:
            parts.append(history.zs)
        if self.use_recommendation:
            parts.append(history.recommendations[..., None])
        return np.concatenate(parts, axis=2)

    def _act(self, history: History) -> Array:
        columns = self._signal_columns(history)
        signals = np.column_stack([find_cells(self.signals_, columns[:, t]) for t in range(history.t + 1)])
        chosen = self.plan_.choose(np.where(signals < 0, self.commonest_, signals), history.actions)
        return np.where(signals[:, -1] < 0, history.recommendation, chosen) if self.use_recommendation else chosen


def fits_planner(data: Dataset) -> bool:
    """Whether the observations and proxies are discrete, and few enough to give each operator rows to learn from."""
    columns = (data.observation, data.z, data.w, data.o0)
    if not all(is_discrete(values, MAX_VALUES) for values in columns):
        return False
    observations, zs, ws = (int(cell_index(values).max()) + 1 for values in columns[:3])
    entries = observations**2 * data.n_actions**2 * zs * (observations if ws == 1 else ws) ** 2
    return entries <= MAX_OPERATOR_ENTRIES / 20


def _check_data(data: Dataset, with_w: bool) -> None:
    if with_w and not data.w.shape[1]:
        raise ValueError("use_w is true, but the data has no reward proxy W")
    if not with_w and (data.action != data.recommendation).any():
        raise ValueError("without W, OperatorPlanner needs a log in which the recommendation was always followed")
    for name, values in (("observation", data.observation), ("Z", data.z), ("W", data.w * with_w), ("O_0", data.o0)):
        if not is_discrete(values, MAX_VALUES):
            raise ValueError(
                f"OperatorPlanner needs discrete data, and the {name} takes more than {MAX_VALUES} values: group its "
                "values, or use ProximalFQI"
            )
