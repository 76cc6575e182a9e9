"""How large a pilot must be.

A pilot draws only where the policy and the advice differ, in a share d of the cases. With chance s of the policy's
action there, and a gain g over all cases, one case's score has the variance

    d (v_policy / s + v_advice / (1 - s)) + g^2 (1 - d) / d,

where v is the variance of the reward that the recorded columns leave unexplained, among those cases.
See "Pilots" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats
from sklearn.linear_model import RidgeCV

from agents.agent.base import Agent, costs_of
from agents.agent.withholding import refuse_rejected
from agents.core.incumbent import as_read, with_incumbent
from agents.core.inputs import dummies
from agents.pilots.cases import PilotOutcome
from agents.pilots.effects import FIRST_LOOK, LEAST_ARM
from agents.pilots.sequences import MOST_STAKED, draws_to_bear, normal_reach
from agents.regression.sample import sample_of, subsample
from agents.regression.scaling import KNEE, Scaling
from agents.reports.estimate import estimate_value
from confounded_envs import Dataset
from confounded_envs.rollouts.policy import action_probabilities
from confounded_envs.support import Array, check_range, one_hot

LEAST_DRAWN = 60  # Fewer give the analysis too little to fit on, whatever the gain.
MAX_COLUMNS = 200
PATHS = 4000
LOOKS = 5  # That a running pilot is taken to get. More can only raise its power.
RUNNING_NOISE = 1.04  # A running reading also has to learn its forecasts and its variance, from its first cases.
MOST_SQUARED_ERRORS = 400  # An effect of 20 standard errors is shown at any level and power.
UNSEEN_EVENTS = 5.0  # Even if no event occurs, an arm must be large enough to have shown so many.
SURPRISE = 3.0  # Minus the logarithm of the chance that the advice does worse than a plan allows for.
OWN_ROWS = 10  # An arm's own rows count against all those that would be drawn as they do against this many.


class _Aim(NamedTuple):
    """An effect to be shown, the variance of one case's score, and the outcomes of like cases in the log."""

    effect: float
    variance: float
    values: Array
    looks: int


@dataclass(frozen=True)
class PilotPlan:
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
        running: whether it is sized for several readings as it runs, and not for one look at the end.
        guard_cases: for each guard, the cases needed to show it within its margin if the policy does not change it.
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
    running: bool = False
    guard_cases: dict[str, int] = field(default_factory=dict)

    def power_at(self, cases: Array | int) -> Array:
        """The chance that a pilot of that size shows the gain: at its end or, if it is ``running``, at some look."""
        drawn_share = self.drawn / self.cases
        return _power(self.gain, self.variance, np.asarray(cases), drawn_share, self.level, LOOKS * self.running)


def plan_pilot(
    agent: Agent,
    data: Dataset,
    power: float = 0.8,
    *,
    gain: float | None = None,
    share: float = 0.5,
    level: float = 0.95,
    running: bool = False,
) -> PilotPlan:
    """Size a pilot of a fitted one-step agent, from a log of like cases. It is large enough for each guard too.

    Args:
        power: the chance wanted that the pilot's interval lies above 0.
        gain: the true gain to assume, as a mean over all cases. By default the held-out estimate from ``data``.
        share: the chance of the policy's action in a draw.
        level: the confidence level of the pilot's interval.
        running: the pilot will be read as it runs, by :func:`read_pilot`. By default it gets one look, at the end.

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
    if data.lengths.max() > 1:
        raise ValueError("a pilot is planned for one decision")
    refuse_rejected(agent.verdict_)
    agent.check_compatible(data)
    data = with_incumbent(as_read(data))
    rows = subsample(data, np.random.default_rng(0))
    part = data.select(rows[data.advised[rows]])
    weight = sample_of(part, part.starts).weight
    advised = one_hot(part.recommendation, data.n_actions)
    overrides = action_probabilities(agent, part.history(0), data.n_actions) * (1 - advised)
    differs = overrides.sum(axis=1)
    if not (differing := float(np.average(differs, weights=weight))):
        raise ValueError("this policy never overrides the advice in these data, so a pilot would have nothing to draw")
    follows = part.action == part.recommendation
    paid = costs_of(agent, data.schema).given(part.recommendation)
    saved = np.average((advised * paid).sum(axis=1) * differs - (overrides * paid).sum(axis=1), weights=weight)
    worst, best = _extremes(data)
    at_most = differing * (best - worst) + saved
    greatest = differing * _headroom(part.reward, weight * differs * follows, worst, best) + saved
    if greatest <= 0:
        raise ValueError("this policy cannot gain: at the best outcome in the log, its overrides would not pay")
    gain = min(_held_out_gain(agent, data), greatest) if gain is None else gain
    check_range("gain", gain, 1e-100, 1e100)
    if gain > greatest:
        raise ValueError(
            f"this policy differs from the advice in {differing:.1%} of cases, and {data.schema.reward!r} spans "
            f"{best - worst:.3g}, so it can gain at most {at_most:.3g} a case. From the outcomes that the advice "
            f"already has there, it can gain at most {greatest:.3g}, and not {gain:g}: a gain is a mean over all cases"
        )

    def variances(values: Array) -> tuple[float, float]:
        """Of one case's score, from the cases that are drawn and from the others."""
        squares = _unexplained(part, values)
        in_policy, in_advice = (
            _among(squares, weight * differs, weight * x) for x in (takes_policy, differs * follows)
        )
        agreeing = np.average(squares * (1 - differs), weights=weight) / (share * (1 - share))
        return differing * (in_policy / share + in_advice / (1 - share)), float(agreeing)

    def needed(*aims: _Aim) -> int:
        """To show all of them, which are taken to be independent."""

        def shortfall(cases: float) -> float:
            powers = [
                _power(aim.effect, _felt_variance(aim, share), np.array(cases), differing, level, aim.looks)
                for aim in aims
            ]
            return float(np.prod(powers)) - power

        least = max(_least_cases(aim, differing, share) for aim in aims)
        most = 2 * least + max(MOST_SQUARED_ERRORS * aim.variance / aim.effect**2 for aim in aims)
        return int(np.ceil(least if shortfall(least) >= 0 else optimize.brentq(shortfall, least, most, xtol=0.1)))

    takes_policy = overrides[np.arange(len(part)), part.action]
    variance, agreeing = variances(part.reward)
    variance += gain**2 * (1 - differing) / differing * (not running)
    main = _Aim(gain, variance, part.reward[differs > 0], LOOKS * running)
    guards = {}
    for place, guard in enumerate(part.schema.guards):
        assert part.guard is not None
        check_range(f"the margin of {guard.name}, for a plan,", guard.margin, 1e-100, 1e100)
        values = part.guard[:, place]
        # A guard must hold at the very look at which the gain is shown, so other looks do not help it.
        guards[guard.name] = _Aim(guard.margin, variances(values)[0], values[differs > 0], int(running))
    guard_cases = {name: needed(aim) for name, aim in guards.items()}
    cases = needed(main, *guards.values())
    drawn = cases * differing
    everyone = max(needed(main._replace(variance=variance + agreeing)), cases)
    sizes = cases, round(drawn), round(drawn * share)
    variance = _felt_variance(main, share)
    return PilotPlan(*sizes, gain, gain * cases * share, everyone, power, level, share, variance, running, guard_cases)


def _extremes(data: Dataset) -> tuple[float, float]:
    """The worst and the best outcome: those that its kind allows, or else those in the log."""
    if until := data.schema.until:
        return (-until, 0.0) if data.schema.minimize else (0.0, until)
    return PilotOutcome.of(data.reward).bounds or (data.reward.min(), data.reward.max())


def _headroom(values: Array, weight: Array, worst: float, best: float) -> float:
    """How far their mean could rise, if it were as low as chance allows. The slack is like Bernstein's."""
    if not weight.any():
        return best - worst
    count = weight.sum() ** 2 / (weight @ weight)
    mean = np.average(values, weights=weight)
    variance = np.average((values - mean) ** 2, weights=weight)
    slack = np.sqrt(2 * SURPRISE * variance / count) + SURPRISE * (best - worst) / count
    return float(best - max(mean - slack, worst))


def _felt_variance(aim: _Aim, share: float) -> float:
    """With unequal arms one event costs a bet much of its capital. This is the cubic term of that logarithm."""
    if not (aim.looks and PilotOutcome.of(aim.values).bounds):
        return aim.variance
    lopsidedness = abs(1 / share - 1 / (1 - share))
    stake = min(lopsidedness * aim.effect / (aim.variance + 1e-300), MOST_STAKED)
    return aim.variance * (1 + 2 * stake / 3)


def _least_cases(aim: _Aim, differing: float, share: float) -> float:
    """Before which no reading could show it, however large the effect."""
    smaller_arm = min(share, 1 - share)
    least = max(LEAST_DRAWN, 2 * LEAST_ARM / smaller_arm) / differing
    if PilotOutcome.of(aim.values).bounds:
        return max(least, UNSEEN_EVENTS / (smaller_arm * aim.effect))
    if not aim.looks or not np.ptp(aim.values):
        return least
    skewness = stats.skew(aim.values)
    return max(least, float(draws_to_bear(skewness)) / (share if skewness < 0 else 1 - share) / differing)


def _power(effect: float, variance: float, cases: Array, drawn_share: float, level: float, looks: int) -> Array:
    """Of a running interval at so many evenly spaced ``looks`` or, with none, of a plain one at the end."""
    signal = effect * np.sqrt(cases / (variance + 1e-300))
    if not looks:
        return stats.norm.cdf(signal - stats.norm.isf((1 - level) / 2))
    fractions = np.arange(1, looks + 1) / looks
    noise = np.random.default_rng(0).standard_normal((PATHS, looks)).cumsum(axis=1) / np.sqrt(np.arange(1, looks + 1))
    draws = np.maximum(cases[..., None, None] * drawn_share * fractions, 1)
    errors = signal[..., None, None] / RUNNING_NOISE * np.sqrt(fractions) + noise
    is_shown = errors > normal_reach(np.ones(1), draws, level) * np.sqrt(draws)
    return (is_shown & (draws >= FIRST_LOOK)).any(axis=-1).mean(axis=-1)


def _among(squares: Array, drawn: Array, own: Array) -> float:
    """The mean over an arm's ``own`` rows, which a log may hardly have, and so over all those that would be drawn."""
    return float((own @ squares + OWN_ROWS * np.average(squares, weights=drawn)) / (own.sum() + OWN_ROWS))


def _held_out_gain(agent: Agent, data: Dataset) -> float:
    if (gain := estimate_value(agent, data, common=False).versus_behavior.value) <= 0:
        raise ValueError(f"the held-out gain is {gain:.3g}, so no pilot is likely to show it: state the gain to detect")
    return gain


def _unexplained(data: Dataset, values: Array) -> Array:
    """Each row's squared leave-one-out error, in a ridge regression."""
    columns = np.hstack([data.observation, data.z])
    columns = Scaling.fit(columns, KNEE)(columns)
    columns = columns[:, np.argsort(-np.abs((values - values.mean()) @ columns))[:MAX_COLUMNS]]
    X = np.hstack([columns, dummies(data.action, data.n_actions), dummies(data.recommendation, data.n_actions)])
    ridge = RidgeCV(alphas=np.geomspace(0.1, 1e4, 6), store_cv_results=True).fit(X, values)
    return ridge.cv_results_[:, ridge.cv_results_.mean(axis=0).argmin()]
