"""One action for everyone. It needs no refit, but only an allowance for having been chosen among the actions.

See "Intervals and the verdict" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize, special

from agents.core.inputs import Rows
from agents.core.rare_actions import MAX_UNSUPPORTED
from agents.evaluation.intervals import Draws, Scored
from agents.evaluation.valuing import Valuer
from agents.identification.scores import Choices
from agents.identification.support import Support
from agents.identification.way import Way
from agents.regression.cells import cell_sums
from confounded_envs import Dataset
from confounded_envs.support import Array, cell_index

NODES = 64  # Of the quadrature.


def constant_policy(action: int, data: Dataset) -> Choices:
    """A case that does not allow the action keeps its advice."""
    allowed = True if data.allowed is None else data.allowed[:, action]
    return Choices.taking(lambda advice: np.where(allowed, action, advice), data)


def is_constant(policy: Choices, data: Dataset) -> bool:
    """Whether it takes one action wherever that is allowed, and elsewhere keeps the advice."""
    actions = np.flatnonzero(policy.logged.any(axis=0)).tolist()
    return any(np.array_equal(policy.logged, constant_policy(action, data).logged) for action in actions)


def has_few_untailored(data: Dataset) -> bool:
    """Whether a policy that reads only the advice has little more to choose from than the arms."""
    return bool(data.n_actions == 2 or np.ptp(data.recommendation) == 0)


def arm_scores(valuer: Valuer) -> dict[int, Scored]:
    """Of each action whose value for everyone is identified."""
    unknown = ~valuer.scores.possible[valuer.data.recommendation]
    actions = np.flatnonzero(unknown.mean(axis=0) <= MAX_UNSUPPORTED).tolist()
    return {action: valuer.scored(constant_policy(action, valuer.data)) for action in actions}


def gains_over(rival: Scored, arms: dict[int, Scored], draws: Draws) -> dict[int, Scored]:
    """With intervals that hold for all the arms at once, and so for whichever looks best."""
    gains = {action: each.less(rival) for action, each in arms.items()}
    differing = [each.lower for each in gains.values() if each.lower.any()]
    if len(differing) < 2:
        return gains
    covariance = draws.covariance(*differing)
    errors = np.sqrt(np.diag(covariance)) + 1e-150
    count = independent_tests(len(differing), float((covariance / np.outer(errors, errors)).min()), draws.level)
    return {action: replace(each, tests=count) for action, each in gains.items()}


def independent_tests(count: int, correlation: float, level: float) -> float:
    """The divisor for which Bonferroni's bound is Dunnett's, for normal estimates with this correlation.

    A higher correlation only narrows the bound (Slepian), so the least of several is safe.
    """
    if correlation <= 0:
        return count
    tail = (1 - level) / 2
    shared, weights = special.roots_hermitenorm(NODES)
    own_spread = np.sqrt(max(1 - correlation, 1e-3))

    def excess(divisor: float) -> float:
        bound = -special.ndtri(tail / divisor)
        all_below = special.ndtr((bound - np.sqrt(correlation) * shared) / own_spread) ** count
        return float(1 - np.average(all_below, weights=weights) - tail)

    return 1.0 if excess(1) <= 0 else count if excess(count) >= 0 else optimize.brentq(excess, 1, count)


def untailored(policy: Choices, data: Dataset, way: Way) -> Choices:
    """Each action as often as the policy takes it, but at random among cases with the same advice and open actions."""
    closed = Support.fit(data, way).untried(Rows.of(data), data.t)
    cell = cell_index(closed if data.allowed is None else closed | ~data.allowed)

    def chances(advice: Array) -> Array:
        alike = cell_index(np.column_stack([cell, advice]))
        shares: Array = cell_sums(alike, policy.at(advice), alike.max() + 1) / np.bincount(alike)[:, None]
        return shares[alike]

    return Choices(chances, data.recommendation)
