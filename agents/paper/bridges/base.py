"""The bridge interface."""

from __future__ import annotations

from typing import Protocol, Self, runtime_checkable

from numpy.typing import ArrayLike

from confounded_envs.support import Array


@runtime_checkable
class Bridge(Protocol):
    """Finds h with ``E[h(X) - y | instruments] = 0``.

    X and the instruments are (n, columns). y is (n,), or (n, k) for k problems at once, and ``predict`` answers in the
    same form. Learners copy a bridge before each fit.
    """

    def fit(self, X: ArrayLike, y: ArrayLike, instruments: ArrayLike) -> Self: ...

    def predict(self, X: ArrayLike) -> Array: ...
