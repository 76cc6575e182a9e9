"""The same policy's effect on each second outcome."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

from agents.agent.withholding import HARMED_GUARD
from agents.core.errors import NotApplicable
from agents.core.incumbent import with_incumbent
from agents.core.wild_outcomes import with_capped_outcomes
from agents.evaluation.appraisal import appraise
from agents.evaluation.intervals import Interval
from agents.evaluation.options import Options
from agents.identification.doubt import Doubt, Severity
from agents.models.estimator import logged_chances
from agents.regression.cells import is_discrete
from agents.reports.pages import Section, Table, quoted
from agents.reports.rounding import span, with_span
from confounded_envs import Dataset
from confounded_envs.data.schema import Guard
from confounded_envs.rollouts.policy import PolicyLike
from confounded_envs.support import Array, one_hot, progress, quietly

WITHIN = "within its margin"
HARMED = "harmed"
UNSETTLED = "not yet shown to be within its margin"


@dataclass(frozen=True)
class GuardEffect:
    """``gain`` is signed so that higher is better. ``caveat`` is the gravest reason not to trust it.

    In a running pilot, ``lows`` has the gain's lower bound after each case.
    """

    guard: Guard
    gain: Interval
    caveat: Doubt | None = None
    lows: Array | None = None
    is_worst_case: bool = False

    @property
    def status(self) -> str:
        if self.gain.low >= -self.guard.margin and not self.caveat:
            return WITHIN
        return HARMED if self.gain.high < 0 and self.gain.low < -self.guard.margin else UNSETTLED

    @property
    def change(self) -> Interval:
        """In the column's own units."""
        return self.gain if self.guard.better == "higher" else self.gain.negated()

    @property
    def is_bounded(self) -> bool:
        return self.gain.high - self.gain.low < float("inf")

    def to_dict(self) -> dict[str, object]:
        change = None if np.isnan(self.change.value) else self.change.value
        low, high = (self.change.low, self.change.high) if self.is_bounded else (None, None)
        return asdict(self.guard) | {"change": change, "low": low, "high": high, "status": self.status}

    def __str__(self) -> str:
        text = f"{quoted(self.guard.name)} is {self.status}"
        if self.is_bounded:
            text += f": {'at worst ' * self.is_worst_case}its mean changes by {with_span(self.change)}"
            worse = "fall" if self.guard.better == "higher" else "rise"
            text += f", and the margin is a {worse} of {self.guard.margin:g}"
        return f"{text}. {self.caveat.text if self.caveat else ''}".strip()


def guard_effects(policy: PolicyLike, data: Dataset, options: Options) -> list[GuardEffect]:
    """The policy was not learned from these outcomes, so it is valued as it is, and with no costs."""
    lost_rows = bool(not data.guard_logs and data.intake and any(data.intake.no_outcome))
    found = []
    for place, guard in enumerate(data.schema.guards):
        assert data.guard is not None
        progress(f"valuing the guard {guard.name}")
        log = data.guard_logs[place] if data.guard_logs else data.replace(reward=data.guard[:, place], survival=None)
        effect_on = partial(_effect, guard, policy, replace(options, costs=None), lost_rows)
        effect = effect_on(log)
        with quietly():
            capped = with_capped_outcomes(log)
        if capped is not log and effect.status != HARMED and effect_on(capped).status == HARMED:
            text = "But for a few extreme values it is harmed: correct any that is a slip."
            effect = replace(effect, caveat=Doubt("wild values", text))
        found.append(effect)
    return found


def _effect(guard: Guard, policy: PolicyLike, options: Options, lost_rows: bool, log: Dataset) -> GuardEffect:
    log = with_incumbent(log)
    try:
        found = appraise({"policy": policy}, log, options)
    except NotApplicable as error:
        unknown = Interval(np.nan, np.inf, -np.inf, np.inf)
        return GuardEffect(guard, unknown, Doubt("estimate", f"It could not be valued: {error}."))
    caveats = [doubt for doubt in found.doubts if doubt.severity > Severity.NOTE]
    if lost_rows:
        text = "Rows with no outcome were left out, and their guards with them: read the table itself."
        caveats.append(Doubt("missing outcomes", text))
    gain = _allowing_for_unseen_events(found.estimate.versus_behavior, policy, log)
    gravest = max(caveats, key=lambda each: each.severity, default=None)
    return GuardEffect(guard, gain, gravest, is_worst_case=bool(found.estimate.bounds))


def _allowing_for_unseen_events(gain: Interval, policy: PolicyLike, log: Dataset) -> Interval:
    """By the rule of three: an event that n cases have not shown may still befall 3 in n."""
    if not is_discrete(log.reward[:, None], 2):
        return gain
    overrides = logged_chances(policy, log) * (1 - one_hot(log.recommendation, log.n_actions))
    tried = one_hot(log.action, log.n_actions)
    if (log.action != log.recommendation).any():
        tried *= (log.action != log.recommendation)[:, None]
    overrides_per_try = overrides.sum(axis=0) / np.maximum(tried.sum(axis=0), 3)
    reach = 3 * (np.ptp(log.reward) or 1.0) * overrides_per_try.sum() / len(log)
    low = min(gain.low, gain.value - reach)
    high = max(gain.high, gain.value + reach)
    return Interval(gain.value, max(gain.stderr, reach / 3), float(low), float(high))


def guard_doubts(effects: list[GuardEffect]) -> list[Doubt]:
    """No gain stands beside harm, or beside an interval that cannot be trusted to show it. A loss does."""
    doubts = [Doubt(HARMED_GUARD, f"The guard {x}", Severity.BARS_GAIN) for x in effects if x.status == HARMED]
    for x in effects:
        if x.status == UNSETTLED:
            severity = min(x.caveat.severity, Severity.BARS_GAIN) if x.caveat else Severity.PRESSING
            doubts.append(Doubt("unsettled guard", f"The guard {x}", severity))
    return doubts


def guards_section(effects: list[GuardEffect]) -> Section | None:
    rows = []
    for x in effects:
        change = "" if np.isnan(x.change.value) else f"{x.change.value:.3g}"
        interval = span(x.change) if x.is_bounded else ""
        rows.append([x.guard.name, x.guard.better, x.status, f"{x.guard.margin:g}", change, interval])
    table = Table(["guard", "better if", "status", "margin", "change in its mean", "interval"], rows, left=3)
    return Section("Guards", tables=[table]) if effects else None
