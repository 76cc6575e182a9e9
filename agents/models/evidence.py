"""Some episodes, their encoding, and whatever has been fitted on them. Each fit is made when it is first needed.

See "The route" in docs/method.md.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeVar, TypeVarTuple

import numpy as np

from agents.core.cases import Cases
from agents.core.folds import assign_folds, next_seed
from agents.encoding.encoding import Encoding, encoded
from agents.encoding.quantities import has_measurement
from agents.identification.catalogue import Way
from agents.models.aim import Aim
from confounded_envs import Dataset
from confounded_envs.support import Array

Fit = TypeVar("Fit")
Settings = TypeVarTuple("Settings")


def once(fit: Callable[[Evidence, *Settings], Fit]) -> Callable[[Evidence, *Settings], Fit]:
    """The evidence keeps the function's answer, for each of its settings."""

    @wraps(fit)
    def kept(evidence: Evidence, *settings: *Settings) -> Fit:
        if (key := (kept, *settings)) not in evidence._fits:
            evidence._fits[key] = fit(evidence, *settings)
        return evidence._fits[key]

    return kept


class Evidence:
    """A log, or a part of one.

    Attributes:
        way: of identification, or ``None`` where O_0 serves.
        whole: what it is a part of, or itself. What applies is settled there, and so are features that see no reward.
        other: for one of a pair, the rest of the whole.
        seen_through: the encoding that its observations have been through, if any.
    """

    def __init__(self, data: Dataset, way: Way | None, seed: int, whole: Evidence | None = None) -> None:
        self.data = data
        self.way = way
        self.seed = seed
        self.whole = whole or self
        self.cases = Cases(data)
        self.sequential: bool = whole.sequential if whole else bool(data.lengths.max() > 1)
        self.other: Evidence | None = None
        self.seen_through: Encoding | None = None
        #: A report's parts fit even their features alone, and their refits are never saved.
        self.for_report: bool = whole.for_report if whole else False
        self._fits: dict[Hashable, Any] = {}

    @property
    def is_sample(self) -> bool:
        """And not exact frequencies."""
        return self.data.probability is None

    @property
    def is_unconfounded(self) -> bool:
        return self.way is not None and self.way.is_unconfounded

    @property
    def has_proxies(self) -> bool:
        """Z and W, with the advice on every row."""
        return bool(self.data.z.size and self.data.w.size and self.data.advised.all())

    @property
    def feature_source(self) -> Evidence:
        """Where features that see no reward are fitted."""
        return self if self.for_report else self.whole

    @property
    def rng(self) -> np.random.Generator:
        """A new one for each fit, so that no model depends on which others were asked for."""
        return np.random.default_rng(self.seed)

    def adopt(self, fit: Callable[[Evidence], Fit], found: Fit) -> None:
        """Take the answer of a ``once`` function that was found elsewhere, on these episodes."""
        self._fits[(fit,)] = found

    def part(self, episodes: Array, seed: int) -> Evidence:
        return Evidence(self.data.select(episodes), self.way, seed, self.whole)

    def pair(self, mask: Array, rng: np.random.Generator) -> Pair:
        first = self.part(mask, next_seed(rng))
        second = self.part(~mask, next_seed(rng))
        first.other = second
        second.other = first
        return Pair(mask, first, second)

    @property
    @once
    def halves(self) -> Pair:
        """The referee's first pair. A model that needs held-out episodes takes the same, and is fitted only once."""
        rng = np.random.default_rng([self.seed, 1])
        return self.pair(assign_folds(self.data, 2, rng) == 0, rng)

    @property
    @once
    def encoding(self) -> Encoding:
        """Exact frequencies are no sample, so nothing in them can be tested."""
        if self.whole is not self:
            return self.whole.encoding
        return Encoding.fit(self.data, screens=self.sequential and self.is_sample)

    @property
    @once
    def numeric_encoding(self) -> Encoding:
        if self.whole is not self:
            return self.whole.numeric_encoding
        return self.encoding.trimmed(len(self.data.action)) if self.sequential else self.encoding

    @property
    @once
    def finite_encoding(self) -> Encoding | None:
        if self.whole is not self:
            return self.whole.finite_encoding
        is_measured = self.sequential and self.is_sample and has_measurement(self.data, self.encoding)
        return self.encoding.finite_part(self.data, counts_numbers=not is_measured)

    @property
    def is_finite(self) -> bool:
        """Whether all of the state that matters takes few enough values to be counted."""
        finite = self.finite_encoding
        return finite is not None and len(finite.variables) == len(self.encoding.variables)

    @property
    def numeric(self) -> Evidence:
        """As a smooth model reads it."""
        return self._through(self.numeric_encoding)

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

    def earned(self, aim: Aim) -> Dataset:
        """With the rewards discounted, and net of the actions' costs."""
        data = self.data
        reward = data.reward if self.sequential else data.reward - aim.costs.action[data.action]
        return data.replace(reward=reward * aim.discount**data.t)


@dataclass(frozen=True)
class Pair:
    """Two complementary parts. ``mask`` marks the first one's episodes."""

    mask: Array
    first: Evidence
    second: Evidence
