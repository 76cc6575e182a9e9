"""A pilot's draws. See "Pilots" in docs/method.md."""

from __future__ import annotations

import time

import numpy as np
import pandas as pd

from agents.core.fingerprints import case_keys, keyed_uniforms, row_uniforms
from agents.core.record import ADVICE, POLICY, UNDRAWN, Record, digest, records_in
from confounded_envs.support import Array, warn
from confounded_envs.tables.build_inputs import Inputs
from confounded_envs.tables.table import Table

FEW_ROWS = 20
WHOLE_PILOT = 1000  # Rows. A batch this large evens out its own draws, however alike its cases are.


def drawn_records(
    source: object,
    inputs: Inputs,
    identity: str,
    proposed: Array,
    forecasts: Array,
    share: float,
    case_id: str | None,
    seed: int | None,
) -> list[Record]:
    """For each row of the table, the record that it has, or else a new one. Arrays are in the table's order."""
    data, order, table = inputs
    earlier = records_in(table) or [None] * len(order)
    for row, record in enumerate(earlier):
        if record and record.identity != identity:
            raise ValueError(f"another policy drew the case at {table.place(row)}: start a new pilot without it")
    back = np.argsort(order)
    advice = data.recommendation[back]
    drawn = proposed != advice
    if data.allowed is not None:
        drawn &= data.allowed[back, advice]
    uniforms, cases = _uniforms(table, data.t[back], case_id, seed)
    when, places = _order_of(source, np.array([each is None for each in earlier]), seed)
    arms = np.where(drawn, np.where(uniforms < share, POLICY, ADVICE), UNDRAWN)
    rows = zip(
        places, cases, *(each.tolist() for each in (advice, proposed, arms, forecasts.round(2) + 0.0)), strict=True
    )
    new = (
        Record(when, place, case, identity, advised, action, arm, float(share), forecast)
        for place, case, advised, action, arm, forecast in rows
    )
    return [old or record for old, record in zip(earlier, new, strict=True)]


def _uniforms(table: Table, t: Array, case_id: str | None, seed: int | None) -> tuple[Array, list[str]]:
    """For each row, a uniform number, and a digest that names its case."""
    if case_id is not None:
        keys = case_keys(table, case_id, t)
        return keyed_uniforms(keys, seed), [digest(key, 12) for key in keys]
    if seed is not None and _may_recur(table.frame):
        warn("with no id, one seed would give like cases the same draw in every batch, so the seed was not used")
        seed = None
    if seed is not None and len(table.frame.columns):
        uniforms = row_uniforms(table.frame, f"pilot {seed}")
    else:
        uniforms = np.random.default_rng(seed).random(len(t))
    return uniforms, [digest(repr(each), 12) for each in uniforms.tolist()]


def _may_recur(frame: pd.DataFrame) -> bool:
    if not len(frame.columns) or len(frame) >= WHOLE_PILOT:
        return False
    return len(frame) < FEW_ROWS or bool(frame.astype(str).duplicated().any())


def _order_of(source: object, is_new: Array, seed: int | None) -> tuple[int, list[int]]:
    """The batch's time, and each new row's place. With a seed, a frame's index serves, so that calls repeat."""
    if seed is not None and isinstance(source, pd.DataFrame) and pd.api.types.is_integer_dtype(source.index):
        return 0, source.index.tolist()
    return time.time_ns() // 1000, (np.cumsum(is_new) - 1).tolist()
