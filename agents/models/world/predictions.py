"""Whether a world predicts episodes that it was not fitted on: W, the advice, the reward, and the worth of the move.

In a simulated log, each is regressed on the past and on what its own step has shown. If the world is right, then in a
real log nothing that those regressions read goes with what they leave.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agents.core.folds import clusters
from agents.models.world.bridge import Bridge, Solved, episode_totals
from agents.models.world.terms import MAX_COLUMNS, Steps, earlier, fading, least_squares, products
from agents.regression.cells import cell_sums
from agents.regression.ridge import whitening
from agents.regression.sample import TESTED_ROWS, sample_of
from confounded_envs import Dataset
from confounded_envs.support import Array

LONGEST_DELAY = 8
LONGEST_TESTED = 24  # Steps.
LEAST_EARLIER_SHARE = 0.02
MOST_TARGETS = 4
CLEAR = 3.0


class Misprediction(NamedTuple):
    """The mean square of the world's errors in predicting ``what``.

    Attributes:
        share: as a share of what no prediction could explain.
        excess: less what the noise of fitting and of testing would give, as a multiple of the latter.
        surprise: the normal score of its p-value.
    """

    what: str
    share: float
    excess: float
    surprise: float

    @classmethod
    def pooled(cls, folds: Sequence[Misprediction]) -> Misprediction:
        """Two folds show much the same gap from its two sides, so their surprises do not add up."""
        return cls(folds[0].what, *np.mean([each[1:] for each in folds], axis=0))

    @property
    def is_clear(self) -> bool:
        return bool(self.surprise > CLEAR)


def mispredictions(bridge: Bridge, held_out: Dataset, fitted_on: int) -> list[Misprediction]:
    """``fitted_on`` is how many episodes the world has seen."""
    held_out = held_out.select(slice(np.searchsorted(held_out.starts, TESTED_ROWS)))
    simulated = bridge.shadowed
    real = bridge.solved(held_out)
    by_chance = 1 + len(held_out) / fitted_on + len(held_out) / len(simulated.steps.data)
    pasts = [_past(rows) for rows in (simulated, real)]
    forecast = least_squares(pasts[0], simulated.steps.w)
    left = (real.steps.w - pasts[1] @ forecast) * bridge.reader.has_w
    found = [_tested("W", pasts[1], left, held_out, by_chance)]

    signs = [_before_advice(rows) for rows in (simulated, real)]
    left = real.steps.advice - signs[1] @ least_squares(signs[0], simulated.steps.advice)
    found.append(_tested("the advice", signs[1], left[:, :MOST_TARGETS], held_out, by_chance))

    known = [_known(rows, past, past @ forecast) for rows, past in zip((simulated, real), pasts, strict=True)]
    slopes = least_squares(known[0], _outcomes(simulated))
    left = _outcomes(real) - known[1] @ slopes
    for what, errors in zip(("the reward", "what follows a step"), left.T, strict=True):
        found.append(_tested(what, known[1], errors[:, None], held_out, by_chance))
    in_world = _outcomes(simulated) - known[0] @ slopes
    return [*found, _of_an_earlier_step(simulated, in_world, real, left, by_chance)]


def _of_an_earlier_step(
    simulated: Solved, in_world: Array, real: Solved, left: Array, by_chance: float
) -> Misprediction:
    """The laws and the bridge both take it that an outcome reads no earlier state or U, so neither would show one.

    Each delay is tested apart. Since the worst of many is taken, it counts only if it is large.
    """
    what = "what an earlier step does to the outcome"
    whole_steps = [_whole_step(rows.steps) for rows in (simulated, real)]
    found = [Misprediction(what, 0.0, 0.0, 0.0)]
    for delay in range(1, min(int(real.steps.data.lengths.max()), LONGEST_TESTED + 1)):
        ours, theirs = (
            earlier(X, rows.steps.data, delay) for X, rows in zip(whole_steps, (simulated, real), strict=True)
        )
        errors = (left - theirs @ least_squares(ours, in_world)) * ~real.timeline.cut[:, None]
        found += [_tested(what, theirs, each[:, None], real.steps.data, by_chance) for each in errors.T]
    return max(found, key=lambda each: each.share * (each.is_clear and each.share > LEAST_EARLIER_SHARE))


def _whole_step(steps: Steps) -> Array:
    lines = np.hstack([steps.w, steps.leading])
    return np.hstack([lines, steps.action, products(lines, steps.action)])[:, : MAX_COLUMNS // 4]


def _past(rows: Solved) -> Array:
    steps = rows.steps
    delayed = steps.delayed(LONGEST_DELAY)[:, : MAX_COLUMNS // 2]
    return np.hstack([steps.experts_side(), earlier(steps.w, steps.data), fading(steps.w, steps.data), delayed])


def _before_advice(rows: Solved) -> Array:
    steps = rows.steps
    seen = np.hstack([steps.z, steps.w])
    past = np.hstack([seen, steps.advice[:, :MOST_TARGETS]])
    now = np.ones_like(steps.stake), steps.clock, steps.leading, seen
    return np.hstack([*now, earlier(past, steps.data), fading(past, steps.data)]) * steps.data.advised[:, None]


def _known(rows: Solved, past: Array, forecast: Array) -> Array:
    """All that precedes the outcome. A row that was cut shows none."""
    steps = rows.steps
    by_action = products(np.hstack([steps.w, forecast, steps.leading]), steps.action)[:, :MAX_COLUMNS]
    at_stake = np.hstack([steps.w, forecast, steps.action]) * steps.stake
    return np.hstack([past, steps.w, at_stake, by_action * steps.stake]) * ~rows.timeline.cut[:, None]


def _outcomes(rows: Solved) -> Array:
    timeline = rows.timeline
    both = np.column_stack([timeline.reward, timeline.following(rows.v) - rows.v])
    return (both * ~timeline.cut[:, None]).astype(np.float32)


def _tested(what: str, X: Array, errors: Array, data: Dataset, by_chance: float) -> Misprediction:
    """Each group or episode is one draw, so only products of two different ones count."""
    weight = sample_of(data, np.arange(len(X))).weight
    to_white = whitening((X.T @ X).astype(float) / len(X), 1e-5)
    cluster = clusters(data)
    totals = np.hstack([np.empty((len(data), 0)), *(episode_totals(X, weight * e, data) @ to_white for e in errors.T)])
    totals = cell_sums(cluster, totals, cluster.max() + 1)
    noise = (totals**2).sum()
    if not noise:
        return Misprediction(what, 0.0, 0.0, 0.0)
    ratio = (totals.sum(axis=0) ** 2).sum() / noise
    freedom = noise**2 / ((totals.T @ totals) ** 2).sum()
    excess = max(ratio - by_chance, 0.0)
    share = excess * noise / (len(X) * weight @ (errors**2).sum(axis=1))
    variance = 2 / (9 * freedom)  # Of the cube root of a chi-squared over its mean, by Wilson and Hilferty.
    return Misprediction(what, share, excess, (np.cbrt(ratio / by_chance) - 1 + variance) / np.sqrt(variance))
