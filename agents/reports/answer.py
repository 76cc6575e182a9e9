"""The sentences that open a report: what to do, what it gains, and the main reason for doubt."""

from __future__ import annotations

import numpy as np

from agents.agent.base import terms_of
from agents.core.incumbent import lacks_adviser
from agents.evaluation.appraisal import Estimate
from agents.evaluation.intervals import Interval
from agents.evaluation.options import Options
from agents.evaluation.verdict import GAIN, LOSS, NO_EVIDENCE, verdict_of
from agents.models.stages.model import has_stages
from agents.reports.analyses import POLICY
from agents.reports.findings import Findings, Tailoring
from agents.reports.guards import HARMED
from agents.reports.pages import quoted
from agents.reports.rounding import figure, span, with_span
from confounded_envs.data.schema import Schema

ARMS_NAMED = 2  # In the opening sentences. A table has them all.


def against_regimes(found: Findings) -> bool:
    return not found.data.advised.any() and has_stages(found.data)


def rival(found: Findings) -> str:
    is_constant = found.agent.incumbent_ is not None and (found.data.recommendation == found.agent.incumbent_).all()
    if lacks_adviser(found.data) or is_constant:
        return f"always {quoted(found.data.schema.labels[found.data.schema.control_action])}"
    if against_regimes(found):
        return "the best fixed regime" + (f" {quoted(found.regimes.best)}" if found.regimes else "")
    return "the expert" if found.data.advised.any() else "the trial's random actions"


def outcome_name(found: Findings) -> str:
    schema = found.data.schema
    is_total = found.data.lengths.max() > 1 or found.agent.holds_arm_
    if schema.good is not None and not is_total:
        return f"share of {quoted(schema.good)}"
    limit = "" if schema.until is None else f" up to {schema.until:g}"
    return f"mean {'total ' * bool(is_total)}of {quoted(schema.reward)}{limit}"


def gain_name(schema: Schema) -> str:
    return f"{'fall' if schema.minimize else 'gain'} in {quoted(schema.reward)}"


def has_costs(found: Findings) -> bool:
    return bool(terms_of(found.agent, found.data, Options()).costs)


def answer(found: Findings) -> list[str]:
    sentences = [_what_to_do(found)]
    is_regime = found.regimes is not None and found.tailoring is not None and found.verdict == NO_EVIDENCE
    if found.estimate and found.override_share and not is_regime and (has_costs(found) or not found.is_one_arm):
        sentences.append(_what_it_gains(found, found.estimate))
    if found.tailoring and found.average_effects:
        sentences.append(_what_arms_do(found))
        if is_regime or not found.regimes:  # Otherwise tailoring was the headline.
            sentences.append(_what_tailoring_adds(found, found.tailoring))
    reason = next(iter(found.warnings.values()), None)
    lead = "The main reason for doubt"
    if _is_withdrawn(found):
        lead = "That interval leaves out 0, but gives no verdict, for this reason"
    if reason is None:
        lead = f"{lead} is an assumption that no data can test"
        reason = found.assumptions[0]
    if reason.startswith("Z ") and 0 < len(columns := found.data.schema.z) <= 3:
        reason = f"Z ({', '.join(quoted(column.name) for column in columns)}){reason[1:]}"
    elif not reason.startswith(("Z ", "W ")):
        reason = reason[0].lower() + reason[1:]
    return [*sentences, f"{lead}: {reason}", *_other_gains(found)]


def _is_withdrawn(found: Findings) -> bool:
    """Whether a warning is all that keeps the interval from being a verdict."""
    regimes = found.regimes
    if regimes and (effect := found.average_effects.get(regimes.best)) and verdict_of(effect) != regimes.verdict:
        return True
    if found.estimate is None or not found.override_share or found.verdict != NO_EVIDENCE or not found.warnings:
        return False
    return verdict_of(found.estimate.versus_behavior) != NO_EVIDENCE


def _other_gains(found: Findings) -> list[str]:
    """Why the table of policies may show a gain where the verdict does not."""
    ahead = [name for name, gain in found.comparisons.items() if verdict_of(gain) == GAIN and name != POLICY]
    if found.verdict != NO_EVIDENCE or not ahead or _is_withdrawn(found):
        return []
    best = max(ahead, key=lambda name: found.comparisons[name].low)
    gain = with_span(found.comparisons[best])
    return [
        f"The verdict is on this policy alone. Among the others, {quoted(best)} gains {gain}, "
        "but it was picked from several, and is open to the same doubt."
    ]


def _what_to_do(found: Findings) -> str:
    if any(effect.status == HARMED for effect in found.guards):
        return f"Do not use this policy in place of {rival(found)}: it harms a guard."
    if found.verdict == LOSS:
        return f"Evidence of a loss: follow {rival(found)}, and not this policy."
    labels = found.data.schema.labels
    changes = found.overrides * (1 - np.eye(len(found.overrides)))
    if against_regimes(found):
        if found.verdict == GAIN:
            return f"Evidence of a gain over {rival(found)}: use this policy."
        return _which_regime(found)
    if not found.data.advised.any():
        best = found.overrides.sum(axis=0)
        policy = f"this policy, which takes {quoted(labels[best.argmax()])} in {best.max() / best.sum():.0%} of cases"
        if found.only_action is not None:
            policy = f"{quoted(found.only_action)} for everyone"
        if lacks_adviser(found.data) and not found.override_share:
            return f"No evidence of a gain: keep to {rival(found)}."
        over = f" over {rival(found)}" * lacks_adviser(found.data)
        lead = f"Evidence of a gain{over}: use" if found.verdict == GAIN else f"No evidence of a gain{over} from"
        return f"{lead} {policy}."
    if found.verdict != GAIN:
        why = "these data do not show that this policy does better" if changes.any() else "this policy never overrides"
        return f"No evidence of a gain: keep following {rival(found)}, as {why}."
    advice, action = np.unravel_index(changes.argmax(), changes.shape)
    how = "always" if np.count_nonzero(changes) == 1 else "most often"
    share = f"{found.override_share:.0%}" if found.override_share >= 0.01 else "under 1%"
    change = f"{how} with {quoted(labels[action])} in place of {quoted(labels[advice])}"
    return f"Evidence of a gain: override {rival(found)} in {share} of decisions, {change}."


def _which_regime(found: Findings) -> str:
    """Where tailoring is not shown to gain. Only a plan by stages holds a regime that ``predict`` can give."""
    if (regimes := found.regimes) is None:
        return f"No evidence that this policy gains over {rival(found)}."
    if regimes.verdict == GAIN:
        return f"Use {rival(found)}, with no tailoring."
    given = "that" if regimes.best == regimes.control else f"what seems {rival(found)}"
    return f"No evidence of a gain over {quoted(regimes.control)}: predict gives {given}, with no tailoring."


def _change(found: Findings, gain: Interval) -> tuple[str, str]:
    """In the outcome's own direction: "raise" or "lower", and by how much."""
    assert found.estimate is not None
    change = gain.negated() if found.data.schema.minimize else gain
    size = change if change.value >= 0 else change.negated()
    interval = f"{100 * found.estimate.level:g}% interval {span(size)}"
    return "raise" if change.value >= 0 else "lower", f"{figure(size)} ({interval})"


def _what_it_gains(found: Findings, estimate: Estimate) -> str:
    direction, size = _change(found, estimate.versus_behavior)
    subject = "In the worst case the policy" if estimate.bounds else "The policy"
    text = f"{subject} is estimated to {direction} the {outcome_name(found)} by {size}"
    return text + (", net of costs." if has_costs(found) else ".")


def _what_arms_do(found: Findings) -> str:
    """The policy's own arm comes first, and then the best."""
    effects = found.average_effects
    own = found.regimes.best if found.regimes else found.only_action
    arms = sorted(effects, key=lambda arm: (arm != own, -effects[arm].value))
    clauses: list[str] = []
    for arm in arms[: 1 if found.regimes else ARMS_NAMED]:
        direction, size = _change(found, effects[arm])
        name = "that regime" if found.regimes and arm == own else quoted(arm)
        clauses.append(f"{name} {direction}s {'it' if clauses else f'the {outcome_name(found)}'} by {size}")
    costs = (", net of costs" if found.regimes else ", before costs") * has_costs(found)
    return f"Against {quoted(found.control)}{costs}, {', and '.join(clauses)}."


def _what_tailoring_adds(found: Findings, tailoring: Tailoring) -> str:
    if found.regimes.is_policy if found.regimes else found.only_action is not None:
        return "The policy tailors nothing to the case."
    if found.regimes:
        return f"Tailoring is not shown to add to the best fixed regime: it gains {with_span(tailoring.gain)}."
    return f"Over {quoted(tailoring.best_arm)} for everyone, its tailoring gains {with_span(tailoring.gain)}."
