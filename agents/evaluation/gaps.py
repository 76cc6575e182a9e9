"""What a table's gaps add to the error of a gain, and whether the verdict depends on their treatment."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from agents.core.errors import NotApplicable
from agents.core.imputation import completed
from agents.evaluation.intervals import Interval, Scored
from agents.evaluation.valuing import Valuer
from agents.identification.doubt import Doubt
from agents.identification.scores import Choices, Fold, Scores
from agents.identification.way import Way
from confounded_envs import Dataset
from confounded_envs.support import Array, quietly, warn

REDRAWS = 6  # Of the gaps. Each costs a scoring of the whole table.
LEAST_COMPLETE = 200  # Fewer complete rows could contradict nothing.


def _gain_on(data: Dataset, kept: Array, valuer: Valuer, policies: Sequence[Choices]) -> Interval:
    """The same models and policies, scored on another form of the ``kept`` rows. One split of the folds suffices."""
    folds = valuer.scores.folds[: valuer.scores.per_split]
    scores = Scores(data, [Fold(x.held_out[kept], x.model, x.model.scorer(data, x.held_out[kept])) for x in folds])

    def part(policy: Choices, advice: Array) -> Array:
        asked = valuer.data.recommendation.copy()
        asked[kept] = advice
        return policy.at(asked)[kept]

    own = [Choices(partial(part, policy), data.recommendation) for policy in policies[: len(folds)]]
    with quietly():
        return Valuer.of(scores, valuer.draws.level, valuer.costs).gain(own)


def with_imputation(
    valuer: Valuer, policies: Sequence[Choices], gains: Scored, way: Way, raw: Dataset, rng: np.random.Generator
) -> Valuer:
    """By Rubin's rules for an estimate from one draw: twice the variance between draws, and its degrees of freedom."""
    everyone = np.ones(len(raw), dtype=bool)
    redrawn = [_gain_on(way.prepared(completed(raw, rng)), everyone, valuer, policies).value for _ in range(REDRAWS)]
    share = 2 * float(np.var(redrawn, ddof=1)) / (valuer.draws.variance(gains.lower) + 1e-300)
    freedom = (REDRAWS - 1) * (1 + 1 / share) ** 2 if share else np.inf
    return replace(valuer, draws=replace(valuer.draws, imputed_share=share, imputed_freedom=freedom))


def complete_rows_doubts(
    valuer: Valuer, policies: Sequence[Choices], gains: Scored, way: Way, raw: Dataset
) -> list[Doubt]:
    """Draws are right if gaps depend on what is recorded, and the complete rows if they depend only on the state."""
    assert raw.blank is not None
    kept = np.asarray(~raw.blank.any(axis=1))
    gain = valuer.draws.gain(gains)
    if gain.low <= 0 <= gain.high or kept.sum() < LEAST_COMPLETE:
        return []
    try:
        other = _gain_on(way.prepared(raw.select(kept)), kept, valuer, policies)
    except NotApplicable as error:
        warn(f"the complete rows alone could not be checked: {error}")
        return []
    denies_gain = gain.low > 0 and other.low <= 0 and other.high < gain.value
    denies_loss = gain.high < 0 and other.high >= 0 and other.low > gain.value
    if denies_gain or denies_loss:
        text = f"The verdict depends on how missing values are treated: the {kept.sum():,} complete rows alone give"
        return [Doubt("missing values", f"{text} a gain of {other}.")]
    return []
