"""From a pilot's table to its cases and their outcomes. With a record, nothing else says what was drawn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.typing import SeriesGroupBy

from agents.agent.base import Agent
from agents.agent.identity import IDENTITY_LENGTH
from agents.core.drawn_files import COLUMNS
from agents.core.inputs import dummies
from agents.core.record import COLUMN, Record, records_in
from agents.pilots.ages import Ages
from agents.pilots.cases import ANOTHER_POLICY, PilotCases, PilotOutcome, are_copies, unsorted_order
from agents.pilots.gaps import Gaps
from agents.pilots.outcomes import StatedOutcome
from confounded_envs import Dataset
from confounded_envs.support import Array, counted, quietly, warn
from confounded_envs.tables.build_inputs import input_names
from confounded_envs.tables.encode_actions import encode_actions
from confounded_envs.tables.events import read_events, read_guard
from confounded_envs.tables.missing_codes import refuse_missing_codes
from confounded_envs.tables.parse_columns import ANSWERS, Parser
from confounded_envs.tables.parse_numbers import distinct
from confounded_envs.tables.read_cells import read_table
from confounded_envs.tables.roles import declared_codes
from confounded_envs.tables.spelling import find_labels, label_key, text_key

ADVICE = "(advice)"  # A column of our own.
MISPLACED = 0.1  # Of the drawn cases.
#: The highest outcome that counts, or the lowest and the highest.
Cap: TypeAlias = float | Sequence[float] | None


class PilotFile:
    """A table that is read for a saved policy. ``options`` are those of ``read_pilot``.

    Attributes:
        moved: the columns that the user has named, in place of ``COLUMNS`` or the policy's own column of advice.
        records, drawn, rows: each case's first record, whether it was drawn, and its row, in the order of the draws.
        obstacles: what must be put right before any decision.
    """

    def __init__(self, agent: Agent, source: object, stated: StatedOutcome, options: dict[str, Any]) -> None:
        roles = (*COLUMNS, "recommendation")
        self.agent = agent
        self.moved = {role: options[role] for role in roles if options.get(role)}
        self.names = COLUMNS | self.moved
        self.options = {name: value for name, value in options.items() if name not in roles}
        reading = {name: value for name, value in self.options.items() if name != "missing"}
        wanted = [*input_names(agent.schema_), *COLUMNS.values(), COLUMN, stated.reward or ""]
        table = read_table(source, wanted, reading)
        schema = stated.applied_to(agent.schema_, table)
        if labels := dict(schema.value_labels).get(schema.action):
            schema = replace(schema, value_labels=(*schema.value_labels, (self.names["action"], labels)))
        self.schema = schema
        self.table = table.labelled_like(schema)
        numeric = [schema.reward, *(each.name for each in schema.guards)]
        self.parser = Parser(self.table, numeric, schema.missing + declared_codes(options.get("missing")), reading)
        self.obstacles: list[str] = []
        self.records: list[Record] = []
        self.gaps = Gaps()
        self.drawn = np.zeros(0, dtype=bool)
        self._keep(np.arange(len(table.frame)))
        if records := records_in(table):
            self.gaps = Gaps.of(list(filter(None, records)))
            self._keep_first_draws(records)
            self._check_records()

    @property
    def is_trial(self) -> bool:
        """Whether it is a pilot of one decision with a record."""
        return bool(self.records) and self.agent.horizon_ == 1

    @property
    def may_be_renamed(self) -> bool:
        """Whether its outcome could be the policy's own by another name, as the table lacks that one."""
        return not self.table.matches(self.agent.schema_.reward)

    def _keep(self, rows: Array) -> None:
        """These rows are its cases, one each."""
        self.rows = self._entries = rows
        self._case_of_entry = np.arange(len(rows))

    def _keep_first_draws(self, records: list[Record | None]) -> None:
        ordered = sorted((record, row) for row, record in enumerate(records) if record)
        self._entries = np.array([row for _, row in ordered])
        self._case_of_entry = pd.factorize(pd.Series([record.case for record, _ in ordered]))[0]
        is_copy = pd.Series(self._case_of_entry).duplicated().to_numpy()
        self.rows = self._entries[~is_copy]
        self.records = [ordered[entry][0] for entry in np.flatnonzero(~is_copy)]
        self.drawn = np.array([each.is_drawn for each in self.records])
        if strays := len(records) - len(ordered):
            warn(f"left out {counted(strays, 'row')} with no record of a draw")
        if len(copies := np.flatnonzero(is_copy)):
            redrawn = sum(ordered[entry][0] != self.records[self._case_of_entry[entry]] for entry in copies)
            again = f", and {redrawn:,} of them were drawn again" if redrawn else ""
            first = self.table.place(self._entries[copies[0]])
            warn(
                f"a case is repeated in {counted(len(copies), 'row')}{again}, first {first}. Each case counts once, by "
                "its first draw"
            )

    def _check_records(self) -> None:
        others = sum(each.identity != self.agent.identity_ for each in self.records)
        if others == len(self.records):
            raise ValueError(ANOTHER_POLICY)
        if others:
            self.obstacles.append(f"another policy than this one drew {counted(others, 'case')}. Leave those out")
        if max(max(each.advice, each.proposed) for each in self.records) >= len(self.schema.labels):
            raise ValueError("this pilot was drawn by a policy with other actions")
        if (name := self.names["randomized"]) is True or not self.table.matches(name):
            return
        marked = np.array([ANSWERS.get(label_key(cell)) == 1 for cell in self.table.column(name)])[self.rows]
        differing = min((marked & ~self.drawn).sum(), (self.drawn & ~marked).sum())
        if differing > MISPLACED * self.drawn.sum():
            self.obstacles.append(
                f"the records disagree with {name!r} in {counted(2 * differing, 'row')} or more. If a column was "
                "sorted on its own, outcomes now lie beside the wrong draws: restore the file"
            )

    def of_each_case(self, values: Array) -> SeriesGroupBy:
        """From each row's. A case that was entered twice has two."""
        return pd.Series(values[self._entries]).groupby(self._case_of_entry)

    def _by_case(self, values: Array) -> Array:
        """A case whose rows disagree has none."""
        own = self.of_each_case(values)
        disputed = own.max() > own.min()
        if count := disputed.sum():
            warn(f"the rows of {counted(count, 'repeated case')} disagree, so those count as having no outcome")
        return own.first().mask(disputed).to_numpy()

    def outcome(self, cap: Cap) -> PilotOutcome:
        schema = self.schema
        parser = self.parser
        sign = -1 if schema.minimize else 1
        if schema.good is not None:
            return PilotOutcome(self._by_case(parser.indicator(schema.reward, schema.good, schema.bad)), (0.0, 1.0))
        values = self._by_case(parser.numbers_or_answers(schema.reward, "name its good value with good, "))
        try:
            refuse_missing_codes(parser, schema.reward, values, self.rows)
        except ValueError as error:  # A few of -99 would decide a pilot, with or without a cap.
            self.obstacles.append(str(error))
        if schema.event:
            if cap is not None or (values < 0).any():
                raise ValueError("a censored time is capped by until alone, and cannot be negative")
            events = self._by_case(read_events(parser, schema.event, schema.event_value))
            return PilotOutcome(np.where(np.isnan(events), np.nan, sign * values), None, events == 1, schema.until)
        if cap is None:
            return PilotOutcome.of(values).signed(sign)
        low, high = np.append(0.0, cap) if np.ndim(cap) == 0 else np.asarray(cap, dtype=float)
        if not -1e100 <= low < high <= 1e100:
            raise ValueError(f"a cap runs from a finite low end up to a high one, and not from {low:g} to {high:g}")
        if np.ndim(cap) == 0 and (values < 0).any():
            raise ValueError(f"{schema.reward!r} has negative values, so its cap needs a low end and a high one")
        return PilotOutcome(values.clip(low, high), (low, high)).signed(sign)

    def guards(self) -> list[PilotOutcome]:
        found = ((self._by_case(read_guard(self.parser, each.name)), each.better) for each in self.schema.guards)
        return [PilotOutcome.of(values).signed(1 if better == "higher" else -1) for values, better in found]

    def cases(self, ages: Ages) -> PilotCases:
        if not self.records:
            cases = self._unrecorded()
            order = unsorted_order(cases, self.outcome(None))
            self._keep(self.rows[order])
            return replace(cases[order], is_due=ages.due(self.parser, self.rows))
        draws = pd.DataFrame(self.records)
        advice = draws.advice.to_numpy()
        cases = PilotCases(
            drawn=self.drawn,
            advice=advice,
            action=np.array([each.action for each in self.records]),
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
        needed = (self.names[role] for role in COLUMNS)
        if lacking := [name for name in needed if name is not True and not self.table.matches(name)]:
            raise ValueError(
                f"a running interval needs a pilot, and this table has no record and no column {lacking[0]!r}"
            )
        action, advice = (
            encode_actions(parser, x, self.rows, labels) for x in (self.names["action"], self.advice_column())
        )
        marks = self.names["randomized"]
        drawn = np.full(len(action), True) if marks is True else parser.numbers_or_answers(marks) == 1
        if (blank := drawn & (np.minimum(action, advice) < 0)).any():
            raise ValueError(f"the drawn case at {self.table.place(blank.argmax())} has no action, or no advice")
        data = self._inputs(self.rows, advice.clip(0))
        propensity = parser.numbers(self.names["propensity"])
        cells = self.table.frame.astype(str)
        is_copy = cells.duplicated().to_numpy()
        inputs = np.column_stack([data.observation, data.z, advice])
        if is_copy[drawn].any() and are_copies(cells[drawn], inputs[drawn], propensity[drawn]):
            first = self.table.place(is_copy.argmax())
            warn(f"a case is repeated in {counted(is_copy.sum(), 'row')}, first {first}. Each case counts once")
            self._keep(np.flatnonzero(~is_copy))
        columns = (each[self.rows] for each in (drawn, advice.clip(0), action.clip(0), propensity))
        return PilotCases.unrecorded(self.agent, data.select(self.rows), *columns)
