"""The value of a policy from logged data alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from agents.core.agent import Agent
from agents.core.folds import assign_folds
from agents.evaluation.intervals import Interval, difference, interval
from agents.evaluation.methods import PROXIES, check_method, choose_method, policy_scores
from agents.evaluation.probing import inputs_read
from agents.learners.super_agent import SuperAgent
from confounded_envs import Dataset
from confounded_envs.rollouts.policy import follow
from confounded_envs.support import check_choice, check_int, check_range, quietly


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
    if not isinstance(data, Dataset):
        raise TypeError(f"estimate_value takes a Dataset, not a {type(data).__name__}")
    check_range("level", level, 0.01, 0.999999)
    check_choice("method", method, ["auto", *PROXIES])
    rng, exact = np.random.default_rng(seed), data.probability is not None
    refit = _must_refit(policy, data) if refit is None else refit
    if refit and not isinstance(policy, Agent):
        raise ValueError("only one of this package's agents can be refitted")
    if isinstance(policy, Agent) and not refit:
        policy._check_fitted()
        policy.check_compatible(data)
    learns = isinstance(policy, Agent) and bool(policy.get_params().get("use_recommendation"))
    common = refit and learns if common is None else common
    robust = method == "doubly_robust" or (method == "auto" and choose_method(data, set()) == "doubly_robust")
    if folds is not None:
        check_int("folds", folds, 2, 100)
    count = 1 if exact or not (robust or refit or common) else folds or (5 if robust else 2)
    if data.lengths.max() > 1 and not (data.z.shape[1] and data.w.shape[1]):
        check_method(choose_method(data, set()) if method == "auto" else method, data, set())
    fold = assign_folds(data, count, rng) if count > 1 else np.zeros(len(data), dtype=int)

    def per_fold(agent: Any) -> list[Any]:
        with quietly():
            return [clone(agent).fit(data.select(fold != k) if count > 1 else data) for k in range(count)]

    rivals = {"policy": per_fold(policy) if refit else [policy] * count}
    if common:
        rival: Any = clone(policy) if learns else SuperAgent()
        changes = {"use_recommendation": False, "confidence": None}
        rivals["common"] = per_fold(rival.set_params(**{k: v for k, v in changes.items() if k in rival.get_params()}))
    if (data.action != data.recommendation).any():
        rivals["behavior"] = [follow] * count
    reads = set().union(*(inputs_read(each, data) for copies in rivals.values() for each in copies))
    method = choose_method(data, reads) if method == "auto" else method
    check_method(method, data, reads)
    scores = policy_scores(rivals, data, fold, method, bridge, rng)
    candidate, behavior = scores["policy"], scores.get("behavior", np.add.reduceat(data.reward, data.starts))
    return Estimate(
        **vars(interval(candidate, data, level)),
        level=level,
        method=method,
        refitted=refit,
        behavior=interval(behavior, data, level),
        versus_behavior=difference(candidate, behavior, data, level),
        versus_common=difference(candidate, scores["common"], data, level) if common else None,
    )


def _must_refit(policy: Any, data: Dataset) -> bool:
    if not isinstance(policy, Agent):
        return False
    return not hasattr(policy, "schema_") or (data.probability is None and policy.fingerprint_.overlaps(data))
