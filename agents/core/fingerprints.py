"""Which episodes an agent has already seen."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from agents.core.saving import saveable
from confounded_envs import Dataset
from confounded_envs.data.episode_arrays import EPISODE_FIELDS, STEP_FIELDS
from confounded_envs.support import Array
from confounded_envs.tables.spelling import plain, text_key
from confounded_envs.tables.table import Table

SKETCH_SIZE = 256


def episode_hashes(data: Dataset, with_rewards: bool = True) -> Array:
    """A 64-bit hash of each episode's logged values."""
    hashes = data.t.astype(np.uint64)
    for column in (*data.observation.T, *data.z.T, *data.w.T, data.action, *[data.reward] * with_rewards):
        hashes = (hashes ^ (column + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
        hashes ^= hashes >> np.uint64(32)
    return np.add.reduceat(hashes, data.starts)


@saveable
@dataclass(frozen=True)
class Fingerprint:
    """Enough of a Dataset to recognise it, or a part of it, later.

    ``cases`` are the hashes of the same episodes without their rewards, if those alone tell episodes apart.
    """

    total: int
    smallest: Array
    cases: Array | None = None

    @classmethod
    def of(cls, data: Dataset) -> Fingerprint:
        hashes = episode_hashes(data)
        distinct, first = np.unique(hashes, return_index=True)
        cases = episode_hashes(data, with_rewards=False)
        are_distinct = len(np.unique(cases)) > 0.95 * len(distinct)
        # Where episodes repeat by chance, a shared one is no sign of shared data.
        kept = SKETCH_SIZE if 2 * len(distinct) > len(hashes) else 0
        return cls(int(hashes.sum()), distinct[:kept].copy(), cases[first[:kept]] if are_distinct else None)

    def is_of(self, data: Dataset) -> bool:
        return int(episode_hashes(data).sum()) == self.total

    def has_other_rewards(self, data: Dataset) -> bool:
        """Whether many of the episodes that it knows now come with other rewards."""
        if self.cases is None or not (known := np.isin(self.cases, episode_hashes(data, with_rewards=False))).any():
            return False
        return bool(np.isin(self.smallest[known], episode_hashes(data)).mean() < 0.9)

    def overlaps(self, data: Dataset) -> bool:
        hashes = episode_hashes(data)
        return int(hashes.sum()) == self.total or bool(np.isin(self.smallest, hashes).any())


def keyed_uniforms(keys: Iterable[str], seed: int | str | None) -> Array:
    """A uniform number for each key, which depends on nothing but that key and the seed."""
    seed = int(np.random.default_rng().integers(2**62)) if seed is None else seed
    texts = (f"{seed} {key}".encode(errors="replace") for key in keys)
    digests = b"".join(hashlib.blake2b(text, digest_size=8).digest() for text in texts)
    return (np.frombuffer(digests, dtype="<u8") >> np.uint64(11)) / 2.0**53


def _spelled(cell: Any) -> str:
    return "" if pd.isna(cell) is True else text_key(plain(cell))


def case_keys(table: Table, name: str, t: Array) -> list[str]:
    """Each row's id and step. The id 7 is the same in a CSV, where it is text, as in a frame."""
    keys = [f"{_spelled(cell)} {step}" for cell, step in zip(table.column(name).tolist(), t, strict=True)]
    for place, (key, copies) in enumerate(zip(keys, pd.Series(keys).duplicated(), strict=True)):
        if key.startswith(" ") or copies:
            raise ValueError(f"the id {name!r} is {'repeated' if copies else 'empty'} at {table.place(place)}")
    return keys


def row_uniforms(frame: pd.DataFrame, seed: int | str | None) -> Array:
    """Keyed by each row's cells. Copies of a row are told apart by their order."""
    seen = Counter[str]()

    def key(cells: tuple[Any, ...]) -> str:
        text = "\t".join(map(_spelled, cells))
        seen[text] += 1
        return f"{seen[text]} {text}"

    return keyed_uniforms(map(key, frame.itertuples(index=False)), seed)


def digest_of(data: Dataset) -> bytes:
    """Of all that a learner may read in it."""
    digest = hashlib.sha256(repr((data.n_actions, data.horizon, data.categorical)).encode())
    for name in (*STEP_FIELDS, *EPISODE_FIELDS):
        if (values := getattr(data, name)) is not None:
            digest.update(repr((name, values.shape)).encode() + np.ascontiguousarray(values).tobytes())
    return digest.digest()
