"""Diagnostics in words, tables and plots."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from agents.evaluation.intervals import Interval
from agents.identification.overlap import RARE
from agents.identification.proxies.strength import WEAK_F
from agents.learners.super_agent import SuperAgent
from agents.reports.findings import Findings
from agents.reports.pages import Page, Section, Table, interval_plot, new_axes

VERDICTS = {
    "gain": "Evidence of a gain: overriding the expert as this policy does beats following, if the proxies are valid.",
    "loss": "Evidence of a loss: follow the expert.",
    "no evidence of a gain": "No evidence of a gain: these data do not show that this policy beats the expert.",
}
UNTESTABLE = [
    "Z affects the reward only through the hidden state, the recorded state and the action.",
    "W is affected by neither the action, the recommendation nor Z, given the hidden and the recorded state.",
    "The proxies reflect everything hidden that drives both the expert and the reward.",
    "The expert will advise in the same way once the advice can be overridden.",
]
SEQUENTIAL = "The hidden state is drawn afresh at each step or, for OperatorPlanner, it is Markov."
CONDITIONS = {
    "beats the common policy": "the effects on the treated and on the controls differ in sign",
    "beats the expert": "the effect on the treated is negative, or that on the controls positive",
    "beats both": "the effect on the treated is negative, and that on the controls positive",
}
PROFILE_ROWS = 8


def _choices(found: Findings) -> dict[str, Any]:
    return found.agent.explain() if isinstance(found.agent, SuperAgent) else {"learner": type(found.agent).__name__}


def fit_json(found: Findings) -> dict[str, Any]:
    data = found.data
    return {
        "verdict": found.verdict,
        "warnings": found.warnings,
        "episodes": len(data),
        "steps": len(data.action),
        "actions": list(data.schema.labels),
        "notes": list(data.notes),
        "choices": _choices(found),
        "estimate": asdict(found.estimate) if found.estimate else None,
        "proxy_strength": [{"action": label, **asdict(each)} for label, each in found.strength.items()],
        "rare_share": list(found.rare_share.values()),
        "state_accuracy": found.state_accuracy,
        "advice_f": found.advice_f,
        "overrides": found.overrides.tolist(),
        "effects": [{"logged": c, "instead": a, **asdict(gain)} for (c, a), gain in found.effects.items()],
        "conditions": found.conditions,
    }


def fit_page(found: Findings) -> Page:
    data = found.data
    untestable = [*UNTESTABLE, SEQUENTIAL] if data.lengths.max() > 1 else UNTESTABLE
    sections = [
        Section("Verdict", [VERDICTS[found.verdict]], alerts=[f"Warning, {k}. {v}" for k, v in found.warnings.items()]),
        _fit(found),
        _value(found),
        _overrides(found),
        _effects(found),
        _proxies(found),
        _expert(found),
        Section("Assumptions that no data can test", ["Every figure above rests on these."], items=untestable),
    ]
    return Page("Should the expert be overridden?", [section for section in sections if section])


def _fit(found: Findings) -> Section:
    data, choices = found.data, _choices(found)
    items = [f"Learner: {choices.pop('learner')} ({choices.pop('reason', 'as asked')})."]
    if steps := choices.pop("steps", None):
        bridges = Counter(text.split(", penalty")[0] for step in steps for text in step["bridges"].values())
        projections = Counter(step["projection"].split(", penalty")[0] for step in steps)
        for name, counts in (("Bridges", bridges), ("Projections", projections)):
            items.append(f"{name}: {'; '.join(f'{kind} ({count})' for kind, count in counts.most_common())}.")
    items += [f"{name.replace('_', ' ').capitalize()}: {value}." for name, value in choices.items()]
    size = f"{len(data.action):,} rows"
    if len(data) < len(data.action):
        size += f" in {len(data):,} episodes"
    groups = "" if data.group is None else f", in {data.group.max() + 1:,} groups that no split divides"
    return Section("Data and fit", [f"{size}{groups}."], items=[*(f"Data: {note}." for note in data.notes), *items])


def _interval_table(first: str, rows: dict[str, Interval], level: float) -> Table:
    body = [[name, f"{x.value:.4g}", f"{x.low:.4g} to {x.high:.4g}"] for name, x in rows.items()]
    return Table([first, "estimate", f"{100 * level:g}% interval"], body)


def _interval_plot(rows: dict[str, Interval], label: str) -> Figure:
    return interval_plot({name: (x.value, x.low, x.high) for name, x in rows.items()}, label)


def _value(found: Findings) -> Section | None:
    if (estimate := found.estimate) is None:
        return None
    gains = {"policy less the expert": estimate.versus_behavior}
    if estimate.versus_common:
        gains["policy less the common policy"] = estimate.versus_common
    text = (
        f"Mean total {found.data.schema.reward}, by the {estimate.method.replace('_', ' ')} method. Higher is better."
    )
    if estimate.refitted:
        text += " No row scores a policy that was learned from it."
    if estimate.versus_common:
        text += " The common policy is learned without the recommendation."
    table = _interval_table("", {"policy": estimate, "expert": estimate.behavior, **gains}, estimate.level)
    return Section("Value", [text], [table], [lambda: _interval_plot(gains, "gain")])


def _overrides(found: Findings) -> Section:
    labels, counts = [str(label) for label in found.data.schema.labels], found.overrides
    rows = [[label, *(f"{count:,}" for count in row)] for label, row in zip(labels, counts, strict=True)]
    tables = [Table(["recommended", *(f"policy takes {label}" for label in labels)], rows)]
    if profile := found.override_profile[:PROFILE_ROWS]:
        body = [[name, f"{inside:.4g}", f"{outside:.4g}"] for name, inside, outside in profile]
        tables.append(Table(["feature", "mean where overridden", "mean elsewhere"], body))
    return Section("Where the policy overrides", [f"In {1 - np.trace(counts) / counts.sum():.1%} of the rows."], tables)


def _effects(found: Findings) -> Section | None:
    if not found.effects or found.estimate is None:
        return None
    labels, text = found.data.schema.labels, "The gain from another action, among the rows that got each one."
    rows = {f"{a} in place of {c}": gain for (c, a), gain in found.effects.items()}
    if len(labels) == 2:
        text = f"The effect of {labels[1]} over {labels[0]}, among the rows that got each."
        loss = found.effects[labels[1], labels[0]]
        rows = {
            f"on the treated ({labels[1]})": Interval(-loss.value, loss.stderr, -loss.high, -loss.low),
            f"on the controls ({labels[0]})": found.effects[labels[0], labels[1]],
        }
    tables, notes = [_interval_table("effect", rows, found.estimate.level)], [text]
    if found.conditions:
        notes.append(
            "The best super-policy is strictly better if a condition holds in some states. "
            "The shares are point estimates, not tests."
        )
        body = [[name, CONDITIONS[name], f"{share:.0%}"] for name, share in found.conditions.items()]
        tables.append(Table(["it", "if, given the state,", "rows"], body, left=2))
    return Section("Effects", notes, tables, [lambda: _interval_plot(rows, "effect")])


def _proxies(found: Findings) -> Section:
    def plot() -> Figure:
        figure, axes = new_axes(height=1.1 + 0.35 * len(found.strength))
        axes.barh(range(len(found.strength)), [each.f_statistic for each in found.strength.values()])
        axes.set_yticks(range(len(found.strength)), [str(label)[:40] for label in found.strength])
        axes.axvline(WEAK_F, color="tab:red", linestyle="--")
        axes.set(xscale="symlog", xlabel="F statistic (weak to the left of the dashed line)", ylabel="action")
        axes.set_xlim(0, max(100, 2 * max(each.f_statistic for each in found.strength.values())))
        axes.invert_yaxis()
        return figure

    body = [
        [str(label), f"{each.rows:,}", f"{each.f_statistic:,.1f}", f"{each.rank} of {each.directions}"]
        for label, each in found.strength.items()
    ]
    text = f"How well one proxy predicts the other, given the state. Below F = {WEAK_F:g} they are weak."
    return Section("Proxy strength", [text], [Table(["action", "rows", "F", "directions shown"], body)], [plot])


def _expert(found: Findings) -> Section:
    def plot() -> Figure:
        figure, axes = new_axes(height=2.8)
        lines = [axes.hist(chances, np.linspace(0, 1, 41), histtype="step")[2][0] for chances in found.propensities.T]
        axes.legend(lines, [f" {label}"[:40] for label in found.rare_share], title="action", frameon=False)
        axes.set(xlabel="chance of the action, given the state and Z", ylabel="held-out rows")
        return figure

    text = f"The state alone predicts {found.state_accuracy:.1%} of the recommendations."
    if found.advice_f is not None:
        text += f" Given the state, the recommendation predicts W with F = {found.advice_f:,.1f}."
    header = ["action", f"rows where its chance is under {RARE / len(found.rare_share):.1%}"]
    table = Table(header, [[str(label), f"{share:.1%}"] for label, share in found.rare_share.items()])
    return Section("The expert: overlap and hidden knowledge", [text], [table], [plot])
