"""Some episodes, their encoding, and whatever has been fitted on them. Each fit is made when it is first needed.

See "Methods" in docs/method.md.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from agents.core.cases import Cases
from agents.core.costs import Costs
from agents.core.folds import assign_folds, next_seed
from agents.encoding.encoding import Encoding, encoded
from agents.identification.catalogue import Way
from confounded_envs import Dataset
from confounded_envs.support import Array

Fit = TypeVar("Fit")


@dataclass(frozen=True)
class Request:
    """The arguments of :class:`SuperAgent`, checked, with what the data allow. ``way`` is ``None`` where O_0 serves."""

    way: Way | None
    reads_advice: bool
    use_z: bool
    costs: Costs
    discount: float = 1.0
    regressor: Any = None
    depth: int | None = None
    budget: float | None = None
    rule_columns: tuple[str, ...] | None = None
    min_leaf: int = 1
    candidates: tuple[Any, ...] = ()

    @property
    def has_limits(self) -> bool:
        return self.depth is not None or self.budget is not None


class Evidence:
    """A log, or a part of one.

    Attributes:
        whole: what it is a part of, or itself. What applies is settled there, and so are features that see no reward.
        other: for one of a pair, the rest of the whole.
        seen_through: the encoding that its observations have been through, if any.
    """

    def __init__(self, data: Dataset, request: Request, seed: int, whole: Evidence | None = None) -> None:
        self.data = data
        self.request = request
        self.seed = seed
        self.whole = whole or self
        self.cases = Cases(data)
        self.sequential: bool = whole.sequential if whole else bool(data.lengths.max() > 1)
        self.other: Evidence | None = None
        self.seen_through: Encoding | None = None
        #: A report's parts fit even their features alone, and their refits are never saved.
        self.for_report: bool = whole.for_report if whole else False
        self._fits: dict[tuple[Any, ...], Any] = {}

    @property
    def rng(self) -> np.random.Generator:
        """A new one for each fit, so that no model depends on which others were asked for."""
        return np.random.default_rng(self.seed)

    def fitted(self, fit: Callable[..., Fit], *settings: Any) -> Fit:
        """``fit(self, *settings)``, worked out once. What it reads of the request must be among the settings."""
        if (key := (fit, *settings)) not in self._fits:
            self._fits[key] = fit(self, *settings)
        return self._fits[key]

    def adopt(self, fit: Callable[[Evidence], Fit], found: Fit) -> None:
        """Take a fit that was made elsewhere, on these episodes."""
        self._fits[(fit,)] = found

    def planned(self, fit: Callable[[Evidence], Fit]) -> Fit:
        """``fit(self)``, worked out once for this request."""
        if (key := (fit, id(self.request))) not in self._fits:
            self._fits[key] = fit(self), self.request
        return self._fits[key][0]

    def asking(self, request: Request) -> Evidence:
        """The same episodes and fits, for another request."""
        twin = copy.copy(self)
        twin.request = request
        twin.whole = twin if self.whole is self else self.whole.asking(request)
        return twin

    def part(self, episodes: Array, seed: int) -> Evidence:
        """Its trees' leaves must hold the same share of its rows as the whole's must of theirs."""
        data = self.data.select(episodes)
        min_leaf = max(self.request.min_leaf * len(data.action) // len(self.data.action), 1)
        return Evidence(data, replace(self.request, min_leaf=min_leaf), seed, self.whole)

    def pair(self, mask: Array, rng: np.random.Generator) -> Pair:
        first = self.part(mask, next_seed(rng))
        second = self.part(~mask, next_seed(rng))
        first.other = second
        second.other = first
        return Pair(mask, first, second)

    @property
    def halves(self) -> Pair:
        """The referee's first pair. A model that needs held-out episodes takes the same, and is fitted only once."""
        return self.fitted(_halves)

    @property
    def encoding(self) -> Encoding:
        return self.whole.fitted(_encoding)

    @property
    def finite_encoding(self) -> Encoding | None:
        return self.whole.fitted(_finite_encoding)

    @property
    def is_finite(self) -> bool:
        """Whether all of the state that matters takes few enough values to be counted."""
        finite = self.finite_encoding
        return finite is not None and len(finite.variables) == len(self.encoding.variables)

    @property
    def numeric(self) -> Evidence:
        """As a smooth model reads it."""
        return self._through(self.encoding)

    @property
    def finite(self) -> Evidence:
        """As counts read it, if they can."""
        return self._through(self.finite_encoding or self.encoding)

    @property
    def checked(self) -> Dataset:
        """As a way's checks read it. For one step they find their own terms, and name the user's columns."""
        return self.numeric.data if self.sequential else self.data

    def _through(self, encoding: Encoding) -> Evidence:
        view = copy.copy(self)
        view.cases = self.cases.once(encoded, encoding)
        assert isinstance(view.cases.source, Dataset)
        view.data = view.cases.source
        view.seen_through = encoding
        view.whole = view if self.whole is self else self.whole._through(encoding)
        view._fits = self._fits.setdefault((id(encoding),), {})
        return view

    @property
    def earned(self) -> Dataset:
        """With the rewards discounted, and net of the actions' costs. Over several steps they come net already."""
        data = self.data
        request = self.request
        reward = data.reward if self.sequential else data.reward - request.costs.action[data.action]
        return data.replace(reward=reward * request.discount**data.t)


@dataclass(frozen=True)
class Pair:
    """Two complementary parts. ``mask`` marks the first one's episodes."""

    mask: Array
    first: Evidence
    second: Evidence


def _halves(evidence: Evidence) -> Pair:
    rng = np.random.default_rng([evidence.seed, 1])
    return evidence.pair(assign_folds(evidence.data, 2, rng) == 0, rng)


def _encoding(evidence: Evidence) -> Encoding:
    """Exact frequencies are no sample, so nothing in them can be tested."""
    return Encoding.fit(evidence.data, screens=evidence.sequential and evidence.data.probability is None)


def _finite_encoding(evidence: Evidence) -> Encoding | None:
    return evidence.encoding.finite_part(evidence.data)
