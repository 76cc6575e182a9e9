"""Intervals for the mean of some scores that hold after every one of them at once. See "Pilots" in docs/method.md."""

from __future__ import annotations

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from confounded_envs.support import Array

MIXTURE_DRAWS = 25.0  # The boundary is then tightest near 200 draws, and near its best from 50 to 2,000.
#: Bets on a score of unit spread, and their shares of the capital. They stand for that same normal mixture.
BETS = np.array([0.02, 0.05, 0.11, 0.2, 0.33, 0.55])
SHARES = np.diff(2 * stats.norm.cdf(np.array([0, 0.03, 0.075, 0.15, 0.26, 0.42, np.inf]) * MIXTURE_DRAWS**0.5))
MOST_STAKED = 0.9  # Of the capital, on one score.
TESTED_MEANS = 40
COCHRAN = 25.0  # A normal approximation takes so many draws for each unit of squared skewness.
LEAST_VARIANCE = 1e-200
MAX_SKEWNESS = 1e6


def normal_reach(variance: Array, draws: Array, level: float) -> Array:
    """Robbins' normal mixture: how far the mean of so many draws can stray."""
    return np.sqrt(variance * (draws + MIXTURE_DRAWS) * np.log((1 + draws / MIXTURE_DRAWS) / (1 - level) ** 2)) / draws


def running_moments(values: Array, counted: Array) -> tuple[Array, Array, Array]:
    """After each value: the mean, the variance and the skewness of those ``counted`` so far."""
    centre = values[counted.argmax()]
    draws = np.maximum(np.cumsum(counted), 1)
    gaps = np.where(counted, values - centre, 0)
    first, second, third = (np.cumsum(gaps**power) / draws for power in (1, 2, 3))
    variance = np.maximum(second - first**2, LEAST_VARIANCE)
    skewness = (third - 3 * first * second + 2 * first**3) / variance**1.5
    return centre + first, variance, skewness.clip(-MAX_SKEWNESS, MAX_SKEWNESS)


def draws_to_bear(skewness: Array) -> Array:
    """Cochran's rule: the draws from which their mean is near normal."""
    return COCHRAN * skewness**2


def asymptotic_bound(scores: Array, level: float) -> Array:
    """The lower one. Where the scores lean towards rare losses, it is lower by a term of Cornish and Fisher's."""
    draws = np.arange(1, len(scores) + 1)
    mean, variance, skewness = running_moments(scores, draws > 0)
    lean = np.maximum(-skewness, 0)
    reach = normal_reach(variance, draws, level)
    reach = reach + lean * (2 * reach**2 + variance / draws) / (6 * np.sqrt(variance))
    return np.where(draws >= draws_to_bear(lean), mean - reach, -np.inf)


def betting_bound(scores: Array, least: Array, width: float, level: float, tested: Array) -> Array:
    """The lower one, exact for scores that cannot fall below ``least``, which is known before each is drawn.

    For each mean, several bettors stake that the scores are higher. If it is the true one, their capital is a
    martingale, and by Ville's inequality it seldom grows large. That is the diversified betting of Waudby-Smith and
    Ramdas. ``width`` is the outcome's range, and the means in ``tested`` are decided without interpolation.
    """
    draws = np.arange(1, len(scores) + 1)
    squares = np.cumsum(scores**2) - np.cumsum(scores) ** 2 / draws
    spread = np.sqrt((width**2 + np.append(0, squares[:-1])) / draws)
    reaches = spread[-1] / np.sqrt(len(scores)) * np.geomspace(1, 3 * np.sqrt(len(scores)) + 6, TESTED_MEANS)
    means = np.unique([*(scores.mean() - reaches), scores.mean(), *(scores.mean() + reaches[::4]), *tested])
    most = MOST_STAKED / np.maximum(means - least[:, None], 1e-12)
    stakes = np.minimum(BETS[:, None, None] / spread[:, None], most)
    capital = np.cumsum(np.log1p(stakes * (scores[:, None] - means)), axis=1)
    excess = logsumexp(capital, axis=0, b=SHARES[:, None, None]) + np.log((1 - level) / 2)
    refuted = np.cumprod(excess > 0, axis=1).sum(axis=1)
    below, above = (np.clip(refuted + side, 0, len(means) - 1) for side in (-1, 0))
    inside = excess[draws - 1, above]
    outside = excess[draws - 1, below]
    between = outside / np.maximum(outside - inside, 1e-12)
    return np.where(refuted > 0, means[below] + between * (means[above] - means[below]), -np.inf)
