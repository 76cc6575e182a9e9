"""Other ways to write one log down. None changes the problem, or at most a little, so none should change the policy."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import confounded_envs as ce
from confounded_envs.data.schema import Column

Columns = Callable[[np.ndarray, np.random.Generator], np.ndarray]
GAP_SHARE = 0.03


def _unchanged(columns: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return columns


@dataclass(frozen=True)
class Disguise:
    """``state`` and ``z`` rewrite rows. ``actions`` has each action's new number. ``rest`` changes only the log."""

    state: Columns = _unchanged
    coded: list[bool] | None = None
    z: Columns = _unchanged
    actions: np.ndarray | None = None
    rest: Callable[[ce.Dataset], ce.Dataset] = lambda data: data

    def log(self, data: ce.Dataset) -> ce.Dataset:
        rng = np.random.default_rng(0)
        numbers = self._numbers(data.n_actions)
        z = self.z(data.z, rng)
        changed = data.replace(
            observation=self.state(data.observation, rng),
            categorical=data.categorical if self.coded is None else self.coded,
            z=z,
            o0=z[data.starts],
            action=numbers[data.action],
            recommendation=numbers[data.recommendation],
            allowed=None if data.allowed is None else data.allowed[:, np.argsort(numbers)],
            schema=None,
            final={},
        )
        return self.rest(changed)

    def _numbers(self, count: int) -> np.ndarray:
        return np.arange(count) if self.actions is None else self.actions

    def policy(self, agent: Any) -> Callable[[ce.History], np.ndarray]:
        """For the environment as it is, from an agent that was fitted on the disguised log."""
        numbers = self._numbers(agent.n_actions_)
        has_flags = len(agent.schema_.features("state")) > len(agent.schema_.state)

        def act(history: ce.History) -> np.ndarray:
            state = _step_by_step(self.state, history.observations)
            if has_flags:
                state = np.insert(state, 1, 0, axis=2)
            allowed = None if history.allowed is None else history.allowed[:, np.argsort(numbers)]
            advice = numbers[history.recommendations]
            actions = numbers[history.actions]
            seen = ce.History(state, _step_by_step(self.z, history.zs), advice, actions, allowed=allowed)
            return np.argsort(numbers)[agent.act(seen)]

        return act


def _step_by_step(rewrite: Columns, steps: np.ndarray) -> np.ndarray:
    """A step gets the same noise whenever it is read."""
    return np.stack([rewrite(steps[:, t], np.random.default_rng([1, t])) for t in range(steps.shape[1])], axis=1)


def _numeric(data: ce.Dataset) -> np.ndarray:
    many_values = [len(np.unique(column)) > 20 for column in data.observation.T]
    return np.flatnonzero(np.array(many_values) & ~np.array(data.categorical))


def weights(data: ce.Dataset) -> Disguise:
    return Disguise(rest=lambda log: log.replace(weight=np.random.default_rng(0).lognormal(0, 0.3, len(log))))


def groups(data: ce.Dataset) -> Disguise:
    return Disguise(rest=lambda log: log.replace(group=np.arange(len(log)) // 5))


def _idle(data: ce.Dataset, count: int) -> Disguise:
    coded = [*data.categorical, *[False] * count]
    return Disguise(lambda X, rng: np.hstack([X, rng.normal(size=(len(X), count))]), coded)


def two_idle_columns(data: ce.Dataset) -> Disguise:
    return _idle(data, 2)


def many_idle_columns(data: ce.Dataset) -> Disguise:
    return _idle(data, 45)


def indicators(data: ce.Dataset) -> Disguise | None:
    if not any(data.categorical):
        return None
    levels = [np.unique(data.observation[:, k]) if coded else None for k, coded in enumerate(data.categorical)]

    def spelled(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.hstack([X[:, [k]] if own is None else X[:, [k]] == own for k, own in enumerate(levels)]) * 1.0

    return Disguise(spelled, [False] * spelled(data.observation[:1], np.random.default_rng(0)).shape[1])


def renumbered(data: ce.Dataset) -> Disguise:
    """The actions, and any coded states."""
    coded = np.array(data.categorical)
    return Disguise(lambda X, rng: np.where(coded, X * 7919 % 10_007, X), actions=np.roll(np.arange(data.n_actions), 1))


def mixed_columns(data: ce.Dataset) -> Disguise | None:
    """Each number gains a third of the one before it."""
    if len(numeric := _numeric(data)) < 2:
        return None
    mixing = np.eye(data.observation.shape[1])
    spread = data.observation.std(axis=0)
    mixing[numeric[:-1], numeric[1:]] = spread[numeric[1:]] / spread[numeric[:-1]] / 3
    return Disguise(lambda X, rng: X @ mixing)


def skewed_columns(data: ce.Dataset) -> Disguise | None:
    if not len(numeric := _numeric(data)):
        return None
    is_numeric = np.isin(np.arange(data.observation.shape[1]), numeric)
    centre = data.observation.mean(axis=0)
    spread = data.observation.std(axis=0) + 1e-9
    return Disguise(lambda X, rng: np.where(is_numeric, np.exp(((X - centre) / spread).clip(-9, 9)), X))


def blurred_z(data: ce.Dataset) -> Disguise:
    return Disguise(z=lambda Z, rng: Z + 0.1 * data.z.std(axis=0) * rng.normal(size=Z.shape))


def spare_z(data: ce.Dataset) -> Disguise:
    return Disguise(z=lambda Z, rng: np.hstack([Z, Z[:, :1] + data.z[:, 0].std() * rng.normal(size=(len(Z), 1))]))


def shifted_reward(data: ce.Dataset) -> Disguise | None:
    """Where episodes can end early, a shift would pay for lasting, so only the units change."""
    shift = 100.0 * (data.lengths == data.horizon).all()
    return Disguise(rest=lambda log: log.replace(reward=10 * log.reward + shift))


def gaps(data: ce.Dataset) -> Disguise | None:
    """In the first column, as a table would give them."""
    return Disguise(rest=_with_gaps) if 0 in _numeric(data) else None


def _with_gaps(data: ce.Dataset) -> ce.Dataset:
    missing = np.random.default_rng(0).random(len(data.action)) < GAP_SHARE
    median = float(np.median(data.observation[:, 0]))
    state = np.insert(data.observation, 1, missing, axis=1)
    state[missing, 0] = median
    blank = np.zeros((len(state), state.shape[1] + data.z.shape[1] + data.w.shape[1]), dtype=bool)
    blank[:, :2] = missing[:, None]
    columns = (Column("with gaps", fill=median, flag_missing=True), *data.schema.state[1:])
    return data.replace(observation=state, blank=blank, schema=replace(data.schema, state=columns, gaps="impute"))


#: Each gives ``None`` where it does not apply.
DISGUISES: dict[str, Callable[[ce.Dataset], Disguise | None]] = {
    each.__name__.replace("_", " "): each
    for each in (
        weights,
        groups,
        two_idle_columns,
        many_idle_columns,
        indicators,
        renumbered,
        mixed_columns,
        skewed_columns,
        blurred_z,
        spare_z,
        shifted_reward,
        gaps,
    )
}
