"""What a candidate proposes: each action's gain over the advice, and how much of that it vouches for.

See "Candidates" in docs/method.md.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from agents.core.cases import Cases
from confounded_envs.support import Array, one_hot


class Override(NamedTuple):
    """For each row, the best action other than the advice."""

    action: Array
    gain: Array
    worth: Array


@dataclass(frozen=True)
class Weighed:
    """Each action's gain over the advice, net of costs; and its ``worth``, which is that less the margins.

    Both are (rows, actions). An action that cannot be judged is worth minus infinity. ``stderr`` is the gain's, where
    the model has one.
    """

    gain: Array
    worth: Array
    stderr: Array | None = None

    @classmethod
    def over(cls, advice: Array, values: Array, cautious: Array) -> Weighed:
        """From each action's value, and that less its margin. An action with no value has minus infinity in both."""
        own = (np.arange(len(advice)), advice)
        known = np.isfinite(cautious)
        lowest = np.where(known, values, np.inf).min(axis=1, keepdims=True)
        values, cautious = (np.where(known, each, np.nan_to_num(lowest, posinf=0)) for each in (values, cautious))
        return cls(values - values[own][:, None], np.where(known, cautious - cautious[own][:, None], -np.inf))

    def without(self, barred: Array) -> Weighed:
        return Weighed(self.gain, np.where(barred, -np.inf, self.worth), self.stderr)

    def alternative(self, advice: Array) -> Override:
        others = np.where(one_hot(advice, self.worth.shape[1]) > 0, -np.inf, self.worth)
        best = np.arange(len(advice)), others.argmax(axis=1)
        return Override(np.where(np.isfinite(others[best]), best[1], advice), self.gain[best], others[best])


class Proposal(ABC):
    """Over several steps, a gain counts the rewards to come if the proposal is followed afterwards."""

    reads_advice: bool
    #: Whether it can act past the horizon of its log.
    any_horizon: ClassVar[bool] = False
    #: Whether its gains are already net of the cost of an override.
    charges_overrides: ClassVar[bool] = False
    #: Whether its gains are in units of the reward, and do not only say which action it prefers.
    has_gains: ClassVar[bool] = True

    @property
    def reads_past(self) -> bool:
        """Whether it reads more of the history than the pooled scores allow for."""
        return False

    def base(self, advice: Array) -> Array:
        """What gains are measured from: the advice or, for a proposal that may not read it, one action."""
        return advice if self.reads_advice else np.zeros_like(advice)

    @abstractmethod
    def weigh(self, cases: Cases) -> Weighed: ...

    @abstractmethod
    def describe(self) -> dict[str, object]:
        """For ``explain``: its ``"model"`` in words, and what else it chose from the data."""

    def inflated(self, factor: float) -> Proposal:
        """With its variances multiplied, if it has any."""
        return self

    def with_caution(self, caution: float) -> Proposal:
        """With a further margin of so many standard errors, if it has any."""
        return self


def spread_of(gains: Array) -> float:
    """The typical size of (rows, actions) gains, of which the start's own is 0."""
    return max(float(np.sqrt((gains**2).sum(axis=1).mean() / max(gains.shape[1] - 1, 1))), 1e-300)
