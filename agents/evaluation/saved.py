"""A verdict comes from refits, so that no row scores a policy learned from it. But it must be the saved policy's.

See "Intervals and the verdict" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from agents.evaluation.intervals import Interval
from agents.evaluation.uncertainty import Scored
from agents.evaluation.valuing import Valuer
from agents.identification.doubt import Doubt, Severity
from agents.identification.scores import Choices
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot

UNLIKE = 0.5  # The share of their overrides from which refits do not stand for the saved policy.


def unshared(refits: Array, saved: Array, data: Dataset) -> float:
    """The share of the refits' overrides that the saved policy does not make. Both are (rows, actions) chances."""
    overrides = (1 - one_hot(data.recommendation, data.n_actions)) * data.advised[:, None]
    return float((np.maximum(refits - saved, 0) * overrides).sum() / max((refits * overrides).sum(), 1e-9))


def unlike_refits(refits: Array, saved: Array, data: Dataset, gain: Interval) -> list[Doubt]:
    share = unshared(refits, saved, data)
    if share <= UNLIKE or gain.low <= 0:
        return []
    text = (
        f"The gain is that of refits on part of the log, and the saved policy makes only {1 - share:.0%} of their "
        "overrides. Value it on other episodes."
    )
    return [Doubt("unlike refits", text)]


@dataclass(frozen=True)
class Likeness:
    """The saved policy on its own rows, where its ``gain`` is if anything too high.

    ``apart`` is the variance of its gain over its refits, and ``unshared`` is as above.
    """

    choices: Choices
    scored: Scored
    gain: Interval
    apart: float
    unshared: float

    @classmethod
    def of(cls, saved: Choices, refits: list[Choices], scored: Scored, valuer: Valuer) -> Likeness:
        own = valuer.scored(saved)
        chosen = valuer.held_out([each.logged for each in refits])
        apart = valuer.draws.variance(own.lower - scored.lower)
        gain = valuer.uncertainty.gain(own.less(valuer.following))
        return cls(saved, own, gain, apart, unshared(chosen, saved.logged, valuer.data))

    def replaces(self, refits_gain: float) -> bool:
        """Whether it does so much less than its refits that its own score is the safer one."""
        is_idle = not self.gain.stderr
        return is_idle or (self.unshared > UNLIKE and self.gain.value <= refits_gain)

    def widened(self, scored: Scored) -> Scored:
        """Refits that agree with each other may still differ from it."""
        return replace(scored, extra_variance=max(scored.extra_variance, self.apart))

    def doubts(self, reported: Interval) -> list[Doubt]:
        """Why a policy can look clearly good on its own rows, and still get no verdict."""
        if not reported.low <= 0 < self.gain.low:
            return []
        text = (
            f"On the rows that chose it, the policy gains {self.gain}, which flatters it. Refits on part of the rows "
            "do not always choose alike, and the estimate is theirs. New cases would settle it."
        )
        return [Doubt("chosen on these rows", text, Severity.NOTE)]
