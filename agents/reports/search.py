"""The paper's direct search: the best of some policies by their estimated values."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import optimize

from agents.reports.estimate import estimate_value
from confounded_envs import Dataset
from confounded_envs.rollouts.policy import PolicyLike
from confounded_envs.support import Array, check_int


@dataclass(frozen=True)
class Search:
    """The result of :func:`search_policies`.

    Attributes:
        policy: the winner.
        value: its estimate. The largest of many estimates is too high: value the winner again on other data.
        choice: its place in the set, or its parameters in the family.
        values: every estimate, in the order tried.
    """

    policy: PolicyLike
    value: float
    choice: int | Array
    values: Array = field(repr=False)


def search_policies(
    policies: Iterable[PolicyLike] | Callable[[Array], PolicyLike],
    data: Dataset,
    *,
    bounds: Sequence[tuple[float, float]] | None = None,
    evaluations: int = 100,
    **options: Any,
) -> Search:
    """Find the policy with the largest :func:`estimate_value`, which gets the ``options``.

    Args:
        policies: a set of policies; or, with ``bounds``, a family: a function from parameters to a policy.
        bounds: the lowest and highest value of each parameter. DIRECT searches that box, and needs no gradient.
        evaluations: about how many members of a family to try.
    """
    tried: list[tuple[PolicyLike, int | Array, float]] = []

    def loss(policy: PolicyLike, choice: int | Array) -> float:
        tried.append((policy, choice, estimate_value(policy, data, **{"common": False, **options}).value))
        return -tried[-1][2]

    if callable(policies):
        if bounds is None:
            raise ValueError("a family of policies needs bounds for its parameters; a set of policies is a list")
        check_int("evaluations", evaluations, 1, 1_000_000)
        family = policies
        optimize.direct(lambda theta: loss(family(theta.copy()), theta.copy()), list(bounds), maxfun=evaluations)
    else:
        for place, policy in enumerate(policies):
            loss(policy, place)
    if not tried:
        raise ValueError("there are no policies to search")
    policy, choice, value = max(tried, key=lambda entry: entry[2])
    return Search(policy, value, choice, np.array([entry[2] for entry in tried]))
