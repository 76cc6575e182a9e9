"""Diagnostics in words, tables and plots."""

from __future__ import annotations

from dataclasses import replace

from agents.core.incumbent import lacks_adviser
from agents.evaluation.intervals import Interval
from agents.evaluation.verdict import LOSS, NO_EVIDENCE, verdict_of
from agents.identification.overlap import RARE
from agents.regression.strength import WEAK_F
from agents.reports import fit_plots
from agents.reports.analyses import POLICY, UNRESTRICTED
from agents.reports.answer import against_regimes, answer, gain_name, has_costs, outcome_name, rival
from agents.reports.findings import Findings, arms_of
from agents.reports.guards import guards_section
from agents.reports.pages import Page, Section, Table, quoted
from agents.reports.rounding import figure, span, with_span
from confounded_envs import Dataset

CONDITIONS = {
    "beats the common policy": ("beats ignoring it", "the action helps those advised one way and harms the others"),
    "beats the expert": ("beats following it", "the advice is wrong on average for those advised one way"),
}
PROFILE_ROWS = 8
COLUMN_ROWS = 100
BALANCE_ROWS = 10
MAX_ARMS = 8
PLOTTED_ROWS = 12


def fit_page(found: Findings) -> Page:
    """What a decision needs comes first. In HTML the rest is folded away."""
    main = [
        verdict_section(found),
        rule_section(found),
        *guards_and_warnings(found),
        _arms(found),
        _comparison(found),
        _reliances(found),
        _subgroups(found),
        _survival(found),
        _sensitivity(found),
    ]
    findings = (_cases, _overrides, _budget, _fifths, _effects, _other_ways)
    grounds = (_strength, _expert, _checks, _assumptions, _data, _models)
    details = [replace(section, is_folded=True) for part in (*findings, *grounds) if (section := part(found))]
    title = "Should the expert be overridden?" if found.data.advised.any() else "Which action, for whom?"
    return Page(title, [*filter(None, main), *details], narrow=True)


def verdict_section(found: Findings) -> Section:
    return Section("Verdict", [" ".join(answer(found))])


def guards_and_warnings(found: Findings) -> list[Section | None]:
    warned = [f"Warning, {name}. {text}" for name, text in found.warnings.items()]
    return [guards_section(found.guards), Section("Warnings", alerts=warned) if warned else None]


def _interval_table(found: Findings, first: str, second: str, rows: dict[str, Interval]) -> Table:
    assert found.estimate is not None
    body = [[name, figure(each), span(each)] for name, each in rows.items()]
    return Table([first, second, f"{100 * found.estimate.level:g}% interval"], body)


def _arms(found: Findings) -> Section | None:
    if not found.tailoring or not found.average_effects:
        return None
    schema = found.data.schema
    kind = "regime" if found.regimes else "arm"
    given = "a fixed regime" if found.regimes else "an arm"
    text = f"The {gain_name(schema)} from giving everyone {given} in place of {quoted(found.control)}"
    text += ", adjusted for the baseline." if found.data.observation.size else "."
    if len(found.average_effects) > 1:
        text += f" The intervals hold for all {kind}s at once, and so for the one that looks best."
    rows = {str(label): effect for label, effect in found.average_effects.items()}
    plots = [lambda: fit_plots.gains_plot(found, rows)] if 1 < len(rows) <= PLOTTED_ROWS else []
    return Section(f"Each {kind} against the control", [text], [_interval_table(found, kind, "gain", rows)], plots)


def _comparison(found: Findings) -> Section | None:
    if (estimate := found.estimate) is None:
        return None
    schema = found.data.schema
    rows = {rival(found): Interval(0, 0, 0, 0), **found.comparisons}
    rows.setdefault(POLICY, estimate.versus_behavior)
    text = [f"Each policy's gain over {rival(found)}{', net of costs' if has_costs(found) else ''}."]
    if schema.minimize:
        text[0] += f" Lower {quoted(schema.reward)} is better, so a gain is a fall."
    if estimate.bounds:
        text[0] += " Each estimate is the worst case, and its interval reaches past the best."
    if estimate.refitted:
        text[0] += " No row scores a policy that was learned from it."
    gains = _interval_table(found, "policy", "gain", found.comparisons or {POLICY: estimate.versus_behavior})
    if found.naive:
        claims = [figure(gain, found.naive[name]) for name, gain in found.comparisons.items()]
        body = [[*row, claim] for row, claim in zip(gains.rows, claims, strict=True)]
        gains = Table([*gains.header, "ignoring confounding"], body)
    notes = []
    if over_common := estimate.versus_common:
        notes.append(f"Over a policy that ignores the advice, it gains {with_span(over_common)}.")
    other = "expert" if found.data.advised.any() else "control" if lacks_adviser(found.data) else "random actions"
    other = "best fixed regime" if against_regimes(found) else other
    levels: dict[str, Interval] = {POLICY: estimate, f"the {other}": estimate.behavior}
    levels = {name: each.negated() if schema.minimize else each for name, each in levels.items()}
    tables = [gains, _interval_table(found, "under", outcome_name(found), levels)] if found.knows_means else [gains]
    is_untailored = found.regimes.is_policy if found.regimes else found.is_one_arm
    plots = [] if is_untailored else [lambda: fit_plots.comparison_plot(found, rows)]
    return Section("What each policy would gain", text, tables, plots, notes=notes)


def _survival(found: Findings) -> Section | None:
    if not found.survival:
        return None
    rows = [[f"{time:.4g}", *map(with_span, pair)] for time, pair in found.survival.items()]
    table = Table([found.data.schema.reward, rival(found), POLICY], rows)
    text = "The estimated share surviving to each time, allowing for censoring."
    return Section("Survival", [text], [table], [lambda: fit_plots.survival_plot(found)])


def _subgroups(found: Findings) -> Section | None:
    if not found.subgroups or found.estimate is None:
        return None
    rows = [
        [f"{x.column}: {x.label}", f"{x.episodes:,}", f"{x.override_share:.0%}"]
        + ([figure(x.gain), span(x.gain)] if x.gain else ["", "too few"])
        for x in found.subgroups
    ]
    level = 100 * found.estimate.level
    text = [f"The intervals hold for all {len(rows)} subgroups at once, with {level:g}% confidence."]
    harmed = [
        f"{quoted(x.label)} in {quoted(x.column)}" for x in found.subgroups if x.gain and verdict_of(x.gain) == LOSS
    ]
    shown = {f"{x.column}: {x.label}": x.gain for x in found.subgroups if x.gain}
    table = Table(["subgroup", "cases", "overridden", "gain", "interval"], rows)
    plots = [lambda: fit_plots.gains_plot(found, shown)] if shown else []
    alerts = [f"The policy is shown to do worse for {'; '.join(harmed)}."] if harmed else []
    return Section("Who gains, and who is harmed", text, [table], plots, alerts=alerts)


def _checks(found: Findings) -> Section:
    title = "Assumptions that were tested"
    if not found.checks:
        return Section(title, ["None could be: that takes a spare proxy or instrument, or a stated propensity."])
    rows = [
        [x.claim, "" if x.p_value is None else f"{x.p_value:.3f}", "refuted" if x.failed else "not refuted"]
        for x in found.checks
    ]
    table = Table(["assumption", "p", "result"], rows)
    return Section(title, ["A test can refute an assumption, and cannot prove it."], [table])


def rule_section(found: Findings) -> Section | None:
    if (tree := found.agent._tree) is None:
        return None
    labels = found.data.schema.labels
    text = []
    if UNRESTRICTED in found.comparisons:
        own, free = (figure(found.comparisons[name]) for name in (POLICY, UNRESTRICTED))
        text = [f"On held-out rows a rule of this depth gains {own}, and the unrestricted policy {free}."]
        if getattr(found.agent, "budget", None) is not None:
            text[0] += " That one has no budget. A rule overrides whole leaves, so a budget can cost it much."
    has_advice = found.data.advised.any() or lacks_adviser(found.data)
    differs = not found.regimes.is_policy if found.regimes else has_advice and found.override_share
    if differs and found.verdict == NO_EVIDENCE:
        text.append(f"This rule is unproven, so predict follows {rival(found)} unless it is given --unproven.")
    rule = found.agent._choices()["rule"]
    exceptions = rule.splitlines()[len(tree.lines(labels)) :]
    plots = [] if exceptions else [lambda: fit_plots.tree_plot(tree.lines(labels))]
    tables, notes = _leaves(found) if len(found.leaves) > 1 else ([], [])
    return Section("The rule", text, tables, plots, verbatim=rule, notes=notes)


def _leaves(found: Findings) -> tuple[list[Table], list[str]]:
    rows = [[leaf.condition, leaf.order, f"{leaf.cases:,}"] for leaf in found.leaves]
    if not any(leaf.gain for leaf in found.leaves):
        return [Table(["if", "then", "cases" if found.data.horizon == 1 else "decisions"], rows, left=2)], []
    for row, leaf in zip(rows, found.leaves, strict=True):
        row.append("unconfirmed" if leaf.gain is None else with_span(leaf.gain) if leaf.gain.stderr else "0")
    note = (
        f"Each gain is over {rival(found)}, for the average case of its leaf, and is scored on held-out rows. "
        "The intervals hold for all leaves at once."
    )
    if not all(leaf.gain for leaf in found.leaves):
        note += " A leaf is unconfirmed if refits on part of the rows do not find it again."
    return [Table(["if", "then", "cases", "gain"], rows, left=2)], [note]


def _reliances(found: Findings) -> Section | None:
    if not found.reliances:
        return None
    shown = [quoted(each.column) for each in found.reliances if each.loss.low > 0]
    text = f"The gain is shown to depend on {' and '.join(shown)}." if shown else "No one column is shown to matter."
    text += " Each column below was shuffled among the cases, as if the policy could not read it."
    rows = [[x.column, f"{x.changed:.0%}", figure(x.loss), span(x.loss)] for x in found.reliances]
    table = Table(["column", "actions changed", "gain lost", "interval"], rows)
    return Section("Which columns the gain depends on", [text], [table])


def _cases(found: Findings) -> Section | None:
    """What a trial's reader looks for first."""
    data = found.data
    used = len(data.action)
    read = data.intake.rows if data.intake else used
    if read == used and not data.randomized.any():
        return None
    text = [f"Of {read:,} rows, {used:,} were used and {read - used:,} left out."]
    header = ["action", "rows used", "of them drawn at random", "left out, with no outcome"]
    body = []
    for arm in arms_of(data):
        lost = f"{arm.no_outcome:,} ({arm.no_outcome / max(arm.no_outcome + arm.used, 1):.1%})"
        body.append([str(arm.action), f"{arm.used:,}", f"{arm.randomized:,}", lost])
    tables = [Table(header, body)]
    if found.balance and len(arms := list(found.balance[0].means)) <= MAX_ARMS:
        header = ["at baseline", *(f"mean if {a}" for a in arms), "gap, in standard deviations"]
        body = [
            [data.schema.spoken(x.feature), *(f"{x.means[a]:.3g}" for a in arms), f"{x.size:.2f}"]
            for x in found.balance[:BALANCE_ROWS]
        ]
        tables.append(Table(header, body))
    return Section("The cases", text, tables)


def _overrides(found: Findings) -> Section | None:
    if not found.data.advised.any():
        return None
    schema = found.data.schema
    labels = [str(label) for label in schema.labels]
    counts = found.overrides
    rows = [[label, *(f"{count:,}" for count in row)] for label, row in zip(labels, counts, strict=True)]
    tables = [Table(["advised", *(f"policy takes {label}" for label in labels)], rows)]
    if profile := found.override_profile[:PROFILE_ROWS]:
        body = [[schema.spoken(name), f"{inside:.3g}", f"{outside:.3g}"] for name, inside, outside in profile]
        tables.append(Table(["column", "mean where overridden", "mean elsewhere"], body))
    text = f"In {found.override_share:.1%} of the cases{', as weighted' * (found.data.weight is not None)}."
    return Section("Where the policy overrides", [text], tables)


def _budget(found: Findings) -> Section | None:
    if not found.budget_curve:
        return None
    text = "The gain from overriding a share of the cases, those first where it is predicted to pay most."
    table = _interval_table(found, "overridden", "gain", {f"{share:.0%}": x for share, x in found.budget_curve.items()})
    return Section("How much to override", [text], [table], [lambda: fit_plots.budget_plot(found)])


def _fifths(found: Findings) -> Section | None:
    if not found.fifths:
        return None
    text = "Cases are sorted into fifths by the predicted gain of their best override, which held-out rows then check."
    rows = {f"{place}: {figure(x.gain, x.predicted)}": x.gain for place, x in enumerate(found.fifths, start=1)}
    table = _interval_table(found, "fifth: predicted", "held out", rows)
    return Section("Whether each case's gain holds", [text], [table], [lambda: fit_plots.fifths_plot(found)])


def _effects(found: Findings) -> Section | None:
    schema = found.data.schema
    control = quoted(schema.labels[schema.control_action])
    averages = {} if found.tailoring else found.average_effects  # A trial's have a section of their own.
    rows = {f"{quoted(label)} over {control}, for everyone": effect for label, effect in averages.items()}
    for pair, gain in found.effects.items():
        advised, action = map(quoted, pair)
        if len(schema.labels) == 2 and action == control:
            rows[f"{advised} over {control}, where {advised} was advised"] = gain.negated()
        else:
            rows[f"{action} over {advised}, where {advised} was advised"] = gain
    if not rows or found.sensitivity:
        return None
    tables = [_interval_table(found, "action", "gain", rows)]
    notes = [f"The {gain_name(schema)} from one action in place of another, before any costs."]
    if found.conditions:
        notes.append(
            "Reading the advice pays where the conditions below hold. The shares are estimates, and not tests."
        )
        body = [[*words, f"{found.conditions[name]:.0%}"] for name, words in CONDITIONS.items()]
        tables.append(Table(["reading the advice", "among like cases where", "cases"], body, left=2))
    plots = [lambda: fit_plots.gains_plot(found, rows)] if len(rows) <= PLOTTED_ROWS else []
    return Section("Effects", notes, tables, plots)


def _sensitivity(found: Findings) -> Section | None:
    if (bounded := found.sensitivity) is None:
        return None
    text = ["G is the most that anything hidden may change the odds of the advice."]
    if bounded.turns_at == 1:
        text[0] += " No gain is shown even with no confounding at all."
    elif bounded.turns_at:
        text[0] += f" The gain is shown up to G = {bounded.turns_at:.2g}."
    else:
        text[0] += " The gain is shown even at G = 100."
    rows = [[f"{g:g}", figure(x, worst), figure(x, best), span(x)] for g, (worst, best, x) in bounded.curve.items()]
    tables = [Table(["G", "worst case", "best case", "interval"], rows)]
    if bounded.columns:
        name, strongest = next(iter(bounded.columns.items()))
        text.append(
            f"For comparison, the strongest recorded column, {quoted(name)}, would call for G = {strongest:.2g} were "
            "it hidden."
        )
        body = [[found.data.schema.spoken(name), f"{strength:.2g}"] for name, strength in bounded.columns.items()]
        tables.append(Table(["recorded column", "G, were it hidden"], body[:PROFILE_ROWS]))
    plots = [lambda: fit_plots.sensitivity_plot(found, bounded)]
    return Section("How much confounding the gain survives", text, tables, plots)


def _other_ways(found: Findings) -> Section | None:
    if not found.other_ways or found.estimate is None:
        return None
    rows = {found.way: found.estimate.versus_behavior, **found.other_ways}
    text = "The same policy's gain, by each way of identification that the table allows. Each has its own assumptions."
    table = _interval_table(found, "by", "gain", rows)
    return Section("Ways side by side", [text], [table], [lambda: fit_plots.gains_plot(found, rows)])


def _strength(found: Findings) -> Section | None:
    if not found.strength or found.relevance is None:
        return None
    title, text, first = found.relevance
    body = [
        [str(label), f"{each.rows:,}", f"{each.f_statistic:,.1f}", f"{each.rank} of {each.directions}"]
        for label, each in found.strength.items()
    ]
    table = Table([first, "rows", "F", "directions shown"], body)
    text += f", given the state. Below F = {WEAK_F:g} that is weak."
    return Section(title, [text], [table], [lambda: fit_plots.strength_plot(found.strength)])


def _expert(found: Findings) -> Section:
    text = []
    if found.data.advised.any():
        text = [f"The state alone predicts {found.state_accuracy:.1%} of the recommendations."]
        if found.advice_f is not None:
            text[0] += f" Given the state, the recommendation predicts W with F = {found.advice_f:,.1f}."
    header = ["action", f"rows where its chance is under {RARE / len(found.rare_share):.1%}"]
    table = Table(header, [[str(label), f"{share:.1%}"] for label, share in found.rare_share.items()])
    title = "Overlap, and what the expert knew" if text else "Overlap"
    return Section(title, text, [table], [lambda: fit_plots.overlap_plot(found)])


def _assumptions(found: Findings) -> Section:
    text = [f"The figures above are identified by {found.way}, and rest on these."]
    if found.leak and found.verdict != NO_EVIDENCE:
        name, effect = next(iter(found.leak.items()))
        effect = -effect if found.data.schema.minimize else effect
        text.append(
            f"The verdict would be overturned if one standard deviation of {quoted(name)} had a direct effect of "
            f"{effect:+.2g} on {quoted(found.data.schema.reward)}, the same in every case. A smaller one that varies "
            "could do so too."
        )
    return Section("Assumptions that no data can test", text, items=found.assumptions)


def columns_table(data: Dataset) -> Table:
    described = data.describe()
    rows = [[*map(str, row[:3]), f"{row[3]:,}" if row[3] else ""] for row in described.itertuples(index=False)]
    more = [[f"and {len(rows) - COLUMN_ROWS:,} more", "", "", ""]] if len(rows) > COLUMN_ROWS else []
    shown = rows[: COLUMN_ROWS - 10] + more + rows[-10:] if more else rows
    return Table(list(described.columns), shown, left=3)


def _data(found: Findings) -> Section:
    data = found.data
    size = f"{len(data.action):,} rows"
    if len(data) < len(data.action):
        size += f" in {len(data):,} episodes"
    groups = "" if data.group is None else f", in {data.group.max() + 1:,} groups that no split divides"
    notes = [f"{note}." for note in data.notes]
    return Section("How the table was read", [f"{size}{groups}."], [columns_table(data)], items=notes)


def _models(found: Findings) -> Section:
    choices = found.agent._choices()
    items = [f"Model: {choices.get('model', type(found.agent).__name__)}."]
    if "winner" in choices:
        unit = "cases" if found.data.lengths.max() == 1 else "episodes"
        items.append(f"Winner: {choices['winner']} ({choices['reason'].replace('episodes', unit)}).")
    if found.estimate:
        items.append(f"Values: by the method {found.estimate.method!r}.")
    items += [f"Left out of this report: the {name}, because {cause}." for name, cause in found.left_out.items()]
    rows = []
    for row in choices.get("candidates", ()):
        gain = Interval(row["gain"], row["stderr"], 0, 0)
        rows.append([row["name"], figure(gain), figure(gain, gain.stderr)])
    table = Table(["candidate, from half of the log", "held-out gain", "standard error"], rows)
    return Section("Models", tables=[table] if len(rows) > 1 else [], items=items)
