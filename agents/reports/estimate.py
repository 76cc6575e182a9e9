"""The value of a policy from logged data alone. See "Intervals and the verdict" in docs/method.md."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from sklearn.base import clone

from agents.agent.base import Agent, terms_of
from agents.core.incumbent import as_read, lacks_adviser, with_incumbent
from agents.default.super_agent import SuperAgent
from agents.evaluation.appraisal import Estimate, appraise
from agents.evaluation.doubts import QUALIFYING
from agents.evaluation.options import Options
from confounded_envs import Dataset
from confounded_envs.envs.model import real_box
from confounded_envs.rollouts.sb3 import as_policy
from confounded_envs.rollouts.sources import observation_space_of
from confounded_envs.support import long_job, warn


@long_job()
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
    sensitivity: float | None = None,
    env: Any = None,
) -> Estimate:
    """Estimate a policy's value, with an interval, from logged data.

    | method | for | needs |
    |---|---|---|
    | ``"bounds"`` | one step | ``sensitivity`` |
    | ``"randomized"`` | one step, or several and a policy that reads only the current one | randomised rows |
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
    data = as_read(data)
    common = False if common is None and lacks_adviser(data) else common
    data = with_incumbent(data)
    policy = as_policy(policy, real_box(data.observation.shape[1]) if env is None else observation_space_of(env))
    options = terms_of(policy, data, Options(level, method, bridge, folds, seed, sensitivity))
    found = appraise(entries_for(policy, data, options, refit, common), data, options)
    for name in (each for each in found.doubts if each not in QUALIFYING or each == "cut episodes"):
        warn(f"{name}: {found.doubts[name]}")
    return found.estimate


def entries_for(
    policy: Any, data: Dataset, options: Options, refit: bool | None = None, common: bool | None = None
) -> dict[str, Any]:
    """The policy and, if it is wanted, the common one, as ``appraise`` takes them."""
    entries = {"policy": policy}
    learns = False
    if isinstance(policy, Agent):
        refit = _must_refit(policy, data) if refit is None else refit
        learns = bool(policy.get_params().get("use_recommendation"))
        if refit:
            is_saved = hasattr(policy, "schema_") and policy.fingerprint_.overlaps(data)
            entries["policy"] = replace(policy._refit(data), saved=policy if is_saved else None)
        else:
            policy.check_compatible(data)
            if options.costs and policy.schema_.reward != data.schema.reward:
                warn(
                    f"the costs were stated for {policy.schema_.reward!r}, and are taken off {data.schema.reward!r} too"
                )
    elif refit:
        raise ValueError("only one of this package's agents can be refitted")
    if common is None:
        common = refit and learns and options.sensitivity is None and bool(data.advised.any())
    if common:
        entries["common"] = _without_advice(policy if learns else SuperAgent())._refit(data)
    return entries


def _without_advice(agent: Agent) -> Agent:
    changes = {"use_recommendation": False, "override_cost": 0, "candidates": ()} | dict.fromkeys(
        ("confidence", "sensitivity", "budget")
    )
    return clone(agent).set_params(**{name: value for name, value in changes.items() if name in agent.get_params()})


def _must_refit(agent: Agent, data: Dataset) -> bool:
    """Refits for another outcome of the same cases would be another policy."""
    if not hasattr(agent, "schema_"):
        return True
    if data.probability is not None:
        return False
    has_changed = agent.fingerprint_.has_other_rewards(data)
    is_renamed = agent.schema_.reward != data.schema.reward
    if has_changed and not is_renamed and data.intake is not None:  # The same column of a table, corrected.
        return True
    is_seen = agent.fingerprint_.overlaps(data)
    is_other = has_changed or (is_renamed and not agent.fingerprint_.is_of(data))
    if has_changed or (is_seen and is_other):
        warn(
            "the policy was learned from these same cases, for another outcome. As far as the two outcomes go "
            "together, its gain is too high"
        )
    return is_seen and not is_other
