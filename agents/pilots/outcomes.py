"""Which outcome a saved policy is valued on, and which way is better."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from confounded_envs.data.schema import Label, Schema
from confounded_envs.tables.roles import guards_of, split_event
from confounded_envs.tables.spelling import header_key, plain
from confounded_envs.tables.table import Table


@dataclass(frozen=True)
class StatedOutcome:
    """What the user has said of it, in the arguments of ``Dataset.from_table``. The rest is as the policy's own."""

    reward: str | None = None
    minimize: bool | None = None
    good: Label | None = None
    event: str | None = None
    until: float | None = None
    guard: str | Sequence[str] = ()

    def applied_to(self, schema: Schema, table: Table) -> Schema:
        if self.reward is not None and header_key(self.reward) != header_key(schema.reward):
            schema = self._with_other_reward(schema, table, self.reward)
        if self.good is not None:
            schema = replace(schema, good=plain(self.good), bad=None, minimize=False)
        if self.event is not None:
            event, value = split_event(self.event, table)
            schema = replace(schema, event=event, event_value=value)
        if self.minimize is not None:
            schema = replace(schema, minimize=self.minimize)
        if self.until is not None:
            schema = replace(schema, until=self.until)
        if schema.minimize and schema.good is not None:
            raise ValueError(f"{schema.good!r} is the good value of {schema.reward!r}, so leave out minimize")
        if bool(schema.event) != (schema.until is not None):
            raise ValueError("a censored time needs both event, its column, and until, the time to count up to")
        added = guards_of(self.guard)
        names = {header_key(each.name) for each in added}
        return replace(schema, guards=(*(each for each in schema.guards if header_key(each.name) not in names), *added))

    def _with_other_reward(self, schema: Schema, table: Table, reward: str) -> Schema:
        """Nothing that is known of the policy's own outcome carries over to a column of another name."""
        table.column(reward)  # A misspelt name is the first thing to put right.
        if self.minimize is None and self.good is None:
            raise ValueError(
                f"the policy was fitted for {schema.reward!r}, so say which way is better for {reward!r}: give "
                "--minimize or --maximize (in Python, minimize=True or False), or name its good value"
            )
        if schema.event and self.event is None and table.matches(schema.event) and not table.matches(schema.reward):
            is_event_itself = header_key(reward) == header_key(schema.event)
            if not is_event_itself and self.good is None:
                raise ValueError(
                    f"if {reward!r} is the censored time {schema.reward!r}, give it that name. If it is not censored, "
                    f"take the column {schema.event!r} out of the table"
                )
        guards = tuple(each for each in schema.guards if header_key(each.name) != header_key(reward))
        schema = replace(schema, reward=reward, guards=guards, minimize=False, good=None, bad=None)
        return replace(schema, event=None, until=None, event_value=None)


def is_own_outcome(schema: Schema, fitted: Schema) -> bool:
    """Whether it is the one that the policy was fitted for. Its costs and its predicted gain are in those units."""
    is_same_column = header_key(schema.reward) == header_key(fitted.reward)
    return is_same_column and (schema.minimize, schema.good) == (fitted.minimize, fitted.good)
