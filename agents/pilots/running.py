"""A pilot's reading as its cases come in: its arms, the effect of the draw, its guards, and a decision.

See "Pilots" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from agents.core.costs import Costs
from agents.evaluation.intervals import Interval
from agents.pilots.cases import PilotCases, PilotOutcome
from agents.pilots.effects import Effect, effect_of, no_effect_yet, restricted
from agents.pilots.gaps import Gaps
from agents.pilots.sequences import normal_reach
from agents.reports.guards import HARMED, WITHIN, GuardEffect
from confounded_envs.data.schema import Schema
from confounded_envs.support import Array, check_range

LEAST_COMPLIANCE = 0.1
FULL_COMPLIANCE = 0.95
#: Unless a least gain is stated, it is this share of the log's prediction. A useful policy may well gain only a third.
PREDICTED_SHARE = 0.2
EVEN_ARMS = 0.99  # The confidence with which arms must differ from their chances, however often one looks.


class Arm(NamedTuple):
    """Counts of the cases drawn to it, and their ``mean`` outcome. ``complied`` is ``None`` if not recorded."""

    name: str
    drawn: int
    complied: int | None
    pending: int
    lost: int
    mean: float | None


@dataclass(frozen=True)
class Running:
    """A pilot's reading. Gains are means over all the cases seen, drawn or not, and are net of the agent's costs.

    Attributes:
        gain, low, high: after each case that counts, the effect of the draw and its bounds, which are infinite at
            first.
        arms: the policy's, and the advice's.
        compliance: how much more often the policy's action was given in its own arm, where that was recorded.
        guards, guard_paths: the effect on each second outcome, now and after each case.
        reasons: what it needs, apart from more cases.
        is_exact: whether the outcome has known bounds, so that the level holds at any size.
        missing_doubt: how much the missing outcomes have widened each side of the interval.
        predicted: the gain that the log had predicted.
        obstacles: what is wrong with the file. While there are any, it goes on.
        is_net, is_capped: whether costs were taken off the outcome, and whether it was capped.
        stated_gain: the least gain that is worth adopting, if the user gave one.
        policy, policy_file, day: the ``identity_`` of the policy, its file where that is known, and the reading's date.
    """

    gain: Array
    low: Array
    high: Array
    drawn: int
    level: float
    predicted: float | None
    schema: Schema
    arms: tuple[Arm, ...]
    compliance: float | None
    guards: list[GuardEffect]
    guard_paths: list[Effect]
    reasons: tuple[str, ...]
    is_exact: bool
    missing_doubt: float
    obstacles: tuple[str, ...] = ()
    is_net: bool = False
    is_capped: bool = False
    stated_gain: float | None = None
    policy: str = ""
    policy_file: str | None = None
    day: date = field(default_factory=date.today)

    @property
    def least_gain(self) -> float:
        """Once it is ruled out, the pilot stops. One that nobody stated never stops a policy that is shown to gain."""
        if self.stated_gain is not None:
            return self.stated_gain
        return 0.0 if self.low[-1] > 0 else PREDICTED_SHARE * max(self.predicted or 0.0, 0.0)

    @property
    def is_futile(self) -> bool:
        """Whether later cases are shown to gain less than ``least_gain``.

        The interval is for the cases seen. Later ones may be drawn more often, so this allows for that share's error.
        A least gain that nobody stated waits until the pilot needs nothing but cases.
        """
        if not self.drawn or self.high[-1] >= self.least_gain or (self.stated_gain is None and self.reasons):
            return False
        undrawn = np.array(1 - self.drawn / len(self.gain))
        share_error = self.least_gain * normal_reach(undrawn, np.array(self.drawn), self.level)
        reach = max(self.high[-1] - self.gain[-1], 0)
        return bool(self.gain[-1] + np.hypot(reach, share_error) < self.least_gain)

    @property
    def decision(self) -> str:
        """``"adopt"``, ``"stop"`` or ``"go on"``."""
        if self.obstacles:
            return "go on"
        statuses = {each.status for each in self.guards}
        if self.high[-1] < 0 or self.is_futile or HARMED in statuses:
            return "stop"
        return "adopt" if self.low[-1] > 0 and statuses <= {WITHIN} else "go on"

    @property
    def has_refusals(self) -> bool:
        return self.compliance is not None and self.compliance < FULL_COMPLIANCE

    @property
    def among_compliers(self) -> Interval | None:
        """The gain of a drawn case that complies in either arm. The interval takes their share as known."""
        if self.compliance is None or self.compliance < LEAST_COMPLIANCE:
            return None
        scale = len(self.gain) / max(self.drawn, 1) / self.compliance
        return _interval(self.gain[-1] * scale, self.low[-1] * scale, self.high[-1] * scale)

    @property
    def against_log(self) -> str | None:
        """Where the log's prediction lies: ``"as predicted"``, ``"below"`` it or ``"above"`` it."""
        if self.predicted is None:
            return None
        low = self.low[-1]
        high = self.high[-1]
        return "below" if high < self.predicted else "above" if low > self.predicted else "as predicted"

    def to_dict(self) -> dict[str, Any]:
        """As plain JSON."""
        compliers = self.among_compliers
        return {
            "decision": self.decision,
            **_plain(self.gain[-1], self.low[-1], self.high[-1]),
            "cases": len(self.gain),
            "drawn": self.drawn,
            "level": self.level,
            "least_gain": self.least_gain,
            "policy": self.policy,
            "date": self.day.isoformat(),
            "predicted": self.predicted,
            "against_log": self.against_log,
            "arms": [each._asdict() for each in self.arms],
            "among_compliers": compliers and _plain(compliers.value, compliers.low, compliers.high),
            "guards": [each.to_dict() for each in self.guards],
            "reasons": [*self.obstacles, *self.reasons],
            "exact": self.is_exact,
        }


def _plain(*figures: float) -> dict[str, float | None]:
    return {
        name: float(x) if np.isfinite(x) else None for name, x in zip(("gain", "low", "high"), figures, strict=True)
    }


def _interval(value: float, low: float, high: float) -> Interval:
    """Its standard error only sets how many digits are shown."""
    return Interval(float(value), float(min(high - value, value - low)) / 3, float(low), float(high))


def reading(
    everyone: PilotCases,
    outcome: PilotOutcome,
    guards: list[PilotOutcome],
    schema: Schema,
    level: float,
    costs: Costs | None,
    predicted: float | None,
    gaps: Gaps,
    least_gain: float | None,
) -> Running:
    check_range("level", level, 0.5, 0.999999)
    counted = _counted(everyone, outcome)
    cases = everyone[counted]
    vanished = gaps.lost_share(everyone)
    net = restricted(cases, outcome[counted])
    if net is not None and costs and counted.any():
        paid = costs.given(cases.advice)
        net = net.less(paid[np.arange(len(cases)), cases.action], (paid.min(), paid.max()))
    if least_gain is not None:
        _check_least_gain(least_gain, net, schema)
    if not counted.any():
        effect = no_effect_yet(1, "no case is old enough to count")
    elif net is None:
        wait = f"too few cases have been followed up to {outcome.until:g}. A lower until would give an earlier answer"
        effect = no_effect_yet(len(cases), wait)
    else:
        effect = effect_of(cases, net, level, vanished)
    effects = []
    paths = []
    for guard, values in zip(schema.guards, guards, strict=True):
        own = effect_of(cases, values[counted], level, vanished, guard.margin) if counted.any() else effect
        effects.append(GuardEffect(guard, _interval(own.gain[-1], own.low[-1], own.high[-1]), lows=own.low))
        paths.append(own)
    reasons = [effect.wait] if effect.wait else []
    if vanished:
        reasons.append(
            f"the batches that were drawn lack {gaps.rows:,} of their rows, and the interval allows for drawn cases "
            "among those as lost. Restore the rows, with or without outcomes"
        )
    found = Running(
        gain=effect.gain,
        low=effect.low,
        high=effect.high,
        drawn=int(cases.drawn.sum()),
        level=level,
        predicted=predicted,
        schema=schema,
        arms=_arms(everyone, outcome, schema),
        compliance=_compliance(cases),
        guards=effects,
        guard_paths=paths,
        reasons=tuple(reasons),
        is_exact=net is not None and net.bounds is not None,
        missing_doubt=float(effect.doubt[-1]),
        obstacles=_uneven_arms(everyone),
        is_net=bool(costs),
        stated_gain=least_gain,
    )
    if vanished or not _needs_missing(found):
        return found
    remedy = "Wait for them, or say when cases entered and how long an outcome takes"
    remedy = remedy if everyone.is_due is None else "Find them"
    reasons.append(f"the outcomes that are missing could overturn what the others show. {remedy}")
    return replace(found, reasons=tuple(reasons))


def _check_least_gain(least_gain: float, net: PilotOutcome | None, schema: Schema) -> None:
    """One in other units, such as percentage points, would stop any pilot at once."""
    check_range("least_gain", least_gain, 0, 1e100)
    span = np.ptp(net.bounds) if net and net.bounds else schema.until
    if span is not None and least_gain >= span:
        raise ValueError(f"least_gain is in the units of {schema.reward!r}, which spans {span:g}, not {least_gain:g}")


def _uneven_arms(cases: PilotCases) -> tuple[str, ...]:
    """A case that was deleted cannot be counted as lost, but leaves its arm short."""
    share = cases.share[cases.drawn]
    if not len(share):
        return ()
    excess = cases.to_policy[cases.drawn].mean() - share.mean()
    if abs(excess) <= normal_reach(np.mean(share * (1 - share)), np.array(len(share)), EVEN_ARMS) + 1 / len(share):
        return ()
    arm = "policy" if excess < 0 else "advice"
    return (f"the {arm}'s arm has fewer cases than chance explains. Restore any rows that were deleted",)


def _needs_missing(found: Running) -> bool:
    low = found.low[-1]
    high = found.high[-1]
    doubt = found.missing_doubt
    return bool(high >= found.least_gain and low <= 0 and (low + doubt > 0 or high - doubt < found.least_gain))


def _counted(cases: PilotCases, outcome: PilotOutcome) -> Array:
    """Those that are old enough. Without ages, all up to the last one that has an outcome."""
    if cases.is_due is not None:
        return cases.is_due
    return np.arange(len(cases)) <= np.flatnonzero(~np.isnan(outcome.values)).max(initial=0)


def _arms(cases: PilotCases, outcome: PilotOutcome, schema: Schema) -> tuple[Arm, ...]:
    missing = np.isnan(outcome.values)
    pending = missing if cases.is_due is None else ~cases.is_due
    arms = []
    for name, own in (("the policy", cases.to_policy), ("the advice", cases.drawn & ~cases.to_policy)):
        known = outcome.values[own & ~missing & ~pending]
        mean = None
        if len(known) and not schema.event:
            mean = float(0.0 - known.mean() if schema.minimize else known.mean())
        complied = int((cases.given == cases.action)[own].sum()) if (cases.given >= 0).any() else None
        arms.append(
            Arm(name, int(own.sum()), complied, int(pending[own].sum()), int((missing & ~pending)[own].sum()), mean)
        )
    return tuple(arms)


def _compliance(cases: PilotCases) -> float | None:
    took = [
        (cases.given == cases.proposed)[cases.drawn & (cases.given >= 0) & (cases.to_policy == x)]
        for x in (True, False)
    ]
    return float(took[0].mean() - took[1].mean()) if all(map(len, took)) else None
