"""A second opinion on a world, which infers no U. It rests on the bridge of the logging policy's q:

    E[R + q(W', S', A') - q(W, S, A) | S, A, and Z and the advice so far] = 0.

Two-stage least squares solves that on a large log from the world, and gives the scorer its q and its weights. The
scorer then runs on the real log and on the simulated one. The difference is what the world has got wrong: the error of
q's few terms is the same in both, and cancels.

See "The world model" in docs/method.md.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from agents.models.scorer import Features, Outlook, Timeline, gains_over_log
from agents.models.world.terms import Reader, Steps, effect_terms, least_squares, terms
from agents.regression.sample import sample_of
from confounded_envs import Dataset
from confounded_envs.support import Array

FIRST_GUESS = 3.0  # A step's noise, with W's, as a multiple of the reward's spread.
AS_INDEPENDENT = 0.2  # How far the moments' covariance is shrunk towards that of independent rows.
SHADOWED_ROWS = 30_000  # Simulated rows at which a policy is asked what it would do.


class Correction(NamedTuple):
    """What to add to a simulated value.

    Attributes:
        scores: one for each logged episode. Their mean is the correction.
        simulated: noise from the simulated log, in parts whose squares add up to its variance.
        unmet: the same for what the log leaves open, where its instruments are weak or it never went.
    """

    scores: Array
    simulated: Array
    unmet: Array

    def plus(self, other: Correction, times: float = 1.0) -> Correction:
        return Correction(*(ours + times * theirs for ours, theirs in zip(self, other, strict=True)))


class Solved(NamedTuple):
    """Some episodes under the bridge."""

    steps: Steps
    timeline: Timeline
    instruments: Array
    q: Array


class _Changes(NamedTuple):
    """What other actions would do to the mean of an episode's terms, and to each episode's total of q."""

    terms: Array
    worth: Array


def episode_totals(values: Array, weights: Array, data: Dataset) -> Array:
    """(episodes, columns) of the rows' values times their weights."""
    return sparse.csr_array((weights.astype(values.dtype), (data.episode, np.arange(len(weights))))) @ values


class Bridge:
    """For the scores of ``log``. ``simulated`` was logged in the world as that was in fact.

    ``other`` has other real episodes. They move q from the world's towards the truth, so that a wrong world leaves
    only the product of three errors.
    """

    def __init__(self, log: Dataset, other: Dataset, simulated: Dataset, reader: Reader, discount: float = 1.0) -> None:
        self.reader = reader
        self.discount = discount
        steps = reader(simulated)
        self.first_stage = least_squares(steps.experts_side(), steps.w) if reader.has_w else None
        timeline = self._timeline(simulated)
        now, sizes = terms(steps)
        instruments = self._instruments(steps)
        count = len(simulated)
        self.at_cuts = now[timeline.cut].sum(axis=0, dtype=float) / count

        def moments(coefficients: Array) -> Array:
            q = now @ coefficients.astype(np.float32)
            return episode_totals(instruments, timeline.residuals(q, timeline.following(q)), simulated)

        goes_on = (discount * (np.roll(simulated.t, -1) > 0)).astype(np.float32)[:-1, None]
        self.slopes = (instruments.T @ now - (instruments[:-1] * goes_on).T @ now[1:]).astype(float) / count
        gram = (instruments.T @ instruments).astype(float) / count
        guess = FIRST_GUESS * (simulated.reward.std() or 1.0)
        worlds = _solver(self.slopes, gram * guess**2 / count, sizes * guess) @ moments(0 * sizes).mean(axis=0)

        q = now @ worlds.astype(np.float32)
        noise = max(timeline.residuals(q, timeline.following(q)).std(), 1e-3 * guess)
        own = moments(worlds)
        covariance = (1 - AS_INDEPENDENT) * np.cov(own.T, dtype=np.float32) + AS_INDEPENDENT * noise**2 * gram
        self.sizes = sizes * noise
        self.solver = _solver(self.slopes, covariance / (len(log) + len(other)), self.sizes)

        self.coefficients = worlds
        self.coefficients = worlds + self.solver @ (self._mean_moments(other) - own.mean(axis=0))
        self.simulated_moments = moments(self.coefficients)
        self.simulated_returns = _completed(timeline, now @ self.coefficients.astype(np.float32))
        self.log = self.solved(log)
        self.shadowed = self.solved(simulated.select(slice(max(count * SHADOWED_ROWS // len(now), 2))))

    def solved(self, data: Dataset) -> Solved:
        steps = self.reader(data)
        q = (terms(steps)[0] @ self.coefficients.astype(np.float32)).astype(float)
        return Solved(steps, self._timeline(data), self._instruments(steps), q)

    def of_gain(self, visits: Dataset, mass: Array, usual: Array, on_log: Array, on_shadowed: Array) -> Correction:
        """Of a policy's gain over the logging policy.

        Args:
            visits, mass: its simulated episodes, and how much each row counts.
            usual: the logging policy's chance of each action at those rows.
            on_log, on_shadowed: its own chances at the real rows, and at simulated ones.
        """
        steps = self.reader(visits)
        visited = self._changes(steps, (steps.action - usual @ self.reader.contrasts) * mass[:, None])
        real, simulated = (
            self._changes(rows.steps, (chances @ self.reader.contrasts - rows.steps.action) * rows.timeline.delay[:, None])
            for rows, chances in ((self.log, on_log), (self.shadowed, on_shadowed))
        )
        return self._correction(visited.terms + real.terms - simulated.terms, real.worth, simulated.worth)

    def of_return(self) -> Correction:
        """Of the logging policy's own value."""
        return self._correction(self.at_cuts, _completed(self.log.timeline, self.log.q), self.simulated_returns)

    def _changes(self, steps: Steps, moved: Array) -> _Changes:
        """``moved`` is how far each row's contrasts of the actions are changed."""
        data = steps.data
        effects = effect_terms(steps)[0]
        moved = moved.astype(np.float32)
        weight = sample_of(data, data.starts).weight[data.episode].astype(np.float32)
        own = ((moved.T * weight) @ effects).ravel() / len(data)
        shared = len(self.sizes) - len(own)
        slopes = self.coefficients[shared:].reshape(moved.shape[1], effects.shape[1]).astype(np.float32)
        worth = (moved * (effects @ slopes.T)).sum(axis=1, dtype=float)
        return _Changes(np.concatenate([np.zeros(shared), own]), np.add.reduceat(worth, data.starts))

    def _correction(self, shift: Array, real: Array, simulated: Array) -> Correction:
        """Of something that was found for each episode, and whose mean moves with q's coefficients by ``shift``."""
        log = self.log
        features = Features(log.instruments, np.zeros(0), self.solver.T[None])
        outlook = Outlook(log.q, log.q, log.timeline.following(log.q), features, shift[None])
        weights = shift @ self.solver
        in_world = simulated, self.simulated_moments @ weights
        return Correction(
            scores=real + gains_over_log(log.timeline, outlook) - sum(each.mean() for each in in_world),
            simulated=_as_noise(*in_world, count=len(self.simulated_returns)),
            unmet=(shift - weights @ self.slopes) * self.sizes,
        )

    def _timeline(self, data: Dataset) -> Timeline:
        cut = ~data.shows_next & (data.t + 1 < self.reader.steps)
        return Timeline(t=data.t, reward=data.reward, cut=cut, discount=self.discount)

    def _instruments(self, steps: Steps) -> Array:
        """The terms, with W's forecast in its place, and 0 at a cut. A trial without W needs no forecast."""
        if self.first_stage is not None:
            steps = steps._replace(w=steps.experts_side() @ self.first_stage)
        instruments = terms(steps)[0]
        instruments[self._timeline(steps.data).cut] = 0
        return instruments

    def _mean_moments(self, data: Dataset) -> Array:
        rows = self.solved(data)
        totals = episode_totals(rows.instruments, rows.timeline.residuals(rows.q, rows.timeline.following(rows.q)), data)
        return np.average(totals, axis=0, weights=sample_of(data, data.starts).weight)


def _completed(timeline: Timeline, q: Array) -> Array:
    """Each episode's return. From a cut on, q stands for the rewards."""
    return timeline.by_episode(timeline.delay * np.where(timeline.cut, q, timeline.reward))


def _as_noise(*scores: Array, count: int) -> Array:
    """Each of the simulated episodes' part in the errors of some means. A mean may be of only the first episodes."""
    return np.sum([np.pad((each - each.mean()) / len(each), (0, count - len(each))) for each in scores], axis=0)


def _solver(slopes: Array, covariance: Array, sizes: Array) -> Array:
    """From the moments' means to the coefficients' posterior means, if beforehand they are normal with these sizes."""
    scaled = slopes * sizes
    total = scaled @ scaled.T + covariance
    total += np.diag(1e-3 * np.diag(covariance) + 1e-13 * np.diag(total).max())
    return sizes[:, None] * np.linalg.solve(total, scaled).T
