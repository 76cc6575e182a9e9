"""The value of a policy from logged data alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from agents.bridges.per_action import resolve_parts
from agents.core.agent import Agent
from agents.core.folds import assign_folds
from agents.evaluation.intervals import Interval, difference, interval
from agents.evaluation.methods import PROXIES, check_method, choose_method, recursive_scores, warn_if_weak
from agents.evaluation.probing import inputs_read
from agents.identification.proxies.way import ProxyModel, with_outcome_bridge
from agents.identification.scores import Scores, repeats_for
from agents.learners.one_step.learner import GainLearner
from agents.learners.super_agent import SuperAgent, learner_for
from confounded_envs import Dataset
from confounded_envs.rollouts.policy import action_probabilities, follow
from confounded_envs.support import Array, check_choice, check_int, check_range, progress, quietly


@dataclass(frozen=True)
class Estimate(Interval):
    """The result of :func:`estimate_value`.

    Attributes:
        refitted: whether the agent was fitted anew for each fold. The value is then that of its learning method on
            the other folds, which slightly understates that of the agent fitted on everything.
        behavior: the behavior agent's value.
        versus_behavior, versus_common: paired differences, this policy less the other. The second may be ``None``.
    """

    level: float
    method: str
    refitted: bool
    behavior: Interval
    versus_behavior: Interval
    versus_common: Interval | None


def estimate_value(
    policy: Any,
    data: Dataset,
    level: float = 0.95,
    *,
    method: str = "auto",
    bridge: Any = None,
    folds: int | None = None,
    refit: bool | None = None,
    common: bool | None = None,
    seed: int | None = 0,
) -> Estimate:
    """Estimate a policy's value, with an interval, from logged data.

    | method | for | needs |
    |---|---|---|
    | ``"doubly_robust"`` | one step | Z and W |
    | ``"plug_in"`` | one step, or a memoryless U and a policy that reads only the current step | Z and W |
    | ``"q_bridge"`` | any policy, at a cost exponential in the horizon | W and O_0 |
    | ``"v_bridge"`` | the same, if the observation is a mere reading of U | O_0 |

    The intervals assume valid proxies that are not weak, and a warning says when they are weak.

    Args:
        policy: an agent, or any policy. A random one must return probabilities.
        data: a sample, or exact frequencies from :func:`~confounded_envs.population`.
        level: the intervals' confidence level.
        method: by default the first in the table that applies.
        bridge: by default a less penalised :class:`AutoBridge`, or :class:`TabularBridge` for discrete histories.
        folds: by default 5 for the doubly robust value. The other methods split only to refit, by default in 2.
            Splits keep ``data.group`` together.
        refit: fit a copy of the agent without each fold, so that no row scores a policy learned from it. By default
            that happens if the agent is unfitted, or is recognised as fitted on some of these episodes.
        common: also compare with the policy learned without the recommendation. By default whenever a learner that
            uses the recommendation is refitted.

    >>> import gymnasium as gym, confounded_envs as ce
    >>> data = ce.collect(gym.make("ConfoundedContinuousBandit-v0"), 4000, seed=0)
    >>> estimate = estimate_value(lambda history: 1, data)  # Worth 0, though its logged rows average 0.32.
    >>> estimate.low < 0 < estimate.high
    True
    """
    options = Options(level, method, bridge, folds, refit, common, seed)
    found = appraise(policy, data, options)
    warn_if_weak(found.estimate.method, data)
    return found.estimate


@dataclass(frozen=True)
class Options:
    """The arguments of :func:`estimate_value`."""

    level: float = 0.95
    method: str = "auto"
    bridge: Any = None
    folds: int | None = None
    refit: bool | None = None
    common: bool | None = None
    seed: int | None = 0

    def __post_init__(self) -> None:
        check_range("level", self.level, 0.01, 0.999999)
        check_choice("method", self.method, ["auto", *PROXIES])
        if self.folds is not None:
            check_int("folds", self.folds, 2, 100)


@dataclass(frozen=True)
class Appraisal:
    """An estimate and, for one step, the scores behind it, which a report uses again."""

    estimate: Estimate
    scores: Scores | None


def appraise(policy: Any, data: Dataset, options: Options) -> Appraisal:
    if not isinstance(data, Dataset):
        raise TypeError(f"estimate_value takes a Dataset, not a {type(data).__name__}")
    refit = _must_refit(policy, data) if options.refit is None else options.refit
    if refit and not isinstance(policy, Agent):
        raise ValueError("only one of this package's agents can be refitted")
    if isinstance(policy, Agent) and not refit:
        policy._check_fitted()
        policy.check_compatible(data)
    to_fit, given = ({"policy": policy}, {}) if refit else ({}, {"policy": policy})
    learns = isinstance(policy, Agent) and bool(policy.get_params().get("use_recommendation"))
    if refit and learns if options.common is None else options.common:
        to_fit["common"] = _without_advice(policy if learns else SuperAgent())
    if (data.action != data.recommendation).any():
        given["behavior"] = follow
    method = choose_method(data, set()) if options.method == "auto" else options.method
    scores = None
    if method == "doubly_robust":
        by_policy, scores = _one_step(to_fit, given, data, options)
    else:
        by_policy, method = _recursively(to_fit, given, data, options)
    candidate, level = by_policy["policy"], options.level
    behavior = by_policy.get("behavior", np.add.reduceat(data.reward, data.starts))
    estimate = Estimate(
        **vars(interval(candidate, data, level)),
        level=level,
        method=method,
        refitted=refit,
        behavior=interval(behavior, data, level),
        versus_behavior=difference(candidate, behavior, data, level),
        versus_common=difference(candidate, by_policy["common"], data, level) if "common" in by_policy else None,
    )
    return Appraisal(estimate, scores)


def _without_advice(agent: Agent) -> Agent:
    changes = {"use_recommendation": False, "confidence": None}
    return clone(agent).set_params(**{name: value for name, value in changes.items() if name in agent.get_params()})


def _one_step(
    to_fit: dict[str, Agent], given: dict[str, Any], data: Dataset, options: Options
) -> tuple[dict[str, Array], Scores]:
    """One model for each fold serves the scores, and every learner that can read it."""
    check_method("doubly_robust", data, set())
    rng, history = np.random.default_rng(options.seed), data.history(0)
    for policy in given.values():
        inputs_read(policy, data)
    chances = {name: action_probabilities(policy, history, data.n_actions) for name, policy in given.items()}
    bridge = None if options.bridge is None else resolve_parts(options.bridge, None, data)[0]
    learners = {name: learner_for(agent, data) for name, agent in to_fit.items()}
    sharing = {name: each for name, each in learners.items() if isinstance(each, GainLearner) and each.needs_only_model}
    cheap = options.folds is None and bridge is None and len(sharing) == len(learners)
    scores = Scores.cross_fit(ProxyModel.fit, data, options.folds or 5, repeats_for(data) if cheap else 1, rng)
    if bridge is not None:
        scores = with_outcome_bridge(scores, bridge, rng)
    by_policy = {name: scores.of(table) for name, table in chances.items()}
    for name, agent in to_fit.items():
        progress(f"scoring the {'policy' if name == 'policy' else 'policy without advice'}")
        tables = []
        for fold in scores.folds:
            training = data.select(~fold.held_out)
            with quietly():
                fitted = (
                    sharing[name].policy_from(fold.model, training) if name in sharing else clone(agent).fit(training)
                )
            tables.append(action_probabilities(fitted, history, data.n_actions))
        by_policy[name] = scores.of(tables)
    return by_policy, scores


def _recursively(
    to_fit: dict[str, Agent], given: dict[str, Any], data: Dataset, options: Options
) -> tuple[dict[str, Array], str]:
    rng, method = np.random.default_rng(options.seed), options.method
    count = (options.folds or 2) if to_fit and data.probability is None else 1
    if data.lengths.max() > 1 and not (data.z.shape[1] and data.w.shape[1]):
        check_method(choose_method(data, set()) if method == "auto" else method, data, set())
    fold = assign_folds(data, count, rng) if count > 1 else np.zeros(len(data), dtype=int)
    rivals = {name: [policy] * count for name, policy in given.items()}
    for name, agent in to_fit.items():
        progress(f"refitting the {'policy' if name == 'policy' else 'policy without advice'}")
        with quietly():
            rivals[name] = [clone(agent).fit(data.select(fold != k) if count > 1 else data) for k in range(count)]
    reads = set().union(*(inputs_read(each, data) for copies in rivals.values() for each in copies))
    method = choose_method(data, reads) if method == "auto" else method
    check_method(method, data, reads)
    return recursive_scores(rivals, data, fold, method, options.bridge, rng), method


def _must_refit(policy: Any, data: Dataset) -> bool:
    if not isinstance(policy, Agent):
        return False
    return not hasattr(policy, "schema_") or (data.probability is None and policy.fingerprint_.overlaps(data))
