"""The bridge interface."""

from __future__ import annotations

from typing import Any, Protocol, Self, runtime_checkable

from confounded_envs.support import Array


@runtime_checkable
class Bridge(Protocol):
    """Finds h with ``E[h(X) - y | instruments] = 0``.

    X and the instruments are (n, columns). y is (n,), or (n, k) for k problems at once, and ``predict`` answers in the
    same form. Learners copy a bridge before each fit.
    """

    def fit(self, X: Any, y: Any, instruments: Any) -> Self: ...

    def predict(self, X: Any) -> Array: ...
