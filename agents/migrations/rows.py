"""Takes the training rows, and their hashes, out of policies of format versions 1 to 4."""

from collections.abc import Callable

from agents.core.saving import State

CHANGES: dict[str, Callable[[State], State]] = {}
