"""Whether the worlds of a log can be believed about one gain. See "The world model" in docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.models.world.memory import Arrow
from agents.models.world.predictions import Misprediction
from agents.models.world.scores import Opinions, WorldScores

CONTRADICTS = 3.0  # Standard errors between the two opinions.
PROVES = 2.0  # Standard errors by which the bridge alone shows a gain.
MATTERS = 0.5  # The share of a gain from which an error in it could change a decision.
NEGLIGIBLE = 0.02  # Of the returns' spread.
FAR = 0.25  # Of the returns' spread, between the expert's simulated return and the logged one.
GROSS = 0.05  # The share of a variance from which a misprediction could mislead the bridge too.
GROSS_REACH = 2.0  # How much further such a one may move a gain, since a plan seeks out its errors.
#: A plan's errors flatter it in its own world as much as they cost it in another, and twice the log halves that cost.
REGAINED = 0.25
LEAST_HEED = 0.1  # The bridge's weight beside a world that predicts well.
#: The same where W has an offset. The earlier W, which is what a world has over the bridge, then says little of U.
LEAST_HEED_WITH_OFFSET = 0.4


@dataclass(frozen=True)
class Vetting:
    """The two opinions of a gain, each the mean over the folds.

    Attributes:
        disagreement: the spread of the folds' simulated gains.
        spread: of the logged returns.
        worst: the largest misprediction.
        far_return: says so, if no world gives the expert the return that the log shows.
        optimism: how much more a plan gains in the world where it was made.
        has_offset: whether either world has found that W reads high or low throughout.
    """

    simulated: float
    corrected: float
    error: float
    disagreement: float
    spread: float
    worst: Misprediction
    far_return: str | None
    optimism: float = 0.0
    has_offset: bool = False

    @classmethod
    def of(cls, scorers: list[WorldScores], gains: list[Opinions]) -> Vetting:
        usual = [each.of_usual() for each in scorers]
        spread = float(np.concatenate([np.add.reduceat(each.log.reward, each.log.starts) for each in scorers]).std())
        reach = FAR * spread + NEGLIGIBLE * scorers[0].unit
        is_far = all(abs(each.corrected - each.simulated) > CONTRADICTS * each.error + reach for each in usual)
        by_target = zip(*(each.second.mispredictions for each in scorers), strict=True)
        return cls(
            simulated=float(np.mean([each.simulated for each in gains])),
            corrected=float(np.mean([each.corrected for each in gains])),
            error=float(np.linalg.norm([each.error for each in gains]) / len(gains)),
            disagreement=float(np.std([each.simulated for each in gains])),
            spread=spread,
            has_offset=any(each.simulation.prepared.constants.arrows[Arrow.EARLIER_W_TO_W] for each in scorers),
            worst=max(map(Misprediction.pooled, by_target), key=lambda each: (each.is_clear, each.excess)),
            far_return=f"the expert earns {usual[0].simulated:.4g} in it, and {usual[0].corrected:.4g} in the log"
            if is_far
            else None,
        )

    def _matters(self, error: float) -> bool:
        return error > max(MATTERS * abs(self.simulated), NEGLIGIBLE * self.spread)

    @property
    def _contradiction(self) -> str | None:
        gap = abs(self.corrected - self.simulated)
        if gap <= CONTRADICTS * self.error or not self._matters(gap):
            return None
        return f"the policy gains {self.simulated:.3g} in it, and {self.corrected:.3g} by the proxies alone"

    @property
    def _mispredicted_gain(self) -> float:
        """The gain's error is one more error of prediction, so it is taken to pass its noise as those do."""
        return self.error * float(np.sqrt(self.worst.excess))

    @property
    def _misprediction(self) -> str | None:
        worst = self.worst
        if not (worst.is_clear and self._matters(self._mispredicted_gain)):
            return None
        return f"it mispredicts {worst.what} in held-out episodes, by enough to undo the gain"

    @property
    def _gross_fault(self) -> str | None:
        """The bridge takes its terms and a policy's visits from the world, so it cannot check one this wrong."""
        worst = self.worst
        is_gross = worst.is_clear and worst.share > GROSS and self._matters(GROSS_REACH * self._mispredicted_gain)
        return self.far_return or (f"it grossly mispredicts {worst.what} in held-out episodes" if is_gross else None)

    @property
    def against_verdict(self) -> str | None:
        """The bridge's interval outlasts a world that is somewhat wrong."""
        return self._gross_fault or self._contradiction

    @property
    def against_plan(self) -> str | None:
        """A lesser fault does not count against a gain that is shown in spite of it."""
        is_proved = self.corrected > max(PROVES * self.error, MATTERS * self.simulated)
        contradiction = None if is_proved else self._contradiction
        return self._gross_fault or contradiction or (None if self.shows_gain() else self._misprediction)

    def shows_gain(self, knows_more: bool = True) -> bool:
        """The world's opinion counts as far as it predicts well and its refits agree.

        Unless it ``knows_more`` than the bridge, it does not count at all.
        """
        excess = self.worst.excess
        least = LEAST_HEED_WITH_OFFSET if self.has_offset else LEAST_HEED
        heed = max(excess / (1 + excess), least) if knows_more else 1.0
        margin = heed * PROVES * self.error
        heed = max(heed, self.disagreement**2 / (self.disagreement**2 + self.error**2 or 1))
        return (1 - heed) * (self.simulated + REGAINED * self.optimism) + heed * self.corrected > margin
