"""Builds the objects of a policy file of an earlier format version, in today's form."""

from __future__ import annotations

from agents.core.saving import State, built
from agents.migrations import agent, retired, rows, world
from agents.migrations.names import ATTRIBUTES, CLASSES

#: Each maps a class's name to what changes its stored attributes.
CHANGES = (retired.CHANGES, rows.CHANGES, world.CHANGES, agent.CHANGES)


def migrated(name: str, state: State) -> object:
    name = CLASSES.get(name, name)
    renamed = ATTRIBUTES.get(name, {})
    state = {renamed.get(attribute, attribute): value for attribute, value in state.items()}
    for changes in CHANGES:
        if name in changes:
            state = changes[name](state)
    return built(name, state)
