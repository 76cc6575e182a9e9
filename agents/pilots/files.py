"""From a pilot's table to its cases and their outcomes. With a record, nothing else says what was drawn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from agents.agent.base import Agent
from agents.agent.identity import IDENTITY_LENGTH
from agents.core.inputs import dummies
from agents.core.record import UNDRAWN, Record, records_in
from agents.pilots.ages import Ages
from agents.pilots.cases import ANOTHER_POLICY, PilotCases, PilotOutcome, forecast_inputs, unsorted_order
from confounded_envs import Dataset
from confounded_envs.data.schema import Schema
from confounded_envs.support import Array, check_range, counted, quietly, warn
from confounded_envs.tables.encode_actions import encode_actions
from confounded_envs.tables.events import read_events, read_guard
from confounded_envs.tables.missing_codes import refuse_missing_codes
from confounded_envs.tables.parse_columns import ANSWERS, Parser
from confounded_envs.tables.parse_numbers import distinct
from confounded_envs.tables.roles import declared_codes, split_event
from confounded_envs.tables.spelling import find_labels, label_key, text_key
from confounded_envs.tables.table import Table

#: By role, the columns that a pilot writes.
COLUMNS = {"action": "action", "randomized": "drawn", "propensity": "propensity"}
#: Columns of our own, which hold what the records say.
ACTION = "(drawn action)"
ADVICE = "(advice)"
DRAWN = "(drawn)"
PROPENSITY = "(propensity)"
MISPLACED = 0.1  # Of the drawn cases.
#: The highest outcome that counts, or the lowest and the highest.
Cap: TypeAlias = float | Sequence[float] | None


class PilotFile:
    """``rows`` has each case's row of the table, in the order of the draws. ``copies`` are further rows of a case.

    ``roles`` may name the columns of ``COLUMNS`` and the ``recommendation``, and the rest are options of reading.
    """

    def __init__(
        self, agent: Agent, table: Table, schema: Schema, roles: dict[str, str | None], options: dict[str, Any]
    ) -> None:
        self.agent = agent
        self.schema = schema
        self.options = options
        self.names = COLUMNS | {role: name for role, name in roles.items() if name}
        labelled = dict(schema.value_labels).get(schema.action)
        like = (
            replace(schema, value_labels=(*schema.value_labels, (self.names["action"], labelled)))
            if labelled
            else schema
        )
        self.table = table.labelled_like(like)
        numeric = [schema.reward, *(each.name for each in schema.guards)]
        self.parser = Parser(self.table, numeric, schema.missing + declared_codes(options.get("missing")), options)
        #: What must be put right before any decision.
        self.obstacles: list[str] = []
        self.copies: list[tuple[int, int]] = []
        records = records_in(table)
        self.records = self._first_draws(records) if records else None
        if self.records is None:
            self.rows = np.arange(len(table.frame))
        else:
            self._check_places(self.records)

    @property
    def may_be_renamed(self) -> bool:
        """Whether its outcome could be the policy's own by another name, as the table lacks that one."""
        return not self.table.matches(self.agent.schema_.reward)

    def _check_places(self, records: list[Record]) -> None:
        if not self.table.matches(name := self.names["randomized"]):
            return
        marked = np.array([ANSWERS.get(label_key(cell)) == 1 for cell in self.table.column(name)])
        is_drawn = np.array([each.arm != UNDRAWN for each in records])
        differing = min((marked[self.rows] & ~is_drawn).sum(), (is_drawn & ~marked[self.rows]).sum())
        if differing > MISPLACED * is_drawn.sum():
            self.obstacles.append(
                f"the records disagree with {name!r} in {counted(2 * differing, 'row')} or more. If a column was "
                "sorted on its own, outcomes now lie beside the wrong draws: restore the file"
            )

    def _first_draws(self, records: list[Record | None]) -> list[Record]:
        ordered = sorted((record, row) for row, record in enumerate(records) if record)
        places: dict[str, int] = {}
        kept: list[tuple[Record, int]] = []
        redrawn = 0
        for record, row in ordered:
            if record.case in places:
                self.copies.append((places[record.case], row))
                redrawn += record != kept[places[record.case]][0]
            else:
                places[record.case] = len(kept)
                kept.append((record, row))
        if strays := len(records) - len(ordered):
            warn(f"left out {counted(strays, 'row')} with no record of a draw")
        if self.copies:
            again = f", and {redrawn:,} of them were drawn again" if redrawn else ""
            first = self.table.place(self.copies[0][1])
            warn(
                f"a case is repeated in {counted(len(self.copies), 'row')}{again}, first {first}. Each case counts "
                "once, by its first draw"
            )
        others = sum(record.identity != self.agent.identity_ for record, _ in kept)
        if others == len(kept):
            raise ValueError(ANOTHER_POLICY)
        if others:
            self.obstacles.append(f"another policy than this one drew {counted(others, 'case')}. Leave those out")
        if max(max(record.advice, record.proposed) for record, _ in kept) >= len(self.schema.labels):
            raise ValueError("this pilot was drawn by a policy with other actions")
        self.rows = np.array([row for _, row in kept])
        return [record for record, _ in kept]

    def by_case(self, values: Array) -> Array:
        """From each row's. A case whose rows disagree has none."""
        found = values[self.rows]
        disputed = set()
        for place, row in self.copies:
            if np.isnan(found[place]):
                found[place] = values[row]
            elif values[row] != found[place] and not np.isnan(values[row]):
                disputed.add(place)
        if disputed:
            warn(f"the rows of {counted(len(disputed), 'repeated case')} disagree, so those count as having no outcome")
        found[list(disputed)] = np.nan
        return found

    def outcome(self, cap: Cap) -> PilotOutcome:
        schema = self.schema
        parser = self.parser
        sign = -1 if schema.minimize else 1
        if schema.good is not None:
            return PilotOutcome(self.by_case(parser.indicator(schema.reward, schema.good, schema.bad)), (0.0, 1.0))
        values = self.by_case(parser.numbers_or_answers(schema.reward, "name its good value with good, "))
        self._check_for_codes(values)
        if schema.event:
            if cap is not None or (values < 0).any():
                raise ValueError("a censored time is capped by until alone, and cannot be negative")
            events = self.by_case(read_events(parser, schema.event, schema.event_value))
            return PilotOutcome(np.where(np.isnan(events), np.nan, sign * values), None, events == 1, schema.until)
        if cap is None:
            return _signed(PilotOutcome.of(values), sign)
        low, high = np.append(0.0, cap) if np.ndim(cap) == 0 else np.asarray(cap, dtype=float)
        check_range("cap", high, low + 1e-100, 1e100)
        if np.ndim(cap) == 0 and (values < 0).any():
            raise ValueError(f"{schema.reward!r} has negative values, so its cap needs a low end and a high one")
        return _signed(PilotOutcome(values.clip(low, high), (low, high)), sign)

    def _check_for_codes(self, values: Array) -> None:
        """A few of -99 would decide a pilot, with or without a cap."""
        try:
            refuse_missing_codes(self.parser, self.schema.reward, values, self.rows)
        except ValueError as error:
            self.obstacles.append(str(error))

    def guards(self) -> list[PilotOutcome]:
        found = ((self.by_case(read_guard(self.parser, each.name)), each.better) for each in self.schema.guards)
        return [_signed(PilotOutcome.of(values), 1 if better == "higher" else -1) for values, better in found]

    def cases(self, ages: Ages) -> PilotCases:
        if self.records is None:
            cases = self._unrecorded()
            self.rows = unsorted_order(cases, self.outcome(None))
            return replace(cases[self.rows], is_due=ages.due(self.parser, self.rows))
        draws = pd.DataFrame(self.records)
        advice = draws.advice.to_numpy()
        action = np.array([each.action for each in self.records])
        cases = PilotCases(
            drawn=(draws.arm != UNDRAWN).to_numpy(),
            advice=advice,
            action=action,
            share=draws.share.to_numpy(),
            given=self._given(),
            proposed=draws.proposed.to_numpy(),
            inputs=np.column_stack([draws.forecast, dummies(advice, len(self.schema.labels))]),
            is_due=ages.due(self.parser, self.rows),
        )
        if len(self.agent.identity_) < IDENTITY_LENGTH and self._has_inputs():  # Another policy may share a short one.
            cases.check_drawn_by(self.agent, self._inputs(self.rows, advice))
        return cases

    def _has_inputs(self) -> bool:
        columns = (*self.schema.state, *(self.schema.z if self.agent.use_z else ()))
        names = [column.name for column in columns] + [name for _, name in self.schema.allowed]
        return all(map(self.table.matches, names))

    def _inputs(self, rows: Array, advice: Array) -> Dataset:
        """What the policy read of the cases in these rows."""
        frame = self.table.frame.iloc[rows].assign(**{ADVICE: np.array(self.schema.labels, dtype=object)[advice]})
        with quietly():
            inputs = self.agent._read(replace(self.table, frame=frame), self.options | {"recommendation": ADVICE}, True)
        return inputs.data.select(np.argsort(inputs.order))

    def _given(self) -> Array:
        """Staff may have given something that is none of the actions."""
        if not self.table.matches(self.names["action"]):
            return np.full(len(self.rows), -1)
        places, cells = distinct(self.parser.labelled(self.names["action"]))
        found = find_labels(cells, self.schema.labels)
        is_other = (found < 0) & np.array([bool(text_key(cell)) for cell in cells])
        return np.where(is_other, len(self.schema.labels), found)[places][self.rows]

    def advice_column(self) -> str:
        trained = self.schema.recommendation or self.schema.action
        return self.names.get("recommendation") or ("recommendation" if trained == "action" else trained)

    def _unrecorded(self) -> PilotCases:
        parser = self.parser
        labels = self.schema.labels
        if lacking := [self.names[role] for role in COLUMNS if not self.table.matches(self.names[role])]:
            raise ValueError(
                f"a running interval needs a pilot, and this table has no record and no column {lacking[0]!r}"
            )
        action, advice = (
            encode_actions(parser, x, self.rows, labels) for x in (self.names["action"], self.advice_column())
        )
        drawn = parser.numbers_or_answers(self.names["randomized"]) == 1
        if (blank := drawn & (np.minimum(action, advice) < 0)).any():
            raise ValueError(f"the drawn case at {self.table.place(blank.argmax())} has no action, or no advice")
        data = self._inputs(self.rows, advice.clip(0))
        propensity = parser.numbers(self.names["propensity"])
        cases = PilotCases.unrecorded(drawn, advice.clip(0), action.clip(0), propensity, forecast_inputs(data))
        cases.check_drawn_by(self.agent, data)
        return cases

    def as_trial(self, outcome: PilotOutcome) -> tuple[Table, Schema]:
        """For a report: a row for each case, with the record's own draws in columns of their own."""
        assert self.records is not None
        labels = np.array(self.schema.labels, dtype=object)
        rows = self.rows.copy()
        is_blank = np.array([not text_key(cell) for cell in self.parser.labelled(self.schema.reward)])
        for place, row in self.copies:
            if is_blank[rows[place]]:
                rows[place] = row
        drawn = np.array([each.arm != UNDRAWN for each in self.records])
        columns = {
            ACTION: labels[[each.action for each in self.records]],
            ADVICE: labels[[each.advice for each in self.records]],
            DRAWN: drawn,
            PROPENSITY: [each.propensity for each in self.records],
        }
        known = np.flatnonzero(~np.isnan(outcome.values))
        frame = self.table.frame.iloc[rows].assign(**columns)
        if len(known) and drawn[known].all() and not drawn.all():
            warn("only the drawn cases have outcomes, so the gain is known, but not the mean outcome of all cases")
            guards = (split_event(each.name, self.table)[0] for each in self.schema.guards)
            names = (self.schema.reward, self.schema.event, *guards)
            for place in (self.table.matches(name)[0] for name in names if name):
                frame.iloc[~drawn, place] = frame.iloc[np.resize(known, (~drawn).sum()), place].to_numpy()
        schema = replace(self.schema, action=ACTION, recommendation=ADVICE, randomized=DRAWN, propensity=PROPENSITY)
        return replace(self.table, frame=frame.iloc[: known.max(initial=0) + 1]), schema


def _signed(outcome: PilotOutcome, sign: int) -> PilotOutcome:
    if sign > 0:
        return outcome
    return PilotOutcome(0.0 - outcome.values, outcome.bounds and (-outcome.bounds[1], -outcome.bounds[0]))
