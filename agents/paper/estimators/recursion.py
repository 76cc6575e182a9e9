"""The value of a policy by a backward recursion of bridges, and each episode's influence on it.

Three methods share one recursion. With c the recommendations so far, step t fits a bridge for each action to

    present_t(c) (R_t + sum_a onward_{t+1}((c, A_{t+1}), a) h_{t+1}((c, A_{t+1}), a)).

A Q-bridge puts the policy's probabilities in ``onward``, and a V-bridge puts them in ``present``. The memoryless
plug-in is a Q-bridge that forgets c and the history.

A fitted bridge is linear in its targets. Running the recursion forwards with their derivatives therefore weighs every
residual by its effect on the estimate, and the standard error counts the error of every bridge. A flexible fit makes
its own residuals too small, so each is divided by one less its leverage, as in the HC3 standard error.
See "Operators and histories" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from agents.core.errors import NotApplicable
from agents.core.folds import details_of, next_seed
from agents.core.rare_actions import check_support, supported_in
from agents.identification.doubt import Doubt
from agents.identification.proxies.requirements import all_discrete, memoryless_problem, require_proxies
from agents.identification.proxies.scrutiny import StepwiseScrutiny, first_steps, observation_as_proxy
from agents.models.estimator import MEMORYLESS, PAST, EpisodeScores, Estimator, Folds
from agents.models.evidence import Evidence
from agents.models.fitted_q.forecast import PERSISTENT, Forecast
from agents.models.tally import Charge, tally_as_rewards
from agents.paper.bridges.auto import AutoBridge, UndersmoothedBridge
from agents.paper.bridges.base import Bridge
from agents.paper.bridges.per_action import ActionBridges, resolve_parts
from agents.paper.estimators.histories import all_sequences, check_size, q_problem, v_problem
from confounded_envs import Dataset
from confounded_envs.rollouts.policy import PolicyLike, action_probabilities
from confounded_envs.support import Array, one_hot

MAX_LEVERAGE = 0.8  # So that no row's residual is inflated more than five times.
#: The proxies that each recursion needs, what its policies may not read, and its scrutiny.
RECURSIONS = {
    "plug_in": (("w", "z"), PAST, StepwiseScrutiny()),
    "q_bridge": (("w", "o0"), frozenset({"past Z"}), StepwiseScrutiny(first_steps)),
    "v_bridge": (("o0",), frozenset({"Z", "past Z"}), StepwiseScrutiny(observation_as_proxy)),
}
PLUG_IN_BIAS = "Over several steps the plug-in estimate is biased, and its interval does not count that."


class Recursion(Estimator):
    """``bridge`` is a user's own, if any."""

    cross_fits = False

    def __init__(self, name: str, bridge: Bridge | None = None) -> None:
        self.name = name
        self.bridge = bridge
        self.roles, self.forbidden, self.scrutiny = RECURSIONS[name]
        self.assumptions = (MEMORYLESS,) if self.forbidden == PAST else ()

    def obstacle(self, log: Evidence) -> str | None:
        has_roles = all(getattr(log.data, role).size for role in self.roles)
        return None if has_roles else f"it needs {' and '.join(role.upper() for role in self.roles)}"

    def check(self, log: Evidence, reads: set[str]) -> None:
        data = log.data
        who = f"the method {self.name!r}"
        require_proxies(who, data, *self.roles)
        if data.weight is not None:
            raise NotApplicable(f"{who} takes no sampling weights: use 'doubly_robust' or 'operators'")
        if not data.advised.all():
            raise NotApplicable(f"{who} needs the recommendation on every row")
        super().check(log, reads)
        if self.name != "plug_in":
            check_size(who, data, "With Z, W and a memoryless U, the method 'plug_in' has no such limit")
        if self.name == "v_bridge" and (data.action != data.recommendation).any():
            raise NotApplicable("V-bridges need a log in which the recommendation was always followed")

    def _bridge_for(self, log: Evidence) -> Bridge:
        seen = log.numeric.data
        tabular = not log.is_sample or (self.name != "plug_in" and all_discrete(seen))
        bridge = UndersmoothedBridge(seed=None) if self.bridge is None and not tabular else self.bridge
        return resolve_parts(bridge, None, seen, tabular)[0]

    def tally(self, log: Evidence, policy: PolicyLike, chances: Array, charge: Charge) -> Array:
        def value_of(rewards: Array) -> Array:
            rewards = rewards * charge.discount**log.data.t
            data, seen = (each.replace(reward=rewards) for each in (log.data, log.numeric.data))
            return recursion_scores(policy, data, seen, self.name, self._bridge_for(log.whole), log.rng)

        return tally_as_rewards(log.data, chances, charge, value_of)

    def values(self, folds: Folds) -> EpisodeScores:
        bridge = self._bridge_for(folds.evidence)

        def score_fold(k: int) -> dict[str, Array]:
            part = folds.parts(k)[1]
            return {
                name: recursion_scores(policy, part.data, part.numeric.data, self.name, bridge, part.rng)
                for name, policy in folds.policies(k).items()
            }

        return EpisodeScores(folds.gathered(score_fold))

    def doubts(self, log: Evidence) -> list[Doubt]:
        if self.name != "plug_in" or not log.sequential or not log.is_sample:
            return []
        persists = Forecast.fit(log.numeric.data).used
        bias = Doubt("plug-in bias", PLUG_IN_BIAS)
        return [Doubt("persistent confounder", PERSISTENT), bias] if persists else [bias]


@dataclass(frozen=True)
class _Stage:
    """``present`` and ``residuals`` are (n, sequences), and ``onward`` is (n, earlier sequences, actions)."""

    rows: Array
    X: Array
    instruments: Array
    bridges: ActionBridges
    present: Array
    onward: Array
    residuals: Array
    targets: Array


def recursion_scores(
    policy: PolicyLike, recorded: Dataset, data: Dataset, method: str, bridge: Bridge, rng: np.random.Generator
) -> Array:
    """A score for each episode. The policy reads the log as it was ``recorded``, and the bridges read it encoded."""
    count = data.n_actions
    stages = list[_Stage]()
    remembers = method != "plug_in"
    future = np.zeros((len(data), 1))
    for t in reversed(range(data.lengths.max())):
        rows = data.rows_at(t)
        history = data.history(t)
        each = np.arange(len(rows))
        episodes = data.episode[rows]
        actions = data.action[rows]
        if remembers:
            sequences = (np.tile(c, (len(rows), 1)) for c in all_sequences(t + 1, count))
            views = (replace(recorded.history(t), recommendations=c) for c in sequences)
            X, instruments = (
                q_problem(data, rows, history, True) if method == "q_bridge" else v_problem(data, rows, history)
            )
        else:
            views = (view for view in [recorded.history(t)])
            X, instruments = memoryless_problem(data, rows)
        chances = np.stack([action_probabilities(policy, view, count) for view in views], axis=1)
        present = chances[each, :, actions] if method == "v_bridge" else np.ones(chances.shape[:2])
        targets = present * (data.reward[rows, None] + future[episodes])
        allowed = supported_in(data, rows)
        bridges = ActionBridges.fit(bridge, X, targets, instruments, actions, allowed, rng, details_of(data, rows))
        values = bridges(X)
        residuals = targets - values[each, :, actions]
        if remembers:
            values = values.reshape(len(rows), -1, count, count)[each, :, history.recommendation]
            chances = chances.reshape(len(rows), -1, count, count)[each, :, history.recommendation]
        check_support(data, chances.mean(axis=1), allowed, len(data))
        onward = np.ones_like(chances) * allowed if method == "v_bridge" else chances
        stages.insert(0, _Stage(rows, X, instruments, bridges, present, onward, residuals, targets))
        future = np.zeros((len(data), values.shape[1]))
        future[episodes] = (onward * values).sum(axis=2)
    if data.probability is not None:
        return future[:, 0]
    influence = _influence(data, stages, remembers, rng)
    return future[:, 0] + influence - influence.mean()


def _influence(data: Dataset, stages: list[_Stage], remembers: bool, rng: np.random.Generator) -> Array:
    influence = np.zeros(len(data))
    carried = np.ones((len(data), 1))
    for stage in stages:
        episodes = data.episode[stage.rows]
        demand = carried[episodes][..., None] * stage.onward
        if remembers:
            advice = one_hot(data.recommendation[stage.rows], data.n_actions)
            demand = (demand[:, :, None, :] * advice[:, None, :, None]).reshape(len(episodes), -1, data.n_actions)
        weights = np.zeros_like(stage.residuals)
        leverage = np.zeros(len(episodes))
        for action, fitted in enumerate(stage.bridges.bridges):
            if fitted is None or not demand[..., action].any():
                continue
            taken = data.action[stage.rows] == action
            X = stage.X[taken]
            instruments = stage.instruments[taken]
            if not hasattr(fitted, "_sensitivity"):
                fitted = AutoBridge(seed=next_seed(rng)).fit(X, stage.targets[taken], instruments)
            weights[taken], leverage[taken] = fitted._sensitivity(X, instruments, stage.X, demand[..., action])
        influence[episodes] += (weights * stage.residuals).sum(axis=1) / (1 - np.clip(leverage, 0, MAX_LEVERAGE))
        carried = np.zeros((len(data), weights.shape[1]))
        carried[episodes] = weights * stage.present
    return influence
