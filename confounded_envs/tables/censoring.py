"""From censored times to rewards: each row's doubly robust estimate of its time survived, up to a limit.

With S and G the chances of surviving and of staying under observation, given the row's columns and its action, and
with dM the row's event less its hazard while it is at risk,

    S*(t) = S(t) (1 - sum over u <= t of dM(u) / (S(u) G(u-))).

That is weighting by the inverse chance of staying, plus a correction that makes the mean right if either model is. It
also makes the models' own error second order, so an interval from these rewards counts it. With no censoring S* is
just whether the row survived, and with no columns its mean is the Kaplan-Meier curve. Both models are proportional
hazards, fitted apart for each action, and for the rows that were drawn.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize

from confounded_envs.data.schema import Label
from confounded_envs.support import Array

GRID = 400  # Distinct times. With more, they are rounded to this many even steps.
CURVE_POINTS = 5
LEAST_STAYING = 0.02
EVENTS_PER_COLUMN = 10
RIDGE = 4.0
ROWS_AT_ONCE = 5000
RARELY_FOLLOWED = 0.05  # A chance of staying under observation.
UNFOLLOWED_OF_ALL = 0.1  # The share of such cases that is too many.
UNFOLLOWED_OF_ARM = 0.5
LEAST_ARM = 20


class Followed(NamedTuple):
    """``X`` is all else that is recorded of each case, the advice among it."""

    time: Array
    event: Array
    X: Array
    action: Array
    randomized: Array
    weight: Array | None = None

    def arms(self) -> list[Array]:
        """The rows of each action, with those that were drawn apart: the expert's choice goes with what is hidden."""
        arm = 2 * self.action + self.randomized
        return [np.flatnonzero(arm == each) for each in np.unique(arm)]


def censored_rewards(cases: Followed, until: float, labels: tuple[Label, ...]) -> tuple[Array, Array]:
    """The first two of :func:`restricted_times`, unless too many cases are hardly ever followed for so long."""
    reward, survival, staying = restricted_times(cases, until)
    rare = staying < RARELY_FOLLOWED
    parts = {"of all the cases": (np.arange(len(rare)), UNFOLLOWED_OF_ALL)}
    for rows in (each for each in cases.arms() if len(each) >= LEAST_ARM):
        kind = f"of the {'randomised ' * bool(cases.randomized[rows[0]])}cases under {labels[cases.action[rows[0]]]!r}"
        parts[kind] = rows, UNFOLLOWED_OF_ARM
    for kind, (rows, most) in parts.items():
        if (share := rare[rows].mean()) > most:
            raise ValueError(
                f"{share:.0%} {kind} are of a kind that is hardly ever still observed at {until:g}, so their survival "
                "up to then is not known: lower until, or leave such cases out"
            )
    return reward, survival


def restricted_times(cases: Followed, until: float) -> tuple[Array, Array, Array]:
    """Each row's time up to ``until``, its survival at even points, and its chance of staying observed so long."""
    time, event, X = cases[:3]
    weight = np.ones(len(time)) if cases.weight is None else cases.weight / cases.weight.mean()
    event = event & (time <= until)
    time = np.minimum(time, until)
    grid = np.unique(np.append(time, until))
    grid = grid if len(grid) <= GRID else np.linspace(0, until, GRID + 1)
    place = np.searchsorted((grid[1:] + grid[:-1]) / 2, time)
    lost = ~event & (time < until)
    points = np.searchsorted(grid, until * np.arange(1, CURVE_POINTS + 1) / CURVE_POINTS * (1 + 1e-12), "right") - 1
    totals, staying = np.empty((2, len(time)))
    curves = np.empty((len(time), CURVE_POINTS))
    for own in cases.arms():
        dying = _hazards(X[own], place[own], event[own], np.zeros(len(own), dtype=bool), weight[own], len(grid))
        leaving = _hazards(X[own], place[own], lost[own], event[own], weight[own], len(grid))
        for part in np.array_split(np.arange(len(own)), len(own) // ROWS_AT_ONCE + 1):
            hazards = [np.minimum(risk[part, None] * baseline, 1 - 1e-6) for baseline, risk in (dying, leaving)]
            survival = _pseudo_survival(place[own[part]], event[own[part]], *hazards)
            staying[own[part]] = np.prod(1 - hazards[1][:, :-1], axis=1)
            totals[own[part]] = grid[0] + survival[:, :-1] @ np.diff(grid)
            curves[own[part]] = np.where(points < 0, 1, survival[:, points])
    return totals + np.where(event, time - grid[place], 0), curves, staying


def _pseudo_survival(place: Array, event: Array, dying: Array, leaving: Array) -> Array:
    """(rows, times). At a tie, the event comes before the censoring."""
    steps = np.arange(dying.shape[1])
    survival = np.cumprod(1 - dying, axis=1) + 1e-200
    staying = np.maximum(np.cumprod(1 - leaving, axis=1) / (1 - leaving), LEAST_STAYING)
    surprise = (steps == place[:, None]) * event[:, None] - (steps <= place[:, None]) * dying
    return survival * (1 - np.cumsum(surprise / survival / staying, axis=1))


def _hazards(
    X: Array, place: Array, happens: Array, gone_first: Array, weight: Array, size: int
) -> tuple[Array, Array]:
    """Breslow's baseline at each time, and each row's relative risk from a ridge Cox model of the likeliest columns."""
    columns = int(happens.sum()) // EVENTS_PER_COLUMN
    happens = happens * weight
    counts = np.bincount(place, happens, size)
    until = place - gone_first
    X = np.clip((X - X.mean(axis=0)) / (X.std(axis=0) + 1e-300), -4, 4)

    def baseline(risk: Array) -> tuple[Array, Array]:
        at_risk = np.cumsum(np.bincount(until + 1, weight * risk, size + 1)[::-1])[::-1][1:] + 1e-300
        hazard = counts / at_risk
        return hazard, happens - weight * risk * np.append(0, np.cumsum(hazard))[until + 1]

    links = np.abs(baseline(np.ones(len(X)))[1] @ X)
    X = X[:, np.argsort(-links, kind="stable")[:columns]]

    def loss(slopes: Array) -> tuple[float, Array]:
        hazard, residuals = baseline(np.exp(np.clip(X @ slopes, -30, 30)))
        log_likelihood = happens @ X @ slopes + counts[counts > 0] @ np.log(hazard[counts > 0])
        return RIDGE * slopes @ slopes / 2 - log_likelihood, RIDGE * slopes - residuals @ X

    slopes = optimize.minimize(loss, np.zeros(X.shape[1]), jac=True, method="L-BFGS-B").x if X.size else np.zeros(0)
    risk = np.exp(np.clip(X @ slopes, -30, 30))
    return baseline(risk)[0], risk
