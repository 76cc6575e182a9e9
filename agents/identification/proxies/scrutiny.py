"""What a log can show against its proxies. See "Checks" in docs/method.md."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import stats

from agents.core.inputs import dummies
from agents.core.rare_actions import MIN_ROWS, strays
from agents.identification.checks import (
    LEAST_ROWS,
    STRICT_LEVEL,
    Check,
    Relevance,
    Scrutiny,
    Strengths,
    Tests,
    equations,
    summed,
    tested_rows,
)
from agents.identification.doubt import Doubt
from agents.identification.overlap import Overlap
from agents.identification.proxies.requirements import copied_proxy
from agents.regression.cells import is_discrete
from agents.regression.indicators import spelled_out
from agents.regression.ridge import column_space, residuals_after
from agents.regression.sample import sample_of
from agents.regression.strength import WEAK_F, Strength, controls_for, features_of, proxy_strength
from confounded_envs import Dataset
from confounded_envs.support import Array, cell_index, one_hot

LEAST_CELL = 30  # The usual rule for a mean's normal approximation.
#: Some rows, and for each the proxy, its instruments, and what is given.
Pairing = tuple[Array, Array, Array, Array]


def _by_action(data: Dataset) -> list[Array]:
    rows = tested_rows(data)
    return [own for action in range(data.n_actions) if len(own := rows[data.action[rows] == action]) >= LEAST_ROWS]


def _width(proxy: Array) -> int:
    return int(cell_index(proxy).max()) if is_discrete(proxy) else proxy.shape[1]


def _spare_z(data: Dataset) -> Check | None:
    """With more columns in Z than in W, one bridge must solve them all. A Z of few values spares only curves."""
    if data.z.shape[1] <= data.w.shape[1] or _width(data.z) <= _width(data.w):
        return None
    parts = []
    for rows in _by_action(data):
        sides = features_of(data.w[rows]), features_of(data.z[rows])
        parts.append(equations(data, rows, data.observation[rows], data.reward[rows], *sides, not is_discrete(data.w)))
    failure = "The columns of Z disagree about the bridge, so one of them bears on the reward or on W, "
    failure += "or W misses part of what is hidden"
    return summed("refuted proxies", "Every column of Z gives the same bridge", failure, parts)


def _spare_w(data: Dataset) -> Check | None:
    """With more columns in W than in Z, what Z does not reach of W must be unrelated to the action too."""
    if data.w.shape[1] <= data.z.shape[1] or _width(data.w) <= _width(data.z):
        return None
    if is_discrete(data.w) and not is_discrete(data.z):  # Bins of one measurement are curves in it, and nothing spare.
        return None
    rows = tested_rows(data)
    z = features_of(data.z[rows])
    w = features_of(data.w[rows])
    given = data.observation[rows]
    controls = controls_for(given, np.hstack([z, w]))
    z_left, w_left = (column_space(residuals_after(controls, x - x.mean(axis=0))[0], np.sqrt(len(x))) for x in (z, w))
    reached, spare = np.hsplit(w_left @ np.linalg.svd(z_left.T @ w_left)[2].T, [z_left.shape[1]])
    instruments = np.hstack([z_left, dummies(data.action[rows], data.n_actions)])
    parts = [equations(data, rows, given, y, reached, instruments, not is_discrete(data.w)) for y in spare.T[:10]]
    failure = "A part of W that Z does not predict goes with the action, so the action affects W, or Z misses part of "
    return summed("refuted proxies", "The action shows nothing in W that Z misses", f"{failure}what is hidden", parts)


def _coarse_proxies(data: Dataset) -> Check | None:
    """If U has k levels, then given the action the reward's laws in the cells of (Z, W) mix only k laws.

    The laws are compared by k moments of the reward's normal scores. That is the fewest that can show another level,
    and more would spread the test's power thin.
    """
    are_coarse = is_discrete(data.z) and is_discrete(data.w)
    if data.horizon > 1 or not are_coarse or is_discrete(data.reward[:, None], 3):
        return None
    levels = min(_width(data.z), _width(data.w)) + 1
    statistic = 0.0
    freedom = 0
    strata = cell_index(data.observation) if is_discrete(data.observation) else np.zeros(len(data), dtype=np.int64)
    for rows in (x[strata[x] == each] for x in _by_action(data) for each in np.unique(strata)):
        if len(rows) < LEAST_ROWS:
            continue
        cell = cell_index(np.hstack([data.z[rows], data.w[rows]]))
        state = data.observation[rows]
        cells = one_hot(cell, cell.max() + 1)
        controls = controls_for(state, data.reward[rows, None])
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
    claim = f"What is hidden has at most {levels} levels"
    p_value = float(stats.chi2.sf(statistic, freedom))
    return Check("coarse proxies", claim, p_value, f"{failure}more, so confounding remains", STRICT_LEVEL, bars=False)


def every_step(data: Dataset) -> Pairing:
    if data.z.size and data.w.size and len(data.action) > len(data):
        return np.arange(len(data.action)), data.w, data.z, data.observation
    return first_steps(data)


def first_steps(data: Dataset) -> Pairing:
    if not data.w.size:
        return observation_as_proxy(data)
    rows = data.starts
    repeats_z = data.z.size and np.array_equal(data.o0, data.z[rows])
    instruments = data.z[rows] if repeats_z else np.hstack([data.o0, data.z[rows]])
    return rows, data.w[rows], instruments, data.observation[rows]


def observation_as_proxy(data: Dataset) -> Pairing:
    return data.starts, data.observation[data.starts], data.o0, data.o0[:, :0]


class ProxyScrutiny(Scrutiny):
    """For one bridge that all actions and steps share."""

    tests: Tests = (_spare_z, _spare_w, _coarse_proxies)
    weakness = "weak proxies: they are barely related to each other, so their rank may be too low"
    relevance = Relevance("Proxy strength", "How well one proxy predicts the other", among="action")

    def __init__(self, pairing: Callable[[Dataset], Pairing] = every_step) -> None:
        self.pairing = pairing

    def checks(self, data: Dataset) -> list[Check]:
        """The other tests mean nothing of a proxy that was given twice."""
        if copy := copied_proxy(data):
            return [Check("copied proxy", "Z and W have independent errors", None, copy)]
        return super().checks(data)

    def strengths(self, data: Dataset) -> Strengths:
        """Among the rows of each action."""
        rows, proxy, instruments, given = self.pairing(spelled_out(data))
        found: Strengths = {}
        for action, label in enumerate(data.schema.labels):
            taken = data.action[rows] == action
            weight = None if data.probability is None else data.probability[data.episode[rows[taken]]]
            found[label] = Strength(0.0, 0, proxy.shape[1], int(taken.sum()))
            if taken.sum() >= (MIN_ROWS if weight is None else 1):
                sample = sample_of(data, rows[taken]) if weight is None else None
                found[label] = proxy_strength(proxy[taken], instruments[taken], given[taken], weight, sample)
        return found

    def weak_actions(self, data: Dataset) -> Array:
        """A seldom taken action counts as weak only if its association would still be slight on all the rows.

        Over several steps a good expert leaves little of U to vary within an action, so all rows are pooled.
        """
        if data.probability is not None:
            return super().weak_actions(data)
        data = spelled_out(data)
        count = data.n_actions
        rows = len(data.action)
        sample = sample_of(data, np.arange(rows))
        if data.lengths.max() > 1:
            return np.full(count, proxy_strength(data.w, data.z, data.observation, sample=sample).weak)
        found = list(self.strengths(data).values())
        weak = np.array([each.weak and each.rows >= MIN_ROWS for each in found]) & ~strays(data)
        given = np.hstack([data.observation, dummies(data.action, count)])
        if weak.any() and proxy_strength(data.w, data.z, given, sample=sample).weak:
            return np.ones(count, dtype=bool)
        return weak & np.array([each.f_statistic * rows < WEAK_F * each.rows for each in found])

    def _excuses_weak_actions(self, data: Dataset) -> bool:
        return bool(data.lengths.max() > 1 and not self.weak_actions(data).any())

    def doubts(self, data: Dataset, strengths: Strengths, matter: Array) -> list[Doubt]:
        pairs = zip(strengths.items(), matter, strict=True)
        weak = [repr(label) for (label, each), matters in pairs if each.weak and matters]
        if not weak or self._excuses_weak_actions(data):
            return []
        text = (
            f"The proxies are barely related (F < {WEAK_F:g}) among the rows with action {', '.join(weak)}. The "
            "correction for confounding may then lack the rank that it needs, and the intervals may be far too narrow."
        )
        return [Doubt("weak proxies", text)]

    def why_uninformative(self, overlap: Overlap, link: Strength | None) -> str | None:
        """W reflects all that is hidden, so advice that knows any of it goes with W."""
        unlinked = "its link to W is not clear" if link is not None and link.rank == 0 else None
        return super().why_uninformative(overlap, link) or unlinked


class CountScrutiny(ProxyScrutiny):
    tests: Tests = (_spare_z,)


class LatentScrutiny(ProxyScrutiny):
    """For a model of U itself, which the past and the advice also inform, and which checks its own rank or fit."""

    tests = ()

    def _excuses_weak_actions(self, data: Dataset) -> bool:
        return True


class StepwiseScrutiny(ProxyScrutiny):
    """For a bridge of each action's own."""

    tests = ()

    def _excuses_weak_actions(self, data: Dataset) -> bool:
        return False
