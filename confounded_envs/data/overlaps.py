"""Which episodes of several logs are the same draws, and so must not count as two."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse, stats

from confounded_envs.data.episode_arrays import EpisodeArrays
from confounded_envs.data.images import holds_images
from confounded_envs.support import Array, counted

LEVEL = 1e-6  # The chance of refusing honest samples.
MIXER = np.uint64(0x9E3779B97F4A7C15)


def refuse_repeats(logs: Sequence[EpisodeArrays]) -> None:
    """A log repeats earlier ones if all the draws that they share went alike, or if too many episodes are equal."""
    ends = np.cumsum([len(log) for log in logs])
    origin = np.concatenate([log.origin for log in logs])
    content = np.concatenate([_contents(log) for log in logs])
    log_of = np.searchsorted(ends, np.arange(ends[-1]), side="right")
    shared = (origin > 0) & _is_in_earlier_log(origin, log_of)
    copied = shared & _is_in_earlier_log(content ^ origin.astype(np.uint64), log_of)
    for number, (log, end) in enumerate(zip(logs[1:], ends[1:], strict=True), start=2):
        own = slice(end - len(log), end)
        count = int(copied[own].sum()) if (copied[own] == shared[own]).all() else 0
        count = count or _equal_beyond_chance(content[: own.start], content[own][~shared[own]], LEVEL / len(logs))
        if count:
            raise ValueError(
                f"log {number} repeats {counted(count, 'episode')} of an earlier log, which would count twice: leave "
                "them out, or collect each log with its own seed. If they are equal by design, pass independent=True"
            )


def with_twins(logs: Sequence[EpisodeArrays], group: Array | None) -> Array | None:
    """The groups, where episodes that met the same noise under different policies now share one."""
    origin = np.concatenate([log.origin for log in logs])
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
    hashes = log.t.astype(np.uint64) + MIXER
    for array in arrays:
        for column in array.reshape(len(array), -1).T if array.size else ():
            hashes = (hashes ^ (column + 0.0).view(np.uint64)) * MIXER
            hashes ^= hashes >> np.uint64(32)
    return np.add.reduceat(hashes, log.starts)


def _equal_beyond_chance(earlier: Array, later: Array, level: float) -> int:
    """Of the episodes that occur just twice, how many are once in each sample, if that is too many.

    In two samples of one task such a pair falls on any two places alike, however small and discrete the task is.
    """
    _, places, counts = np.unique(np.append(earlier, later), return_inverse=True, return_counts=True)
    in_later = np.bincount(places[len(earlier) :], minlength=len(counts))[counts == 2]
    if not (split := int((in_later == 1).sum())):
        return 0
    chance = 2 * len(earlier) * len(later) / len(places) / (len(places) - 1)
    return split if stats.binom.sf(split - 1, len(in_later), chance) < level else 0
