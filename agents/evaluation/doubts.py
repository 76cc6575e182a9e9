"""The reasons, as far as data can show them, not to trust an interval."""

from __future__ import annotations

import numpy as np
from scipy import stats

from agents.core.inputs import Rows
from agents.core.ranges import return_range
from agents.evaluation.intervals import Draws, Interval
from agents.identification.checks import STRICT_LEVEL
from agents.identification.doubt import Doubt, Severity
from agents.identification.support import Support
from agents.regression.cells import is_discrete
from confounded_envs import Dataset
from confounded_envs.support import Array, counted, one_hot
from confounded_envs.tables.follow_up import UNEVEN_ENDINGS, has_uneven_endings

FEW_EPISODES = 0.001  # Of the episodes. With normal scores, so few make about 1% of the variance.
DOMINANT = 0.5  # Of the variance.
UNEVEN_LEVEL = 0.01
LEAST_EFFECTIVE = 100  # Episodes' worth of sampling weights.
LEAST_EVENTS = 10  # The usual rule for a normal approximation to a count.
UNSUPPORTED = 0.02  # Of a policy's overrides.
UNLIKE = 0.5  # The share of their overrides from which refits do not stand for the saved policy.
UNMARKED_DROPOUT = Doubt("unmarked dropout", f"{UNEVEN_ENDINGS[0].upper()}{UNEVEN_ENDINGS[1:]}.")


def ending_doubts(data: Dataset, bridges_cuts: bool) -> list[Doubt]:
    """``bridges_cuts`` says that the estimator stands in for the steps that a cut episode would have had."""
    doubts = []
    is_early = data.lengths < data.lengths.max()
    if (data.truncated & is_early).any() and not bridges_cuts:
        text = "Some episodes were cut short before others, and this method takes them to have ended there."
        doubts.append(Doubt("cut episodes", text))
    elif data.truncated.any() and (not bridges_cuts or (data.truncated & (data.lengths == data.horizon)).any()):
        text = "Some episodes were cut short, so the value covers only the steps that they could last."
        doubts.append(Doubt("cut episodes", text, Severity.PRESSING))
    if data.schema.dropout is None and has_uneven_endings(data.action, data.lengths):
        doubts.append(UNMARKED_DROPOUT)
    return doubts


def held_arm_doubts(data: Dataset) -> list[Doubt]:
    """Visits that were read as one decision no longer show how they ended, but the table's notes do."""
    return [UNMARKED_DROPOUT] if data.lengths.max() == 1 and UNEVEN_ENDINGS in data.notes else []


def lost_outcome_doubts(data: Dataset) -> list[Doubt]:
    """An action that loses more outcomes than the recorded columns explain may lose them for what they are."""
    if data.intake is None or data.intake.evenness >= UNEVEN_LEVEL:
        return []
    lost = np.array(data.intake.no_outcome)
    shares = lost / np.maximum(lost + np.bincount(data.action, minlength=data.n_actions), 1)
    most, least = (f"{shares[a]:.0%} under {data.schema.labels[a]!r}" for a in (shares.argmax(), shares.argmin()))
    if np.ptp(shares) < shares.max() / 3:
        least += ", and each action loses other kinds of case"
    text = (
        f"The outcome is missing for {most}, and for {least}. If those that are missing differ from the rest, that "
        "alone can make a gain."
    )
    return [Doubt("missing outcomes", text)]


def support_doubts(support: Support, data: Dataset, chosen: Array) -> list[Doubt]:
    overrides = chosen * (1 - one_hot(data.recommendation, data.n_actions))
    untried = overrides * (support.untried(Rows.of(data), data.t) & support.anywhere)
    doubts = []
    if untried.sum() > UNSUPPORTED * overrides.sum():
        share = f"{untried.sum() / overrides.sum():.0%} of the policy's overrides"
        text = f"The effect of {share} is only extrapolated: {support.describe(data)}."
        doubts.append(Doubt("no overlap", text))
    if data.allowed is not None and (forbidden := (chosen * ~data.allowed).sum(axis=1).mean()):
        text = f"The policy takes an action that is not allowed in {forbidden:.1%} of the rows."
        doubts.append(Doubt("forbidden action", text))
    return doubts


def information_doubts(data: Dataset, draws: Draws, gains: Array, matter: Array) -> list[Doubt]:
    """Where an interval rests on too few rows, events or episodes for its normal approximation."""
    doubts: list[Doubt] = []
    if draws.exact:
        return doubts
    unit = "case" if data.lengths.max() == 1 else "episode"
    effective = draws.weight.sum() ** 2 / (draws.weight @ draws.weight)
    if effective < min(LEAST_EFFECTIVE, len(data) / 2):
        text = f"A few sampling weights dominate, so the log counts as only {counted(round(effective), unit)}."
        doubts.append(Doubt("spread weights", text))
    returns = np.add.reduceat(data.reward, data.starts)
    if gains.any() and is_discrete(returns[:, None], 2):
        rare = (returns != np.median(returns))[data.episode]
        events = np.array([len(np.unique(data.episode[rare & (data.action == a)])) for a in range(data.n_actions)])
        few = matter & (events < LEAST_EVENTS) & (rare.mean() < 0.1)
        if data.randomized.all() and data.lengths.max() == 1:  # An exact test may show that the arm prevents them.
            shares = np.bincount(data.action, minlength=data.n_actions) / len(data)
            few &= stats.binom.cdf(events, events.sum(), shares) > STRICT_LEVEL
        if few.any():
            label = data.schema.labels[few.argmax()]
            count = events[few.argmax()]
            text = f"The rarer outcome occurs only {counted(count, 'time')} under the action {label!r}."
            doubts.append(Doubt("few events", text))
    squares = np.sort((draws.weight * (gains - draws.mean(gains))) ** 2)[::-1]
    largest = max(int(FEW_EPISODES * len(squares)), 1)
    if squares[:largest].sum() > DOMINANT * squares.sum() > 0:
        text = f"Most of the estimate's variance comes from {counted(largest, unit)}, so its error is uncertain."
        doubts.append(Doubt("few episodes", text))
    return doubts


def range_doubts(data: Dataset, value: Interval, gain: Interval, costs: float) -> list[Doubt]:
    """``costs`` is the most that they can move a value. An estimate may pass a bound by its own error."""
    (least, most) = return_range(data)
    returns = np.add.reduceat(data.reward, data.starts)
    if value.low > most + costs + 1e-9 * abs(most) or value.high < least - costs - 1e-9 * abs(least):
        text = f"The estimate lies outside what the logged rewards allow, {least:.4g} to {most:.4g}"
        return [Doubt("impossible value", f"{text}: the policy leads to where the fit is extrapolated.")]
    if gain.high - gain.low > np.ptp(returns) / 2 + costs > 0:
        text = "The interval spans over half the range of the outcomes, so the data say little."
        return [Doubt("wide interval", text)]
    return []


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


def flattered(on_own_rows: Interval, reported: Interval) -> list[Doubt]:
    """Why a policy can look clearly good on its own rows, and still get no verdict."""
    if not reported.low <= 0 < on_own_rows.low:
        return []
    text = (
        f"On the rows that chose it, the policy gains {on_own_rows}, which flatters it. Refits on part of the rows "
        "do not always choose alike, and the estimate is theirs. New cases would settle it."
    )
    return [Doubt("chosen on these rows", text, Severity.NOTE)]
