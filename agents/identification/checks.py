"""Tests of those of a way's assumptions that the data can refute.

Passing one proves nothing. Failing one withdraws the verdict and, where it ``bars``, every override that rests on the
way. Each test takes a group, or else an episode, as one draw, and allows for unequal noise.

See "Checks" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from agents.core.folds import clusters
from agents.identification.doubt import Doubt
from agents.identification.overlap import Overlap
from agents.regression.cells import cell_sums
from agents.regression.indicators import spelled_out
from agents.regression.residuals import hermite
from agents.regression.ridge import column_space, residuals_after
from agents.regression.sample import TESTED_ROWS, sample_of, subsample
from agents.regression.strength import Strength, controls_for
from confounded_envs import Dataset
from confounded_envs.support import Array

LEVEL = 0.01  # A false alarm costs a sound analysis its verdict, and one fit makes several tests.
STRICT_LEVEL = 0.001  # For a test that is made in nearly every fit of its way.
LEAST_ROWS = 100  # The tests are asymptotic.
CURVED_DIRECTIONS = 2  # As in the bridge.
DRAWS_PER_EQUATION = 5  # With fewer, the moments' covariance is too noisy to invert.
PREDICTABLE = 0.98  # The state then all but fixes the advice, which can tell little of U.


@dataclass(frozen=True)
class Check:
    """``claim`` is what was tested, and ``failure`` says what it means that the data refute it.

    One with no ``p_value`` is refuted by a plain fact, which needs no test.
    """

    name: str
    claim: str
    p_value: float | None
    failure: str
    level: float = LEVEL
    bars: bool = True

    @property
    def failed(self) -> bool:
        return self.p_value is None or self.p_value < self.level

    @property
    def message(self) -> str:
        if self.p_value is None:
            return f"{self.failure}."
        return f"{self.failure} (p {'< 0.001' if self.p_value < 0.001 else f'= {self.p_value:.2g}'})."


class Imbalance(NamedTuple):
    """``size`` is the widest gap between two of the ``means``, in standard deviations. p allows for all features."""

    feature: str
    means: dict[str, float]
    size: float
    p_value: float


class Relevance(NamedTuple):
    """How a report heads a way's strengths: its ``title``, what they ``measure``, and what each is found ``among``."""

    title: str
    measure: str
    among: str = ""


Tests = tuple[Callable[[Dataset], Check | None], ...]
Strengths = dict[Hashable, Strength]


class Scrutiny:
    """What a log can show against one way. Each way has its own, and this one finds nothing.

    Attributes:
        tests: each gives a check, or ``None`` if the data do not allow it.
        weakness: what it means that the first stage is weak.
    """

    tests: Tests = ()
    weakness = ""
    relevance: Relevance | None = None

    def checks(self, data: Dataset) -> list[Check]:
        if data.probability is not None:
            return []
        data = spelled_out(data)
        return [check for test in self.tests if (check := test(data))]

    def strengths(self, data: Dataset) -> Strengths:
        """Of whatever identifies the value."""
        return {}

    def weak_actions(self, data: Dataset) -> Array:
        """The actions whose effects the first stage is too weak to show."""
        return np.zeros(data.n_actions, dtype=bool)

    def doubts(self, data: Dataset, strengths: Strengths, matter: Array) -> list[Doubt]:
        """About the value of a policy, for which these actions ``matter``."""
        return []

    def why_uninformative(self, overlap: Overlap, link: Strength | None) -> str | None:
        """Why the advice may show nothing of U. ``link`` is its association with W, given the state."""
        if overlap.state_accuracy >= PREDICTABLE:
            return f"the state predicts {overlap.state_accuracy:.1%} of it"
        return None

    def balance(self, data: Dataset) -> list[Imbalance]:
        """Of each feature, between arms that should be alike."""
        return []


def hansen(y: Array, endogenous: Array, instruments: Array, cluster: Array) -> tuple[float, int]:
    """Hansen's J and its degrees of freedom, by iterated GMM. The controls are already taken out of every column."""
    scale = np.sqrt(len(y))
    endogenous = column_space(endogenous, scale)
    instruments = column_space(instruments, scale)
    spare = instruments.shape[1] - endogenous.shape[1]
    cluster = np.unique(cluster, return_inverse=True)[1]
    if spare < 1 or cluster.max() < DRAWS_PER_EQUATION * instruments.shape[1] or y.std() < 1e-9:
        return 0.0, 0
    cross = instruments.T @ endogenous
    moment = instruments.T @ y
    weighting = np.eye(instruments.shape[1])
    for _ in range(5):
        slopes = np.linalg.lstsq(cross.T @ weighting @ cross, cross.T @ weighting @ moment, rcond=1e-12)[0]
        totals = cell_sums(cluster, instruments * (y - endogenous @ slopes)[:, None], cluster.max() + 1)
        weighting = np.linalg.pinv(totals.T @ totals)
    return float(totals.sum(axis=0) @ weighting @ totals.sum(axis=0)), spare


def equations(
    data: Dataset, rows: Array, given: Array, y: Array, endogenous: Array, instruments: Array, curved: bool = False
) -> Array:
    """J and its freedom on these rows, given flexible functions of ``given``.

    If they are ``curved``, y may be any smooth function of the endogenous columns, which may vary with what is given.
    """
    if len(rows) < LEAST_ROWS:
        return np.zeros(2)
    columns = np.column_stack([y, endogenous, instruments])
    root = np.sqrt(sample_of(data, rows).weight)[:, None]
    columns = (columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-300)
    controls = controls_for(given, columns) * root
    left = residuals_after(controls, columns * root)[0]
    y, endogenous, instruments = np.hsplit(left, [1, 1 + endogenous.shape[1]])
    if curved:
        level = columns[:, 0] - (y / root)[:, 0]
        added = (residuals_after(controls, x * root)[0] for x in _curves(endogenous / root, instruments / root, level))
        endogenous, instruments = map(np.hstack, zip((endogenous, instruments), added, strict=True))
    return np.array(hansen(y[:, 0], endogenous, instruments, clusters(data)[data.episode[rows]]))


def _curves(endogenous: Array, instruments: Array, level: Array) -> list[Array]:
    """For each side, powers of the directions that the two share most, and their products with y's expected level."""
    sides = [column_space(x, np.sqrt(len(x))) * np.sqrt(len(x)) for x in (endogenous, instruments)]
    first, _, second = np.linalg.svd(sides[0].T @ sides[1], full_matrices=False)
    level = ((level - level.mean()) / (level.std() + 1e-9)).clip(-3, 3)
    found = []
    for shared in (sides[0] @ first[:, :CURVED_DIRECTIONS], sides[1] @ second.T[:, :CURVED_DIRECTIONS]):
        powers = [hermite(direction, 3).T for direction in shared.T]
        found.append(np.hstack([shared * level[:, None], *powers, shared[:, :1] * shared[:, 1:]]))
    return found


def summed(name: str, claim: str, failure: str, parts: list[Array]) -> Check | None:
    statistic, freedom = np.sum([np.zeros(2), *parts], axis=0)
    return Check(name, claim, float(stats.chi2.sf(statistic, freedom)), failure) if freedom else None


def tested_rows(data: Dataset) -> Array:
    return np.random.default_rng(0).permutation(subsample(data, np.random.default_rng(0), TESTED_ROWS))
