"""The effect of the draw on one outcome, after each case.

A drawn case scores ``(1{policy} / s - 1{advice} / (1 - s)) (R - m)``, where s is its chance of the policy's action,
and m is a regression on the earlier cases alone. See "Pilots" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.pilots.cases import PilotCases, PilotOutcome
from agents.pilots.sequences import asymptotic_bound, betting_bound, draws_to_bear, running_moments
from agents.regression.scaling import KNEE, Scaling
from confounded_envs.support import Array
from confounded_envs.tables.censoring import Followed, restricted_times

#: For an outcome with no known bounds: the drawn cases, those in each arm, and those with other than the usual outcome.
FIRST_LOOK = 30
LEAST_ARM = 10
LEAST_VARIED = 5
LEAST_FOLLOWED = 0.15  # The chance of still being observed at the time that counts.
#: In the outcome's standard deviations: how far missing outcomes may differ between the arms, as far as both lose
#: alike; and from those that are known, as far as one arm loses more.
SHARED_DOUBT = 2.0
EXCESS_DOUBT = 2.5
RIDGE = 5.0  # Rows' worth. It bears on an interval's width, and not on its level.
GROWTH = 1.15  # The regression is refitted whenever the cases have grown by this factor.


@dataclass(frozen=True)
class Effect:
    """Each is a mean over all the cases so far, drawn or not. The bounds are infinite at first.

    ``doubt`` is how much missing outcomes have widened each side, and ``wait`` says why there is no interval yet.
    """

    gain: Array
    low: Array
    high: Array
    doubt: Array
    wait: str | None


def restricted(cases: PilotCases, outcome: PilotOutcome) -> PilotOutcome | None:
    """A censored time as the time survived, by each arm's own curves. ``None`` if too few were followed so long."""
    if outcome.events is None or outcome.until is None:
        return outcome
    values = np.full(len(cases), np.nan)
    known = np.flatnonzero(cases.drawn & ~np.isnan(outcome.values))
    if not len(known):
        return None
    sign = -1 if (outcome.values[known] < 0).any() else 1
    arm = cases.to_policy[known] * 1
    followed = Followed(sign * outcome.values[known], outcome.events[known], cases.inputs[known], arm, arm >= 0)
    survived, _, staying = restricted_times(followed, outcome.until)
    values[known] = sign * survived
    return PilotOutcome(values) if staying.min() >= LEAST_FOLLOWED else None


def no_effect_yet(count: int, wait: str) -> Effect:
    return Effect(np.zeros(count), np.full(count, -np.inf), np.full(count, np.inf), np.zeros(count), wait)


def effect_of(cases: PilotCases, outcome: PilotOutcome, level: float, vanished: float, margin: float = 0.0) -> Effect:
    """A missing outcome scores 0, and widens the interval. So does the share of an arm whose rows have ``vanished``."""
    drawn = np.flatnonzero(cases.drawn)
    values = outcome.values[drawn]
    to_policy = cases.to_policy[drawn]
    share = cases.share[drawn]
    known = ~np.isnan(values)
    if not known.any():
        return no_effect_yet(len(cases), "no drawn case has an outcome yet")
    lever = np.where(to_policy, 1 / share, -1 / (1 - share))
    forecasts = _forecasts(cases.inputs[drawn], values, outcome.bounds)
    scores = lever * np.nan_to_num(values - forecasts)
    wait = None
    if outcome.bounds:
        low, high = _exact(scores, forecasts, share, outcome.bounds, level, margin * len(cases) / len(drawn))
    else:
        low, high, wait = _asymptotic(scores, values, to_policy, level)
    doubt = _doubt(values, lever, outcome.bounds, vanished)
    counts = np.cumsum(cases.drawn)

    def per_case(among_drawn: Array, first: float) -> Array:
        scale = np.maximum(counts, 1) / np.arange(1, len(cases) + 1)
        return np.append(first, among_drawn)[counts] * scale

    gain = np.cumsum(scores) / np.arange(1, len(scores) + 1)
    ends = per_case(low - doubt, -np.inf), per_case(high + doubt, np.inf)
    return Effect(per_case(gain, 0), *ends, per_case(doubt, 0), wait)


def _exact(
    scores: Array, forecasts: Array, share: Array, bounds: tuple[float, float], level: float, margin: float
) -> tuple[Array, Array]:
    below = forecasts - bounds[0]
    above = bounds[1] - forecasts
    width = bounds[1] - bounds[0]
    least = -np.maximum(below / share, above / (1 - share))
    most = np.maximum(above / share, below / (1 - share))
    low = betting_bound(scores, least, width, level, np.array([0, -margin]))
    high = -betting_bound(-scores, -most, width, level, np.zeros(1))
    return np.maximum(low, -width), np.minimum(high, width)


def _asymptotic(scores: Array, values: Array, to_policy: Array, level: float) -> tuple[Array, Array, str | None]:
    known = ~np.isnan(values)
    levels, counts = np.unique(values[known], return_counts=True)
    in_policy, in_advice, varied = (
        np.cumsum(known & x) for x in (to_policy, ~to_policy, values != levels[counts.argmax()])
    )
    is_ready = (in_policy + in_advice >= FIRST_LOOK) & (np.minimum(in_policy, in_advice) >= LEAST_ARM)
    is_ready &= varied >= LEAST_VARIED
    shows_gain = is_ready & _arms_bear(values, to_policy)
    shows_loss = is_ready & _arms_bear(-values, to_policy)
    low = np.where(shows_gain, asymptotic_bound(scores, level), -np.inf)
    high = np.where(shows_loss, -asymptotic_bound(-scores, level), np.inf)
    wait = None
    if not is_ready[-1]:
        wait = f"an interval takes {FIRST_LOOK} drawn cases with varied outcomes, and {LEAST_ARM} in each arm"
    elif not np.isfinite([low[-1], high[-1]]).all():
        wait = "a few extreme outcomes weigh too much for this many cases. A cap would give an exact interval"
    return low, high, wait


def _arms_bear(values: Array, to_policy: Array) -> Array:
    """Whether each arm is large enough for a gain to be believed, after each draw.

    An arm that has not yet met its rare extremes shows neither their mean nor their spread. That flatters the policy if
    they are its own losses, or the advice's wins. Such an arm also understates its skew, so that is taken to be a
    standard error worse than it looks, and no better than the other arm's.
    """
    known = ~np.isnan(values)
    arms = known & to_policy, known & ~to_policy
    policy_size, advice_size = (np.maximum(np.cumsum(own), 1) for own in arms)
    policy_skew, advice_skew = (running_moments(np.nan_to_num(values), own)[2] for own in arms)
    towards_losses = np.minimum(policy_skew - np.sqrt(6 / policy_size), advice_skew).clip(max=0)
    towards_wins = np.maximum(advice_skew + np.sqrt(6 / advice_size), policy_skew).clip(min=0)
    return (policy_size >= draws_to_bear(towards_losses)) & (advice_size >= draws_to_bear(towards_wins))


def _doubt(values: Array, lever: Array, bounds: tuple[float, float] | None, vanished: float) -> Array:
    """From each arm's share of missing outcomes."""
    draws = np.arange(1, len(values) + 1)
    missing = np.isnan(values)
    policy, advice = (np.cumsum(missing * np.maximum(side * lever, 0)) / draws for side in (1, -1))
    spread = np.nanstd(values)
    mean = np.nanmean(values)
    shared = SHARED_DOUBT * spread
    excess = EXCESS_DOUBT * spread
    if bounds:
        width = bounds[1] - bounds[0]
        shared = np.clip(shared, width / 5, width)
        excess = max(bounds[1] - mean, mean - bounds[0])
    return shared * np.minimum(policy, advice) + excess * (np.abs(policy - advice) + vanished)


def _forecasts(inputs: Array, values: Array, bounds: tuple[float, float] | None) -> Array:
    """Each case's outcome from the cases before it. It reads no draw, so it cannot bias a score."""
    known = ~np.isnan(values)
    first = int(known.argmax())
    forecasts = np.full(len(values), np.mean(bounds) if bounds else values[first])
    start = first + 1
    while start < len(values):
        later = slice(start, max(start + 1, int(GROWTH * start)))
        X = inputs[:start][known[:start]]
        y = values[:start][known[:start]]
        scaling = Scaling.fit(X, KNEE)
        centre = scaling(X).mean(axis=0)
        centred = scaling(X) - centre
        slopes = np.linalg.solve(centred.T @ centred + (RIDGE + X.shape[1]) * np.eye(X.shape[1]), centred.T @ y)
        forecasts[later] = y.mean() + (scaling(inputs[later]) - centre) @ slopes
        start = later.stop
    return forecasts.clip(*bounds) if bounds else forecasts
