"""The value of a policy from logged data alone."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from sklearn.base import clone

from agents.base import Agent, next_seed
from agents.bridges.auto import BestScoreBridge, UndersmoothedBridge
from agents.evaluation.doubly_robust import DoublyRobust
from agents.evaluation.probing import inputs_read
from agents.evaluation.recursion import recursion_scores
from agents.learners.histories import check_size
from agents.learners.steps import all_discrete, require_proxies, resolve_parts, warn_of_weak_proxies
from agents.learners.super_agent import SuperAgent
from agents.provenance import assign_folds, clusters
from confounded_envs import Dataset, DataWarning
from confounded_envs._common import Array, check_choice, check_int, check_range, warn
from confounded_envs.rollouts.policy import action_probabilities, follow

PROXIES = {"doubly_robust": ("w", "z"), "plug_in": ("w", "z"), "q_bridge": ("w", "o0"), "v_bridge": ("o0",)}
FORBIDDEN_INPUTS = {"plug_in": {"past", "past Z"}, "q_bridge": {"past Z"}, "v_bridge": {"Z", "past Z"}}


@dataclass(frozen=True)
class Interval:
    """An estimate, its standard error and its confidence interval."""

    value: float
    stderr: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.4g} [{self.low:.4g}, {self.high:.4g}]"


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


def interval(scores: Array, data: Dataset, level: float) -> Interval:
    """The mean of per-episode scores. Each group counts as one draw, and exact frequencies have no error."""
    value = float(np.average(scores, weights=data.probability))
    if data.probability is not None:
        return Interval(value, 0.0, value, value)
    totals = np.bincount(clusters(data), scores - value)
    if len(totals) < 2:
        raise ValueError("an interval needs at least two episodes, or groups")
    stderr = float(np.sqrt(totals @ totals * len(totals) / (len(totals) - 1)) / len(scores))
    margin = float(stats.t.isf((1 - level) / 2, len(totals) - 1)) * stderr
    return Interval(value, stderr, value - margin, value + margin)


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the warnings of refits, which would repeat those of the fit that the user asked for."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        yield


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
    robust = method == "doubly_robust" or (method == "auto" and _choose_method(data, set()) == "doubly_robust")
    if folds is not None:
        check_int("folds", folds, 2, 100)
    count = 1 if exact or not (robust or refit or common) else folds or (5 if robust else 2)
    if data.lengths.max() > 1 and not (data.z.shape[1] and data.w.shape[1]):
        _check_method(_choose_method(data, set()) if method == "auto" else method, data, set())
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
    method = _choose_method(data, reads) if method == "auto" else method
    _check_method(method, data, reads)
    scores = _scores(rivals, data, fold, method, bridge, rng)
    own, behavior = scores["policy"], scores.get("behavior", np.add.reduceat(data.reward, data.starts))
    return Estimate(
        **vars(interval(own, data, level)),
        level=level,
        method=method,
        refitted=refit,
        behavior=interval(behavior, data, level),
        versus_behavior=_difference(own, behavior, data, level),
        versus_common=_difference(own, scores["common"], data, level) if common else None,
    )


def _difference(own: Array, other: Array, data: Dataset, level: float) -> Interval:
    """Scores that differ only by rounding are equal: their noise must not pass for a gain."""
    same = np.abs(own - other).max() <= 1e-7 * np.ptp(other)
    return interval(np.zeros(len(own)) if same else own - other, data, level)


def _must_refit(policy: Any, data: Dataset) -> bool:
    if not isinstance(policy, Agent):
        return False
    return not hasattr(policy, "schema_") or (data.probability is None and policy.fingerprint_.overlaps(data))


def _choose_method(data: Dataset, reads: set[str]) -> str:
    if data.z.shape[1] and data.w.shape[1] and not reads & FORBIDDEN_INPUTS["plug_in"]:
        return "doubly_robust" if data.lengths.max() == 1 and data.probability is None else "plug_in"
    return "q_bridge" if data.w.shape[1] else "v_bridge"


def _check_method(method: str, data: Dataset, reads: set[str]) -> None:
    require_proxies(f"the method {method!r}", data, *PROXIES[method])
    if method == "doubly_robust" and (data.lengths.max() > 1 or data.probability is not None):
        raise ValueError("the doubly robust value takes a sample of one-step episodes: use method='plug_in'")
    if forbidden := reads & FORBIDDEN_INPUTS.get(method, set()):
        raise ValueError(
            f"this policy reads the {' and the '.join(sorted(forbidden))}, which {method!r} cannot allow for"
        )
    if method.endswith("_bridge"):
        check_size(
            f"the method {method!r}", data, "With Z, W and a memoryless U, the method 'plug_in' has no such limit"
        )
    if method == "v_bridge" and (data.action != data.recommendation).any():
        raise ValueError("V-bridges need a log in which the recommendation was always followed")
    if data.truncated.any():
        warn("some episodes were cut short, so the value covers only the steps that they could last")


def _scores(
    rivals: dict[str, list[Any]], data: Dataset, fold: Array, method: str, bridge: Any, rng: np.random.Generator
) -> dict[str, Array]:
    """Each policy's score on each episode. ``rivals[name][k]`` has not seen fold k."""
    first, nothing = data.starts, data.o0[:, :0]
    if method == "v_bridge":
        warn_of_weak_proxies(data, data.observation[first], data.o0, nothing, first)
    elif method == "q_bridge":
        warn_of_weak_proxies(data, data.w[first], np.hstack([data.o0, data.z[first]]), data.observation[first], first)
    else:
        warn_of_weak_proxies(data, data.w, data.z, data.observation, np.arange(len(data.action)))
    tabular = data.probability is not None or (method.endswith("_bridge") and all_discrete(data))
    if bridge is None and not tabular:
        bridge = (BestScoreBridge if method == "doubly_robust" else UndersmoothedBridge)(seed=None)
    bridge = resolve_parts(bridge, None, data, tabular)[0]
    scores = {name: np.empty(len(data)) for name in rivals}
    for k in range(fold.max() + 1):
        held_out, seed = fold == k, next_seed(rng)
        if method == "doubly_robust":
            robust, history = DoublyRobust(data, held_out, bridge, seed), data.history(0)
            for name, copies in rivals.items():
                scores[name][held_out] = robust.scores(action_probabilities(copies[k], history, data.n_actions))
        else:
            part = data.select(held_out)
            for name, copies in rivals.items():
                scores[name][held_out] = recursion_scores(copies[k], part, method, bridge, np.random.default_rng(seed))
    return scores
