"""The value of a policy from logged data alone. See "Intervals and the verdict" in docs/method.md."""

from __future__ import annotations

from dataclasses import replace

import gymnasium as gym
import numpy as np
from sklearn.base import clone

from agents.agent.base import Agent, terms_of
from agents.agent.switching import refuse_switching
from agents.core.costs import Costs
from agents.core.incumbent import as_read, lacks_adviser, with_incumbent
from agents.default.super_agent import SuperAgent
from agents.evaluation.appraisal import Appraisal, Estimate, appraise
from agents.evaluation.options import Options
from agents.evaluation.valuation import Entries
from agents.evaluation.verdict import verdict_of
from agents.identification.doubt import Doubt, Severity
from agents.paper.bridges.base import Bridge
from confounded_envs import Dataset
from confounded_envs.envs.model import real_box
from confounded_envs.rollouts.policy import PolicyLike, Privileged
from confounded_envs.rollouts.sb3 import Playable, as_policy
from confounded_envs.rollouts.sources import observation_space_of
from confounded_envs.support import long_job, one_hot, warn


@long_job()
def estimate_value(
    policy: Playable,
    data: Dataset,
    level: float = 0.95,
    *,
    method: str = "auto",
    bridge: Bridge | None = None,
    folds: int | None = None,
    refit: bool | None = None,
    common: bool | None = None,
    seed: int | None = 0,
    sensitivity: float | None = None,
    env: gym.Env | None = None,
) -> Estimate:
    """Estimate a policy's value, with an interval, from logged data.

    | method | for | needs |
    |---|---|---|
    | ``"bounds"`` | one step | ``sensitivity`` |
    | ``"randomized"`` | one step; up to four stages; or a policy that reads only the current step | randomised rows |
    | ``"latent"`` | several steps and any policy | Z, W, and an observation that takes few values |
    | ``"world_model"`` | several steps and any policy, where U persists | W, or randomised rows |
    | ``"operators"`` | several steps and any policy | discrete data, with W or O_0 |
    | ``"doubly_robust"`` | one step, or a memoryless U and a policy that reads only the current step | Z and W |
    | ``"instrument"``, ``"mediator"`` | one step | that role |
    | ``"plug_in"`` | the same as ``"doubly_robust"``, with any bridge | Z and W |
    | ``"q_bridge"`` | any policy, at a cost exponential in the horizon | W and O_0 |
    | ``"v_bridge"`` | the same, if the observation is a mere reading of U | O_0 |

    In a trial of one decision with no adviser, the control arm stands for the expert. The result's ``caveats`` list
    what the data show against its interval.

    Args:
        policy: anything that ``evaluate`` takes, but for a rule that reads U. A random one must return probabilities.
        data: a sample, or exact frequencies from :func:`~confounded_envs.population`.
        level: the intervals' confidence level.
        method: by default the first in the table that applies.
        bridge: by default a less penalised :class:`AutoBridge`, or :class:`TabularBridge` for discrete histories.
        folds: by default 5 for one step, and 2 for several and for the last three methods.
            Splits keep ``data.group`` together.
        refit: fit a copy of the agent without each fold, so that no row scores a policy learned from it. By default
            that happens if the agent is unfitted, or is recognised as fitted on some of these episodes.
        common: also compare with the policy learned without the recommendation. By default whenever a learner that
            uses the recommendation is refitted.
        sensitivity: bound the value under this much confounding. By default the agent's own.
        env: for a Stable-Baselines3 model that reads images or a ``Dict``, the environment that the data came from.

    >>> import gymnasium as gym, confounded_envs as ce
    >>> data = ce.collect(gym.make("ConfoundedContinuousBandit-v0"), 4000, seed=0)
    >>> estimate = estimate_value(lambda history: 1, data)  # Worth 0, though its logged rows average 0.32.
    >>> estimate.low < 0 < estimate.high
    True
    """
    if not isinstance(data, Dataset):
        raise TypeError(f"estimate_value takes a Dataset, not a {type(data).__name__}")
    data = data.flattened()
    valued = as_policy(policy, real_box(data.observation.shape[1]) if env is None else observation_space_of(env))
    if isinstance(valued, Privileged):
        raise ValueError("a Privileged policy needs U, which only a rollout has")
    refuse_switching(valued, data)
    data = as_read(data)
    common = False if common is None and lacks_adviser(data) else common
    data = with_incumbent(data)
    options = terms_of(valued, data, Options(level, method, bridge, folds, seed, sensitivity))
    found = appraise_policy(valued, data, options, refit, common)
    for doubt in found.doubts:
        if doubt.severity > Severity.NOTE:
            warn(f"{doubt.name}: {doubt.text}")
    return found.estimate


def appraise_policy(
    policy: PolicyLike,
    data: Dataset,
    options: Options,
    refit: bool | None = None,
    common: bool | None = None,
    unrestricted: bool = False,
) -> Appraisal:
    """An agent is refitted where it must be. ``unrestricted`` then also values it without its limits."""
    if not isinstance(policy, Agent):
        if refit:
            raise ValueError("only one of this package's agents can be refitted")
        return appraise({"policy": policy} | _common(SuperAgent(), data, bool(common)), data, options)

    learns = bool(policy.get_params().get("use_recommendation"))
    refit = _must_refit(policy, data) if refit is None else refit
    if common is None:
        common = refit and learns and options.sensitivity is None and bool(data.advised.any())
    entries: Entries = {"policy": policy}
    if refit:
        is_saved = hasattr(policy, "schema_") and policy.fingerprint_.overlaps(data)
        entries["policy"] = replace(policy._refit(data), saved=policy if is_saved else None)
    else:
        policy.check_compatible(data)
    entries |= _common(policy if learns else SuperAgent(), data, common)
    if refit and unrestricted and (free := policy._unrestricted()):
        entries["unrestricted"] = free._refit(data)
    found = appraise(entries, data, options)
    doubts = [Doubt(name, text) for name, text in policy._doubts(found.valuation.way).items()]
    if not refit and found.valuation.gains.lower.any():
        doubts += _in_sample_doubts(policy, data)
        if options.costs and _is_other_outcome(policy, data):
            doubts.append(_units_doubt(found, options.costs, policy.schema_.reward))
    return found.doubting(doubts)


def _common(agent: Agent, data: Dataset, is_wanted: bool) -> Entries:
    """The same learner without the advice."""
    if not is_wanted:
        return {}
    changes = {"use_recommendation": False, "override_cost": 0, "candidates": ()}
    changes |= dict.fromkeys(("confidence", "sensitivity", "budget"))
    own = {name: value for name, value in changes.items() if name in agent.get_params()}
    return {"common": clone(agent).set_params(**own)._refit(data)}


def _must_refit(agent: Agent, data: Dataset) -> bool:
    """Refits for another outcome of the same cases would be another policy."""
    if not hasattr(agent, "schema_"):
        return True
    if data.probability is not None:
        return False
    if agent.fingerprint_.has_other_rewards(data):  # The same column of a table, corrected, is no other outcome.
        return agent.schema_.reward == data.schema.reward and data.intake is not None
    return agent.fingerprint_.overlaps(data) and not _is_other_outcome(agent, data)


def _is_other_outcome(agent: Agent, data: Dataset) -> bool:
    return agent.schema_.reward != data.schema.reward and not agent.fingerprint_.is_of(data)


def _units_doubt(found: Appraisal, costs: Costs, fitted_for: str) -> Doubt:
    """The outcome may be the policy's own by another name, or not. The verdict stands if that makes no difference."""
    data = found.valuation.data
    changes = found.valuation.chosen - one_hot(data.recommendation, data.n_actions)
    by_row = (changes * costs.given(data.recommendation)).sum(axis=1)
    paid = found.valuation.draws.mean(np.add.reduceat(by_row, data.starts))
    net = found.estimate.versus_behavior
    gross = replace(net, value=net.value + paid, low=net.low + paid, high=net.high + paid)
    text = (
        f"The costs were stated for {fitted_for!r}, and are taken off {data.schema.reward!r} too. Without them the "
        f"gain is about {gross}. If it is the same outcome, give it the same name."
    )
    stands = verdict_of(net) == verdict_of(gross)
    return Doubt("units of the costs", text, Severity.PRESSING if stands else Severity.BARS_VERDICT)


def _in_sample_doubts(agent: Agent, data: Dataset) -> list[Doubt]:
    """Of an agent that is valued as it is."""
    if data.probability is not None:
        return []
    is_seen = agent.fingerprint_.overlaps(data)
    if agent.fingerprint_.has_other_rewards(data) or (is_seen and _is_other_outcome(agent, data)):
        text = (
            "The policy was learned from these same cases, for another outcome. As far as the two outcomes go "
            "together, its gain is too high. Value it on other cases."
        )
        return [Doubt("in sample", text)]
    if is_seen:
        text = "The policy was learned from some of these episodes and is not refitted, so its gain is too high."
        return [Doubt("in sample", text, Severity.BARS_GAIN)]
    return []
