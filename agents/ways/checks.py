"""Tests of those of a way's assumptions that the data can refute.

Passing one proves nothing. Failing one withdraws the verdict and, where it ``bars``, every override that rests on the
way. Each test takes a group, or else an episode, as one draw, and allows for unequal noise.

See "Checks" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from agents.core.folds import clusters
from agents.core.inputs import dummies
from agents.models.strength import controls_for, features_of
from agents.regression.cells import cell_sums, is_discrete
from agents.regression.ridge import column_space, residuals_after
from agents.regression.sample import sample_of, subsample
from confounded_envs import Dataset
from confounded_envs.support import Array, cell_index, one_hot

LEVEL = 0.01  # A false alarm costs a sound analysis its verdict, and one fit makes several tests.
STRICT_LEVEL = 0.001  # For a test that is made in nearly every fit of its way.
TESTED_ROWS = 20_000
LEAST_ROWS = 100  # The tests are asymptotic.
DRAWS_PER_EQUATION = 5  # With fewer, the moments' covariance is too noisy to invert.
LEAST_CELL = 30  # The usual rule for a mean's normal approximation.


@dataclass(frozen=True)
class Check:
    """``claim`` is what was tested, and ``failure`` says what it means that the data refute it."""

    name: str
    claim: str
    p_value: float
    failure: str
    level: float = LEVEL
    bars: bool = True

    @property
    def failed(self) -> bool:
        return self.p_value < self.level

    @property
    def message(self) -> str:
        return f"{self.failure} (p {'< 0.001' if self.p_value < 0.001 else f'= {self.p_value:.2g}'})."


def run_checks(method: str, data: Dataset) -> list[Check]:
    """Those that these data allow."""
    tests = {
        "randomized": [_propensities],
        "doubly_robust": [_spare_z, _spare_w, _coarse_proxies],
        "latent": [_spare_z],
        "instrument": [_spare_instruments, _even_pull],
        "mediator": [_clean_mediator],
    }
    found = [] if data.probability is not None else [test(data) for test in tests.get(method, ())]
    return [check for check in found if check]


def hansen(y: Array, endogenous: Array, instruments: Array, cluster: Array) -> tuple[float, int]:
    """Hansen's J and its degrees of freedom, by iterated GMM. The controls are already taken out of every column."""
    scale = np.sqrt(len(y))
    endogenous, instruments = column_space(endogenous, scale), column_space(instruments, scale)
    spare, cluster = instruments.shape[1] - endogenous.shape[1], np.unique(cluster, return_inverse=True)[1]
    if spare < 1 or cluster.max() < DRAWS_PER_EQUATION * instruments.shape[1] or y.std() < 1e-9:
        return 0.0, 0
    cross, moment, weighting = instruments.T @ endogenous, instruments.T @ y, np.eye(instruments.shape[1])
    for _ in range(5):
        slopes = np.linalg.lstsq(cross.T @ weighting @ cross, cross.T @ weighting @ moment, rcond=1e-12)[0]
        totals = cell_sums(cluster, instruments * (y - endogenous @ slopes)[:, None], cluster.max() + 1)
        weighting = np.linalg.pinv(totals.T @ totals)
    return float(totals.sum(axis=0) @ weighting @ totals.sum(axis=0)), spare


def _equations(data: Dataset, rows: Array, given: Array, y: Array, endogenous: Array, instruments: Array) -> Array:
    """J and its freedom on these rows, given flexible functions of ``given``."""
    if len(rows) < LEAST_ROWS:
        return np.zeros(2)
    columns, root = np.column_stack([y, endogenous, instruments]), np.sqrt(sample_of(data, rows).weight)[:, None]
    columns = (columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-300)
    left = residuals_after(controls_for(given, columns) * root, columns * root)[0]
    y, endogenous, instruments = np.hsplit(left, [1, 1 + endogenous.shape[1]])
    return np.array(hansen(y[:, 0], endogenous, instruments, clusters(data)[data.episode[rows]]))


def _summed(name: str, claim: str, failure: str, parts: list[Array]) -> Check | None:
    statistic, freedom = np.sum([np.zeros(2), *parts], axis=0)
    return Check(name, claim, float(stats.chi2.sf(statistic, freedom)), failure) if freedom else None


def _rows(data: Dataset) -> Array:
    return np.random.default_rng(0).permutation(subsample(data, np.random.default_rng(0), TESTED_ROWS))


def _by_action(data: Dataset) -> list[Array]:
    rows = _rows(data)
    return [own for action in range(data.n_actions) if len(own := rows[data.action[rows] == action]) >= LEAST_ROWS]


def _width(proxy: Array) -> int:
    return int(cell_index(proxy).max()) if is_discrete(proxy) else proxy.shape[1]


def _spare_z(data: Dataset) -> Check | None:
    """With more columns in Z than in W, one bridge must solve them all. A Z of few values spares only curves."""
    if data.z.shape[1] <= data.w.shape[1] or _width(data.z) <= _width(data.w):
        return None
    parts = [
        _equations(data, x, data.observation[x], data.reward[x], features_of(data.w[x]), features_of(data.z[x]))
        for x in _by_action(data)
    ]
    failure = "The columns of Z disagree about the bridge, so one of them bears on the reward or on W, "
    failure += "or W misses part of what is hidden"
    return _summed("refuted proxies", "Every column of Z gives the same bridge", failure, parts)


def _spare_w(data: Dataset) -> Check | None:
    """With more columns in W than in Z, what Z does not reach of W must be unrelated to the action too."""
    if data.w.shape[1] <= data.z.shape[1] or _width(data.w) <= _width(data.z):
        return None
    rows = _rows(data)
    z, w, given = features_of(data.z[rows]), features_of(data.w[rows]), data.observation[rows]
    controls = controls_for(given, np.hstack([z, w]))
    z_left, w_left = (column_space(residuals_after(controls, x - x.mean(axis=0))[0], np.sqrt(len(x))) for x in (z, w))
    reached, spare = np.hsplit(w_left @ np.linalg.svd(z_left.T @ w_left)[2].T, [z_left.shape[1]])
    instruments = np.hstack([z_left, dummies(data.action[rows], data.n_actions)])
    parts = [_equations(data, rows, given, y, reached, instruments) for y in spare.T[:10]]
    failure = "A part of W that Z does not predict goes with the action, so the action affects W, or Z misses part of "
    return _summed("refuted proxies", "The action shows nothing in W that Z misses", f"{failure}what is hidden", parts)


def _coarse_proxies(data: Dataset) -> Check | None:
    """If U has k levels, then given the action the reward's laws in the cells of (Z, W) mix only k laws.

    The laws are compared by k moments of the reward's normal scores. That is the fewest that can show another level,
    and more would spread the test's power thin.
    """
    if data.horizon > 1 or not (is_discrete(data.z) and is_discrete(data.w)) or is_discrete(data.reward[:, None], 3):
        return None
    levels, statistic, freedom = min(_width(data.z), _width(data.w)) + 1, 0.0, 0
    strata = cell_index(data.observation) if is_discrete(data.observation) else np.zeros(len(data), dtype=np.int64)
    for rows in (x[strata[x] == each] for x in _by_action(data) for each in np.unique(strata)):
        if len(rows) < LEAST_ROWS:
            continue
        cell, state = cell_index(np.hstack([data.z[rows], data.w[rows]])), data.observation[rows]
        cells, controls = one_hot(cell, cell.max() + 1), controls_for(state, data.reward[rows, None])
        slopes = np.linalg.lstsq(np.hstack([controls, cells]), data.reward[rows], rcond=1e-8)[0]
        y = data.reward[rows] - controls @ slopes[: controls.shape[1]]
        powers = np.polynomial.hermite_e.hermevander(stats.norm.ppf(stats.rankdata(y.round(9)) / (len(y) + 1)), levels)
        full = cells.sum(axis=0) >= LEAST_CELL
        sides = [column_space(x - x.mean(axis=0), 1.0) for x in (cells[:, full], powers)]
        beyond = np.linalg.svd(sides[0].T @ sides[1], compute_uv=False)[levels - 1 :]
        if len(beyond):
            statistic -= len(rows) * np.log1p(-np.minimum(beyond**2, 1 - 1e-12)).sum()
            freedom += int(np.prod([side.shape[1] - levels + 1 for side in sides]))
    if not freedom:
        return None
    failure = f"The proxies take few values and can stand for only {levels} levels of what is hidden. The rewards show "
    claim, p_value = f"What is hidden has at most {levels} levels", float(stats.chi2.sf(statistic, freedom))
    return Check("coarse proxies", claim, p_value, f"{failure}more, so confounding remains", STRICT_LEVEL, bars=False)


def _spare_instruments(data: Dataset) -> Check | None:
    rows = _rows(data)
    given, taken = np.hstack([data.observation, data.z])[rows], data.action[rows, None] * 1.0
    part = _equations(data, rows, given, data.reward[rows], taken, features_of(data.instrument[rows]))
    failure = (
        "The instruments imply different effects, so one bears on the reward, or they move different kinds of case"
    )
    return _summed("refuted instrument", "Every instrument gives the same effect", failure, [part])


def _even_pull(data: Dataset) -> Check | None:
    """The chance of action 1 is ``g(U) + shift(V)``, so g has only the room that the extreme shifts leave it.

    With p the chance of an action at a low and a high shift, ``E[R; A = a] = p mu + kappa`` gives kappa, the covariance
    of its reward with g. That is at most ``sd(R) sqrt(p_low (1 - p_high))``, and so 0 for a one-sided instrument.
    """
    rows = _rows(data)
    if len(rows) < LEAST_ROWS:
        return None
    given, taken, reward = np.hstack([data.observation, data.z])[rows], data.action[rows], data.reward[rows].copy()
    instrument, controls = features_of(data.instrument[rows]), controls_for(given, reward[:, None])
    shift = instrument @ np.linalg.lstsq(residuals_after(controls, instrument)[0], taken, rcond=1e-8)[0]
    middle = np.quantile(shift, [0.3, 0.7]) if len(np.unique(shift.round(9))) > 2 else [shift.min(), shift.max()]
    sides = np.array([shift <= middle[0] + 1e-9, shift >= middle[1] - 1e-9])
    room = np.sqrt(max(taken[sides[0]].mean() * (1 - taken[sides[1]].mean()), 0))
    worst, cluster = 0.0, clusters(data)[rows]
    for own in (taken == 0, taken == 1):
        if own.sum() < 5 * controls.shape[1]:
            continue
        left = np.zeros(len(rows))
        left[own] = residuals_after(controls[own], reward[own, None])[0][:, 0]
        chances, means = (sides @ x / sides.sum(axis=1) for x in (own * 1.0, left))
        if abs(gap := chances[1] - chances[0]) < 0.02:
            continue
        mu = (means[1] - means[0]) / gap
        kappa, parts = means[0] - chances[0] * mu, np.array([chances[1], -chances[0]]) / gap / sides.sum(axis=1)
        error = np.linalg.norm(np.bincount(cluster, parts @ sides * (left - mu * own - kappa)))
        worst = max(worst, (abs(kappa) - 1.5 * room * reward.std()) / (error + 1e-9 * reward.std() + 1e-300))
    failure = (
        "Those who decline the instrument's pull differ from the compliers, so the effect is known only for compliers"
    )
    claim = "The instrument pulls alike, whatever is hidden"
    return Check("refuted instrument", claim, float(min(4 * stats.norm.sf(worst), 1)), failure)


def _clean_mediator(data: Dataset) -> Check | None:
    """W and an instrument come before the action, so given the action they may not predict the mediator."""
    earlier, rows = np.hstack([data.w, data.instrument]), _rows(data)
    if not earlier.size:
        return None
    given = np.hstack([dummies(data.action, data.n_actions), data.observation, data.z])[rows]
    mediator = features_of(data.mediator[rows])
    spread = column_space(mediator - mediator.mean(axis=0), 1.0).T[:5]
    parts = [_equations(data, rows, given, y, mediator[:, :0], features_of(earlier[rows])) for y in spread]
    failure = "Given the action, the mediator still goes with an earlier sign of what is hidden"
    return _summed("refuted mediator", "Nothing hidden bears on the mediator", failure, parts)


def _propensities(data: Dataset) -> Check | None:
    """The mean of ``1{A = a} / propensity`` is at most 1, and that of ``1 / propensity`` is at least 2."""
    if data.propensity is None:
        return None
    rows = np.flatnonzero(data.randomized & (data.propensity > 0) & (data.propensity < 1))
    if len(rows) < 30:
        return None
    inverse, cluster = 1 / data.propensity[rows], clusters(data)[data.episode[rows]]
    excesses = [2 - inverse, *(inverse * (data.action[rows] == action) - 1 for action in range(data.n_actions))]
    # Where the rarer action is missing by chance, the sample's own spread is far too small.
    floors = [max(np.mean(1 / (1 - 1 / inverse) + inverse) - 4, 0), *[0.0] * data.n_actions]
    scores = [
        x.sum() / np.sqrt(max((np.bincount(cluster, x - x.mean()) ** 2).sum(), floor * len(rows)) + 1e-6)
        for x, floor in zip(excesses, floors, strict=True)
    ]
    failure = (
        "The actions do not match the stated propensity. It must be the chance of the action that was drawn, and where "
        "some did not comply, give the draw as the action or as an instrument"
    )
    p_value = float(min(len(scores) * stats.norm.sf(max(scores)), 1))
    return Check("wrong propensity", "The actions match the stated propensity", p_value, failure, STRICT_LEVEL)
