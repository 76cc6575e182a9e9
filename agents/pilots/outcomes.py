"""Which outcome a saved policy is valued on, and which way is better."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from confounded_envs.data.schema import Schema
from confounded_envs.support import warn
from confounded_envs.tables.roles import guards_of, split_event
from confounded_envs.tables.spelling import header_key, plain
from confounded_envs.tables.table import Table

#: The arguments that say what the outcome is.
OUTCOME = ("reward", "minimize", "good", "event", "until", "guard")


def with_outcome(schema: Schema, table: Table, given: dict[str, Any]) -> Schema:
    """What is said of the policy's own outcome does not carry over to another. ``given`` has what the user has said."""
    given = {name: given[name] for name in OUTCOME if given.get(name) not in (None, (), [])}
    reward = given.get("reward", schema.reward)
    if header_key(reward) != header_key(schema.reward):
        is_stated = "minimize" in given or "good" in given
        if table.matches(schema.reward):
            if schema.minimize and not is_stated:
                raise ValueError(
                    f"lower is better for the policy's own {schema.reward!r}: say whether it is for {reward!r} too, "
                    "with minimize or maximize"
                )
            if not is_stated:
                warn(f"higher {reward!r} is taken to be better: say which with minimize or maximize")
            schema = replace(schema, minimize=False, good=None, bad=None, event=None, until=None, event_value=None)
        elif schema.minimize and not is_stated:
            warn(f"{reward!r} is taken to be the policy's {schema.reward!r} by another name, so lower is better")
        guards = tuple(each for each in schema.guards if header_key(each.name) != header_key(reward))
        schema = replace(schema, reward=reward, guards=guards)
    if "good" in given:
        schema = replace(schema, good=plain(given["good"]), bad=None, minimize=False)
    if "event" in given:
        event, value = split_event(given["event"], table)
        schema = replace(schema, event=event, event_value=value)
    schema = replace(schema, **{name: given[name] for name in ("minimize", "until") if name in given})
    if bool(schema.event) != (schema.until is not None):
        raise ValueError("a censored time needs both event, its column, and until, the time to count up to")
    added = guards_of(given.get("guard", ()))
    kept = (each for each in schema.guards if header_key(each.name) not in (header_key(x.name) for x in added))
    return replace(schema, guards=(*kept, *added))


def is_own_outcome(schema: Schema, fitted: Schema, table: Table) -> bool:
    """Whether it is the one that the policy was fitted for, perhaps by another name. Its costs are in those units."""
    return _is_same_outcome(schema, fitted) or not table.matches(fitted.reward)


def _is_same_outcome(first: Schema, second: Schema) -> bool:
    return all(getattr(first, name) == getattr(second, name) for name in ("reward", "minimize", "good"))
