"""A candidate, and what it proposes: each action's gain over the advice, and how much of that it vouches for.

See "Candidates" in docs/method.md.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, ClassVar, NamedTuple

import numpy as np

from agents.core.cases import Cases
from agents.models.evidence import Evidence
from confounded_envs.support import Array, one_hot

#: For a candidate that itself falls back on the expert wherever the log is thin. It stands unless it is shown to lose.
UNLESS_REFUTED = -2.0
#: For one that can stray from the log. It must be ahead by this many standard errors.
ON_EVIDENCE = 1.5
#: For one that is pessimistic off the log, but can be misled by a wrong model.
AHEAD = 0.5
USERS_OWN = "your regressor"
NUMERIC = attrgetter("numeric")
FINITE = attrgetter("finite")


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
    def describe(self) -> dict[str, Any]:
        """For ``explain``: its ``"model"`` in words, and what else it chose from the data."""

    def inflated(self, factor: float) -> Proposal:
        """With its variances multiplied, if it has any."""
        return self


@dataclass(frozen=True, eq=False)
class Candidate:
    """``lead`` is by how many standard errors it must beat the best so far, on held-out episodes.

    ``needs_strength`` says that it rests on the way's first stage, and so may not override where that is weak.
    One that ``applies`` enters unless there is an ``objection``. Once it has won, it is refitted whatever that says.
    ``view`` gives the evidence in the encoding that it reads. One that only ``imitates`` the expert comes first.
    One that is ``near_log`` reads no reward, so it assumes nothing of U.
    """

    name: str
    propose: Callable[[Evidence], Proposal]
    lead: float = ON_EVIDENCE
    applies: Callable[[Evidence], bool] = lambda evidence: True
    view: Callable[[Evidence], Evidence] = lambda evidence: evidence
    imitates: bool = False
    near_log: bool = False
    is_users: bool = False
    needs_strength: bool = True
    objection: Callable[[Evidence], str | None] = lambda evidence: None
