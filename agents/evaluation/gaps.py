"""What a table's gaps add to the error of a one-step gain, and whether the verdict depends on their treatment.

See "Intervals and the verdict" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from agents.core.imputation import completed
from agents.evaluation.intervals import Interval
from agents.evaluation.valuing import REDRAWS, Valuer
from agents.identification.catalogue import Way
from agents.identification.scores import Choices, Fold, Scores
from confounded_envs import Dataset
from confounded_envs.support import Array, quietly, warn

LEAST_COMPLETE = 200  # Fewer complete rows could contradict nothing.


def _gain_on(data: Dataset, kept: Array, valuer: Valuer, policies: Sequence[Choices]) -> Interval:
    """The same models and policies, scored on another form of the ``kept`` rows. One split of the folds suffices."""
    folds = valuer.scores.folds[: round(1 / np.mean([fold.held_out for fold in valuer.scores.folds]))]
    scores = Scores(data, [Fold(x.held_out[kept], x.model, x.model.scorer(data, x.held_out[kept])) for x in folds])

    def part(policy: Choices, advice: Array) -> Array:
        asked = valuer.data.recommendation.copy()
        asked[kept] = advice
        return policy.at(asked)[kept]

    own = [Choices(partial(part, policy), data.recommendation) for policy in policies[: len(folds)]]
    with quietly():
        return Valuer(scores, valuer.draws.level, valuer.costs).gain(own)


def imputation_variance(
    valuer: Valuer, policies: Sequence[Choices], way: Way, raw: Dataset, rng: np.random.Generator
) -> float:
    """By Rubin's rule for an estimate from one draw: twice the variance between draws."""
    everyone = np.ones(len(raw), dtype=bool)
    gains = [_gain_on(way.prepared(completed(raw, rng)), everyone, valuer, policies).value for _ in range(REDRAWS)]
    return 2 * float(np.var(gains, ddof=1))


def complete_rows_doubt(
    valuer: Valuer, policies: Sequence[Choices], way: Way, raw: Dataset, gain: Interval
) -> dict[str, str]:
    """Draws are right if gaps depend on what is recorded, and the complete rows if they depend only on the state."""
    assert raw.blank is not None
    kept = np.asarray(~raw.blank.any(axis=1))
    if gain.low <= 0 <= gain.high or kept.sum() < LEAST_COMPLETE:
        return {}
    try:
        other = _gain_on(way.prepared(raw.select(kept)), kept, valuer, policies)
    except ValueError as error:
        warn(f"the complete rows alone could not be checked: {error}")
        return {}
    denies_gain = gain.low > 0 and other.low <= 0 and other.high < gain.value
    denies_loss = gain.high < 0 and other.high >= 0 and other.low > gain.value
    if denies_gain or denies_loss:
        text = f"The verdict depends on how missing values are treated: the {kept.sum():,} complete rows alone give"
        return {"missing values": f"{text} a gain of {other}."}
    return {}
