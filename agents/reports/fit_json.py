"""Diagnostics as plain JSON."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from agents.reports.answer import answer
from agents.reports.cases import arms_of
from agents.reports.findings import Findings, Sensitivity


def fit_json(found: Findings) -> dict[str, Any]:
    data = found.data
    return {
        "verdict": found.verdict,
        "warnings": found.warnings,
        "episodes": len(data),
        "steps": len(data.action),
        "rows_read": data.intake.rows if data.intake else len(data.action),
        "arms": [arm._asdict() for arm in arms_of(found)],
        "balance": [each._asdict() | {"means": list(each.means.values())} for each in found.balance],
        "actions": list(data.schema.labels),
        "notes": list(data.notes),
        "choices": found.agent._choices(),
        "estimate": asdict(found.estimate) if found.estimate else None,
        "proxy_strength": [{"action": label, **asdict(each)} for label, each in found.strength.items()],
        "rare_share": list(found.rare_share.values()),
        "state_accuracy": found.state_accuracy,
        "advice_f": found.advice_f,
        "override_share": found.override_share,
        "guards": [each.to_dict() for each in found.guards],
        "overrides": found.overrides.tolist(),
        "effects": [{"logged": c, "instead": a, **asdict(gain)} for (c, a), gain in found.effects.items()],
        "conditions": found.conditions,
        "answer": answer(found),
        "way": found.way,
        "assumptions": list(found.assumptions),
        "minimize": data.schema.minimize,
        "control": data.schema.labels[data.schema.control_action],
        "columns": data.describe().to_dict("records"),
        "comparisons": [
            {"policy": name, **asdict(gain), "naive": found.naive.get(name)} for name, gain in found.comparisons.items()
        ],
        "average_effects": [{"action": label, **asdict(effect)} for label, effect in found.average_effects.items()],
        "budget_curve": [{"share": share, **asdict(gain)} for share, gain in found.budget_curve.items()],
        "fifths": [{"predicted": each.predicted, **asdict(each.gain)} for each in found.fifths],
        "other_ways": {name: asdict(gain) for name, gain in found.other_ways.items()},
        "sensitivity": _sensitivity(found.sensitivity) if found.sensitivity else None,
        "leak": found.leak,
        "checks": [{"claim": x.claim, "p_value": x.p_value, "refuted": x.failed} for x in found.checks],
        "subgroups": [asdict(each) for each in found.subgroups],
        "survival": [{"time": t, "expert": asdict(x), "policy": asdict(y)} for t, (x, y) in found.survival.items()],
    }


def _sensitivity(found: Sensitivity) -> dict[str, Any]:
    curve = [
        {"bound": g, "worst": worst, "best": best, "low": x.low, "high": x.high}
        for g, (worst, best, x) in found.curve.items()
    ]
    return {"curve": curve, "turns_at": found.turns_at, "columns": found.columns}
