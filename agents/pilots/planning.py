"""How large a pilot must be.

A pilot draws only where the policy and the advice differ, in a share d of the cases. With chance s of the policy's
action there, and a gain g over all cases, one case's score has the variance

    d (v_policy / s + v_advice / (1 - s)) + g^2 (1 - d) / d,

where v is the variance of the reward that the recorded columns leave unexplained. See "Pilots" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats
from sklearn.linear_model import RidgeCV

from agents.core.inputs import dummies
from agents.learners.agent import Agent
from agents.regression.sample import sample_of, subsample
from agents.regression.scaling import KNEE, Scaling
from agents.reports.estimate import estimate_value
from confounded_envs import Dataset
from confounded_envs.rollouts.policy import action_probabilities
from confounded_envs.support import Array, check_range, one_hot

LEAST_DRAWN = 60  # Fewer give the analysis too little to fit on, whatever the gain.
MAX_COLUMNS = 200


@dataclass(frozen=True)
class Plan:
    """The result of :func:`plan_pilot`.

    Attributes:
        cases: how many must be seen, drawn or not.
        drawn: how many of them are expected to be drawn, as the policy and the advice differ there.
        overridden: how many are expected to get the policy's action in place of the advice.
        gain: the gain assumed, as a mean over all cases.
        cost: the total reward that the pilot loses if the policy is in truth as much worse as it was assumed better.
        cases_if_all_drawn: the cases needed by a trial that compares everyone under the policy with everyone under the
            advice, and so also counts the noise of those on whom they agree.
        variance: of one case's score.
    """

    cases: int
    drawn: int
    overridden: int
    gain: float
    cost: float
    cases_if_all_drawn: int
    power: float
    level: float
    share: float
    variance: float

    def power_at(self, cases: Array | int) -> Array:
        """The chance that the interval of a pilot of that size lies above 0."""
        return stats.norm.cdf(self.gain * np.sqrt(cases / self.variance) - stats.norm.isf((1 - self.level) / 2))


def plan_pilot(
    agent: Agent,
    data: Dataset,
    power: float = 0.8,
    *,
    gain: float | None = None,
    share: float = 0.5,
    level: float = 0.95,
) -> Plan:
    """Size a pilot of a fitted one-step agent, from a log of like cases. The plan is for one look, at the end.

    Args:
        power: the chance wanted that the pilot's interval lies above 0.
        gain: the true gain to assume, as a mean over all cases. By default the held-out estimate from ``data``.
        share: the chance of the policy's action in a draw.
        level: the confidence level of the pilot's interval.

    >>> import gymnasium as gym, confounded_envs as ce, agents
    >>> data = ce.collect(gym.make("ConfoundedClinic-v0"), 2000, seed=0)
    >>> plan = plan_pilot(agents.SuperAgent().fit(data), data, gain=0.1)
    >>> plan.overridden < plan.drawn < plan.cases < plan.cases_if_all_drawn
    True
    """
    if not isinstance(agent, Agent) or not isinstance(data, Dataset):
        raise TypeError("plan_pilot takes one of this package's agents, and a Dataset")
    for name, value, low in (("power", power, 0.5), ("share", share, 0.01), ("level", level, 0.5)):
        check_range(name, value, low, 0.99 if name == "share" else 0.9999)
    if data.lengths.max() > 1 or not data.advised.any():
        raise ValueError("a pilot is planned for one decision, from a log that records the advice")
    agent.check_compatible(data)
    data = data.flattened()
    rows = subsample(data, np.random.default_rng(0))
    part = data.select(rows[data.advised[rows]])
    weight, advised = sample_of(part, part.starts).weight, one_hot(part.recommendation, data.n_actions)
    overrides = action_probabilities(agent, part.history(0), data.n_actions) * (1 - advised)
    differs = overrides.sum(axis=1)
    if not (differing := float(np.average(differs, weights=weight))):
        raise ValueError("this policy never overrides the advice in these data, so a pilot would have nothing to draw")
    gain = _held_out_gain(agent, data) if gain is None else gain
    check_range("gain", gain, 1e-100, 1e100)

    noise = _unexplained(part, weight)
    per_draw = overrides @ noise / share + differs * (advised @ noise) / (1 - share)
    variance = float(np.average(per_draw, weights=weight)) + gain**2 * (1 - differing) / differing
    agreeing = float(np.average((1 - differs) * (advised @ noise), weights=weight)) / (share * (1 - share))
    needed = (stats.norm.isf((1 - level) / 2) + stats.norm.ppf(power)) ** 2 / gain**2
    cases = int(np.ceil(max(needed * variance, LEAST_DRAWN / differing)))
    drawn, everyone = cases * differing, max(int(np.ceil(needed * (variance + agreeing))), cases)
    cost = gain * cases * share
    return Plan(cases, round(drawn), round(drawn * share), gain, cost, everyone, power, level, share, variance)


def _held_out_gain(agent: Agent, data: Dataset) -> float:
    if (gain := estimate_value(agent, data, common=False).versus_behavior.value) <= 0:
        raise ValueError(f"the held-out gain is {gain:.3g}, so no pilot is likely to show it: state the gain to detect")
    return gain


def _unexplained(data: Dataset, weight: Array) -> Array:
    """For each action, the mean squared leave-one-out error of a ridge regression of its reward."""
    columns = np.hstack([data.observation, data.z])
    columns = Scaling.fit(columns, KNEE)(columns)
    columns = columns[:, np.argsort(-np.abs((data.reward - data.reward.mean()) @ columns))[:MAX_COLUMNS]]
    X = np.hstack([columns, dummies(data.action, data.n_actions), dummies(data.recommendation, data.n_actions)])
    ridge = RidgeCV(alphas=np.geomspace(0.1, 1e4, 6), store_cv_results=True).fit(X, data.reward)
    squares = ridge.cv_results_[:, ridge.cv_results_.mean(axis=0).argmin()]
    totals, counts = (np.bincount(data.action, x, data.n_actions) for x in (weight * squares, weight))
    return (totals + np.average(squares, weights=weight)) / (counts + 1)
