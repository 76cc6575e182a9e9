"""Whether an agent has seen many of a log's episodes, and draws that a row's own cells fix."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from agents.core.saving import saveable
from confounded_envs import Dataset
from confounded_envs.data.episode_arrays import EPISODE_FIELDS, STEP_FIELDS
from confounded_envs.support import Array
from confounded_envs.tables.spelling import plain, text_key
from confounded_envs.tables.table import Table

LARGEST_HASH = 2**64 - 1
#: The share of a sketch's bits that are set, and so the chance that a stranger's episode seems to be in it.
DENSITY = 1 / 16
#: The same for the sketch that tells other rewards. It is high, so that it says little of any one reward.
REWARD_DENSITY = 1 / 3
#: The share of the episodes that a sketch leaves out, so that it cannot show that one was not there.
LEFT_OUT = 1 / 4
FALSE_ALARMS = 1e-6


def episode_hashes(data: Dataset, with_rewards: bool = True) -> Array:
    """A 64-bit hash of each episode's logged values."""
    hashes = data.t.astype(np.uint64)
    for column in (*data.observation.T, *data.z.T, *data.w.T, data.action, *[data.reward] * with_rewards):
        hashes = (hashes ^ (column + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
        hashes ^= hashes >> np.uint64(32)
    return np.add.reduceat(hashes, data.starts)


def _places(hashes: Array, size: int) -> Array:
    return (hashes * np.uint64(0xBF58476D1CE4E5B9) >> np.uint64(24)) % np.uint64(size)


def _sketch(hashes: Array, density: float) -> Array:
    """A Bloom filter of one hash function, in packed bits. Only who has all the hashes can tell which are left out."""
    hashes = np.unique(hashes)
    rng = np.random.default_rng(list(hashlib.sha256(hashes.tobytes()).digest()))
    kept = hashes[rng.random(len(hashes)) >= LEFT_OUT]
    bits = np.zeros(8 * int(1 + len(kept) / -np.log1p(-density) / 8), dtype=bool)
    bits[_places(kept, len(bits))] = True
    return np.packbits(bits)


def sketches(episodes: Array, cases: Array | None) -> tuple[Array, Array | None]:
    """Of the episodes' hashes and, if they are given, of their hashes without the rewards."""
    if cases is None:
        return _sketch(episodes, DENSITY), None
    return _sketch(episodes, REWARD_DENSITY), _sketch(cases, DENSITY)


class _Found(NamedTuple):
    """The estimated share of a sketch's episodes that a log holds, and whether chance could not explain it."""

    share: float = 0.0
    stderr: float = 0.0
    is_clear: bool = False


def _found(sketch: Array, hashes: Array, repeats: float) -> _Found:
    if not (sketch.any() and len(hashes)):
        return _Found()
    bits = np.unpackbits(sketch)
    hits = bits[_places(np.unique(hashes), len(bits))]
    density = bits.mean()
    sketched = bits.sum() * -np.log1p(-density) / density
    hits_if_all = sketched * (1 - density)  # Beyond those of chance.
    by_chance = density + (1 - density) * (1 - LEFT_OUT) * repeats
    return _Found(
        share=(hits.sum() - density * len(hits)) / hits_if_all,
        stderr=hits.std() * np.sqrt(len(hits)) / hits_if_all,
        is_clear=bool(stats.binom.sf(int(hits.sum()) - 1, len(hits), by_chance) < FALSE_ALARMS),
    )


@saveable
@dataclass(frozen=True)
class Fingerprint:
    """Enough of a Dataset to recognise it, or many of its episodes, later. It cannot confirm or give back any one.

    Attributes:
        total: the sum of the episodes' hashes.
        episodes: a sketch of those hashes.
        cases: one of their hashes without the rewards, if those alone tell episodes apart.
        repeats: at most this share of new episodes equal a logged one by chance.
        one_in: ``episodes`` knows only the hashes in the lowest of this many equal ranges.
    """

    total: int
    episodes: Array
    cases: Array | None = None
    repeats: float = 0.0
    one_in: int = 1

    @classmethod
    def of(cls, data: Dataset) -> Fingerprint:
        episodes = episode_hashes(data)
        cases = episode_hashes(data, with_rewards=False)
        copies, case_copies = (np.unique(each, return_counts=True)[1] for each in (episodes, cases))
        are_distinct = len(case_copies) > 0.95 * len(copies)
        copies = case_copies if are_distinct else copies
        repeated = copies[copies > 1].sum()  # Good and Turing's estimate, to which three standard errors are added.
        repeats = min(float(repeated + 3 * np.sqrt(2 * repeated)) / len(episodes), 1.0)
        return cls(int(episodes.sum()), *sketches(episodes, cases if are_distinct else None), repeats)

    def is_of(self, data: Dataset) -> bool:
        return int(episode_hashes(data).sum()) == self.total

    def overlaps(self, data: Dataset) -> bool:
        """Whether it holds many of the same episodes, with any rewards. A few pass for chance."""
        return self.is_of(data) or self._cases_in(data).is_clear or self._episodes_in(data).is_clear

    def has_other_rewards(self, data: Dataset) -> bool:
        """Whether many of the episodes that it knows now come with other rewards."""
        if self.is_of(data) or not (cases := self._cases_in(data)).is_clear:
            return False
        episodes = self._episodes_in(data)
        return bool(cases.share - episodes.share > max(0.1 * cases.share, 4 * np.hypot(cases.stderr, episodes.stderr)))

    def _episodes_in(self, data: Dataset) -> _Found:
        hashes = episode_hashes(data)
        return _found(self.episodes, hashes[hashes <= LARGEST_HASH // self.one_in], self.repeats)

    def _cases_in(self, data: Dataset) -> _Found:
        if self.cases is None:
            return _Found()
        return _found(self.cases, episode_hashes(data, with_rewards=False), self.repeats)


def keyed_uniforms(keys: Iterable[str], seed: int | str | None) -> Array:
    """A uniform number for each key, which depends on nothing but that key and the seed."""
    seed = int(np.random.default_rng().integers(2**62)) if seed is None else seed
    texts = (f"{seed} {key}".encode(errors="replace") for key in keys)
    digests = b"".join(hashlib.blake2b(text, digest_size=8).digest() for text in texts)
    return (np.frombuffer(digests, dtype="<u8") >> np.uint64(11)) / 2.0**53


def _spelled(cell: object) -> str:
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

    def key(cells: tuple[object, ...]) -> str:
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
