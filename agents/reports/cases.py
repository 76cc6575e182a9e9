"""What a trial's reader looks for first: the rows in and out, each arm's lost outcomes, and the balance."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from agents.reports.findings import Findings
from agents.reports.pages import Section, Table

BALANCE_ROWS = 10
MAX_ARMS = 8


class Arm(NamedTuple):
    """An action's rows: those ``used``, those of them that were ``randomized``, and those left out."""

    action: Hashable
    used: int
    randomized: int
    no_outcome: int


def arms_of(found: Findings) -> list[Arm]:
    data = found.data
    lost = data.intake.no_outcome if data.intake else (0,) * data.n_actions
    used, drawn = (
        np.bincount(x, minlength=data.n_actions).tolist() for x in (data.action, data.action[data.randomized])
    )
    return [Arm(*row) for row in zip(data.schema.labels, used, drawn, lost, strict=True)]


def cases_section(found: Findings) -> Section | None:
    data = found.data
    used = len(found.data.action)
    read = data.intake.rows if data.intake else used
    if read == used and not data.randomized.any():
        return None
    text = [f"Of {read:,} rows, {used:,} were used and {read - used:,} left out."]
    header = ["action", "rows used", "of them drawn at random", "left out, with no outcome"]
    body = []
    for arm in arms_of(found):
        lost = f"{arm.no_outcome:,} ({arm.no_outcome / max(arm.no_outcome + arm.used, 1):.1%})"
        body.append([str(arm.action), f"{arm.used:,}", f"{arm.randomized:,}", lost])
    tables = [Table(header, body)]
    if found.balance and len(arms := list(found.balance[0].means)) <= MAX_ARMS:
        header = ["at baseline", *(f"mean if {a}" for a in arms), "gap, in standard deviations"]
        shown = found.balance[:BALANCE_ROWS]
        tables.append(
            Table(
                header,
                [[data.schema.spoken(x.feature), *(f"{x.means[a]:.3g}" for a in arms), f"{x.size:.2f}"] for x in shown],
            )
        )
    return Section("The cases", text, tables)
