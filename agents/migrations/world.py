"""Brings the world models of format version 4 to today's form."""

from collections.abc import Callable

from agents.core.saving import State

CHANGES: dict[str, Callable[[State], State]] = {}
