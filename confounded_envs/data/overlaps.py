"""Which episodes of several logs are the same draws, and so must not count as two."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse, stats

from confounded_envs.data.episode_arrays import EpisodeArrays
from confounded_envs.data.images import holds_images
from confounded_envs.support import Array, counted

LEVEL = 1e-6  # The chance of refusing honest samples.
MIXER = np.uint64(0x9E3779B97F4A7C15)


def refuse_repeats(logs: Sequence[EpisodeArrays], origin: Array) -> None:
    """A log repeats earlier ones if all the draws that they share went alike, or if too many episodes are equal."""
    content = np.concatenate([_contents(log) for log in logs])
    log_of = np.repeat(np.arange(len(logs)), [len(log) for log in logs])
    shared = (origin > 0) & _is_in_earlier_log(origin, log_of)
    copied = shared & _is_in_earlier_log(content ^ origin.astype(np.uint64), log_of)
    shares, copies = (np.bincount(log_of[each], minlength=len(logs)) for each in (shared, copied))
    repeats = np.where(copies == shares, copies, 0) + _equal_beyond_chance(content[~shared], log_of[~shared], len(logs))
    if repeats.any():
        last = np.flatnonzero(repeats)[-1]
        raise ValueError(
            f"log {last + 1} repeats {counted(repeats[last], 'episode')} of another log, which would count twice: "
            "leave them out, or collect each log with its own seed. If they are equal by design, pass independent=True"
        )


def with_twins(logs: Sequence[EpisodeArrays], origin: Array, group: Array | None) -> Array | None:
    """The groups, where episodes that met the same noise under different policies now share one."""
    log_of = np.repeat(np.arange(len(logs)), [len(log) for log in logs])
    if not ((origin > 0) & _is_in_earlier_log(origin, log_of)).any():
        return group
    episodes = np.arange(len(origin))
    twins = np.where(origin > 0, _first_like(origin), episodes)
    mates = episodes if group is None else _first_like(group)
    links = sparse.coo_array((np.ones(2 * len(episodes)), (np.tile(episodes, 2), np.append(twins, mates))))
    links.resize(len(episodes), len(episodes))
    return sparse.csgraph.connected_components(links, directed=False)[1]


def _first_like(keys: Array) -> Array:
    """For each key, the first place that has it."""
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    return first[places]


def _is_in_earlier_log(keys: Array, log_of: Array) -> Array:
    return log_of[_first_like(keys)] < log_of


def _contents(log: EpisodeArrays) -> Array:
    """A hash of each episode. Images are left out, as they are large."""
    arrays = [log.action, log.reward, log.z, log.w, *([] if holds_images(log.observation) else [log.observation])]
    return episode_hashes((x for array in arrays if array.size for x in array.reshape(len(array), -1).T), log.t)


def episode_hashes(columns: Iterable[Array], steps: Array) -> Array:
    """``steps`` is each row's place in its episode."""
    hashes = steps.astype(np.uint64) + MIXER
    for column in columns:
        hashes ^= np.add(column, 0.0, dtype=float).view(np.uint64)
        hashes *= MIXER
        hashes ^= hashes >> np.uint64(32)
    return np.add.reduceat(hashes, np.flatnonzero(steps == 0))


def _equal_beyond_chance(content: Array, log_of: Array, logs: int) -> Array:
    """For each log, how many of its episodes occur just once more and in another log, or 0 if chance explains that.

    In samples of one task such a pair falls on any two places alike, however small and discrete the task is.
    """
    _, first, places, counts = np.unique(content, return_index=True, return_inverse=True, return_counts=True)
    second = np.flatnonzero((counts[places] == 2) & (first[places] < np.arange(len(content))))
    pairs = np.array([log_of[first[places[second]]], log_of[second]])
    split = np.bincount(pairs[:, pairs[0] != pairs[1]].ravel(), minlength=logs)
    sizes = np.bincount(log_of, minlength=logs)
    chance = 2 * sizes * (len(content) - sizes) / max(len(content) * (len(content) - 1), 1)
    return np.where(stats.binom.sf(split - 1, len(second), chance) < LEVEL / logs, split, 0)
