"""Where a policy's own action is not handed out: after its verdict, and in a case unlike any in its log."""

from __future__ import annotations

import numpy as np

from agents.core.ranges import Ranges
from agents.evaluation.verdict import LOSS
from confounded_envs.support import Array, counted, warn
from confounded_envs.tables.build_inputs import Inputs

HARMED_GUARD = "harmed guard"
REJECTED = (LOSS, HARMED_GUARD)
NO_ADVICE = -1
UNPROVEN = "the policy's report found no evidence of a gain"
TO_USE_IT = "Try it in a pilot or, to use it all the same, give --unproven (in Python, unproven=True)"
MAX_NAMED = 10


def refuse_rejected(verdict: str | None) -> None:
    if verdict in REJECTED:
        raise ValueError(f"this policy must not be used, as its report found a {verdict}: follow the advice")


def with_far_cases(inputs: Inputs, ranges: Ranges, features: Array, names: list[str]) -> Inputs:
    """An episode is unfamiliar from its first step with a far number, since a policy may remember it."""
    outside = ranges.outside(features)
    if not outside.any():
        return inputs
    found = []
    for column in np.flatnonzero(outside.any(axis=0))[:MAX_NAMED]:
        far = outside[:, column]
        found.append(f"{names[column]!r} in {counted(far.sum(), 'row')}, first at {_place(inputs, far)}")
    warn(f"far outside the range of the training data, so check the units: {'; '.join(found)}")
    data = inputs.data
    is_far: Array = outside.sum(axis=1) > 0
    so_far = np.cumsum(is_far)
    before_episode = (so_far - is_far)[data.starts][data.episode]
    return inputs._replace(data=data.replace(unfamiliar=inputs.unfamiliar | (so_far > before_episode)))


def handed_out(actions: Array, advice: Array, inputs: Inputs, is_unproven: bool) -> Array:
    """The advice in each unfamiliar case, and in every case for an unproven policy. Arrays are in the table's order."""
    back = np.argsort(inputs.order)
    unfamiliar = inputs.unfamiliar[back]
    withheld = unfamiliar | is_unproven
    can_keep = advice != NO_ADVICE
    if inputs.data.allowed is not None:
        can_keep &= inputs.data.allowed[back, advice]
        withheld &= inputs.data.allowed[back].sum(axis=1) > 1
    stuck = withheld & ~can_keep
    if (stuck & unfamiliar).any():
        raise ValueError(
            f"the case at {_place(inputs, (stuck & unfamiliar)[inputs.order])} is unlike any in the log, and has no "
            "advice that can be kept: correct it, or leave it out"
        )
    if stuck.any():
        place = _place(inputs, stuck[inputs.order])
        raise ValueError(f"{UNPROVEN}, and the case at {place} has no advice that can be kept. {TO_USE_IT}")
    if unfamiliar.any():
        warn(f"the advice is kept in {counted(unfamiliar.sum(), 'row')} unlike any in the log")
    if overrides := (withheld & ~unfamiliar & (actions != advice)).sum():
        warn(f"{UNPROVEN}, so the advice is kept in the {counted(overrides, 'row')} that it would change. {TO_USE_IT}")
    return np.where(withheld, advice, actions)


def _place(inputs: Inputs, marked: Array) -> str:
    """Of the first of the Dataset's rows that is marked."""
    row = inputs.order[marked].min()
    return inputs.table.place(row) if len(inputs.table.frame) else f"row {row}"
