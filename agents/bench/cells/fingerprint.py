"""A fingerprint of a benchmark's log that is the same on every platform.

Whole numbers are hashed exactly. Real numbers differ in their last digits between platforms, and any rounding of them
has edges, so they are not hashed. Each array of them is reduced to two sums, which are compared with a tolerance.
"""

from __future__ import annotations

import hashlib
import math

import numpy as np

from agents.bench.records import Json
from confounded_envs import Dataset
from confounded_envs.data.images import as_rows
from confounded_envs.support import Array

WHOLE_FIELDS = ("lengths", "action", "recommendation")
REAL_FIELDS = ("observation", "reward", "z", "w")
TOLERANCE = 1e-9  # Of an array's sum of magnitudes.


def fingerprint_of(data: Dataset) -> Json:
    """A ``hash``, and ``sums`` by field."""
    exact = hashlib.sha256()
    for name in WHOLE_FIELDS:
        exact.update(getattr(data, name).astype("<i8").tobytes())
    return {"hash": exact.hexdigest()[:16], "sums": {name: _sums(as_rows(getattr(data, name))) for name in REAL_FIELDS}}


def _sums(array: Array) -> list[float]:
    """The sum of magnitudes, and a sum with weights that vary, so that the order of the values counts."""
    values = np.asarray(array, dtype=float).ravel()
    weights = np.cos(np.arange(len(values)))
    return [float(f"{total:.12g}") for total in (np.abs(values).sum(), (values * weights).sum())]


def same_log(first: Json, second: Json) -> bool:
    return first["hash"] == second["hash"] and all(
        math.isclose(ours, theirs, rel_tol=0, abs_tol=TOLERANCE * first["sums"][name][0])
        for name in REAL_FIELDS
        for ours, theirs in zip(first["sums"][name], second["sums"][name], strict=True)
    )
