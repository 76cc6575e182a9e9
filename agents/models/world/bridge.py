"""A second opinion on a world, which infers no U. With X the state, W and the last few actions, it rests on

    E[R + v(X') - v(X) - f(X, A) | S, A, and Z and the advice so far] = 0.

Whatever v is, any policy's value is then v at the start, plus its total of f. So v need only be near the expert's
value, for little to turn on where the world says that a policy goes. No next action is read, because it would carry
whatever the expert remembers.

Two-stage least squares finds v and f in a large log from the world, and gives the scorer its q = v + f and its weights.
The scorer then runs on the real log and on the simulated one. The difference is what the world has got wrong: the error
of so few terms is the same in both, and cancels.

See "The world model" in docs/method.md.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from agents.models.scorer import Features, Outlook, Timeline, gains_over_log
from agents.models.world.terms import Reader, Steps, least_squares, terms
from agents.regression.sample import sample_of
from confounded_envs import Dataset
from confounded_envs.support import Array

VALUE_SIZE = 10.0  # How much larger v's coefficients may be than f's.
REWARD_SIZE = 5.0  # The least that the prior's sizes are shares of, as a multiple of the rewards' spread.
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

    def less(self, other: Correction) -> Correction:
        return Correction(*(ours - theirs for ours, theirs in zip(self, other, strict=True)))


class _Equations(NamedTuple):
    """``E[instruments (target - X coefficients)] = 0``, in the rows of some episodes."""

    data: Dataset
    instruments: Array
    X: Array
    target: Array

    def residuals(self, coefficients: Array) -> Array:
        return self.target - self.X @ coefficients.astype(np.float32)

    def moments(self, coefficients: Array) -> Array:
        """Each episode's."""
        return episode_totals(self.instruments, self.residuals(coefficients), self.data)


class _Solution(NamedTuple):
    """``solver`` takes an error in the moments to one in the coefficients, which may be off by their ``sizes``."""

    coefficients: Array
    slopes: Array
    solver: Array
    sizes: Array

    @classmethod
    def fit(cls, simulated: _Equations, real: _Equations, sizes: Array, episodes: int) -> _Solution:
        """The world's, moved towards the real equations'. Instruments are weighed for a log of so many ``episodes``."""
        count = len(simulated.data)
        slopes = (simulated.instruments.T @ simulated.X).astype(float) / count
        gram = (simulated.instruments.T @ simulated.instruments).astype(float) / count
        worlds = _solver(slopes, gram / count, 3 * sizes) @ simulated.moments(0 * sizes).mean(axis=0)
        noise = float(simulated.residuals(worlds).std()) + 1e-6 * (np.abs(simulated.target).max() or 1.0)
        moments = simulated.moments(worlds)
        covariance = (1 - AS_INDEPENDENT) * np.cov(moments.T / noise, dtype=np.float32) + AS_INDEPENDENT * gram
        solver = _solver(slopes, covariance / episodes, sizes)
        gap = np.average(real.moments(worlds), axis=0, weights=real.data.weight) - moments.mean(axis=0)
        return cls(worlds + solver @ gap, slopes, solver, sizes * noise)


class _Rows(NamedTuple):
    """Some episodes' terms, and their instruments, which are 0 at a cut."""

    steps: Steps
    timeline: Timeline
    X: Array
    instruments: Array


class Solved(NamedTuple):
    """Some episodes under the bridge. ``effects`` are the terms that multiply an action's contrasts."""

    steps: Steps
    timeline: Timeline
    instruments: Array
    effects: Array
    v: Array
    q: Array


def episode_totals(values: Array, weights: Array, data: Dataset) -> Array:
    """(episodes, columns) of the rows' values times their weights."""
    return sparse.csr_array((weights.astype(values.dtype), (data.episode, np.arange(len(weights))))) @ values


class Bridge:
    """For the scores of ``log``. ``simulated`` was logged in the world as that was in fact.

    ``other`` has other real episodes. They move v and f from the world's towards the truth, so that a wrong world
    leaves only a product of three errors.
    """

    def __init__(self, log: Dataset, other: Dataset, simulated: Dataset, reader: Reader, discount: float = 1.0) -> None:
        self.reader = reader
        self.discount = discount
        steps = reader(simulated)
        self.first_stage = least_squares(steps.experts_side(), steps.w) if reader.has_w else None
        own, real = self._rows(steps), self._rows(reader(other))
        layout = terms(reader(log.select(0)))
        self.shared = layout.shared.shape[1]
        episodes = len(log) + len(other)
        sizes = VALUE_SIZE * layout.sizes[: self.shared]
        self.value = _Solution.fit(self._of_value(own), self._of_value(real), sizes, episodes).coefficients
        equations = self._of_step(own)
        sizes = layout.sizes * _widening(equations)
        self.step = _Solution.fit(equations, self._of_step(real), sizes, episodes)

        self.simulated_moments = equations.moments(self.step.coefficients)
        self.simulated_returns = _completed(own.timeline, self._v(own))
        self.simulated_totals = (own.timeline.delay * ~own.timeline.cut).astype(np.float32) @ own.X / len(simulated)
        self.log = self.solved(log)
        self.shadowed = self.solved(simulated.select(slice(max(len(simulated) * SHADOWED_ROWS // len(own.X), 2))))

    def solved(self, data: Dataset) -> Solved:
        rows = self._rows(self.reader(data))
        v = self._v(rows)
        q = v + rows.X @ self.step.coefficients.astype(np.float32)
        return Solved(rows.steps, rows.timeline, rows.instruments, terms(rows.steps).effects, v, q)

    def correction(self, visits: Dataset, mass: Array, on_log: Array, on_shadowed: Array) -> Correction:
        """Of a policy's value.

        Args:
            visits, mass: its simulated episodes, and how much each row counts.
            on_log, on_shadowed: its chances of each action at the real rows, and at simulated ones.
        """
        log = self.log
        steps = self.reader(visits)
        real_terms, real_change = self._changes(log, on_log)
        shadowed_terms, shadowed_change = self._changes(self.shadowed, on_shadowed)
        shift = mass.astype(np.float32) @ terms(steps).at(steps.action) / len(visits) - self.simulated_totals
        shift[self.shared :] += real_terms - shadowed_terms

        features = Features(log.instruments, np.zeros(0), self.step.solver.T[None])
        outlook = Outlook(log.q, log.q + real_change, log.timeline.following(log.v), features, shift[None])
        real = _completed(log.timeline, log.v) + gains_over_log(log.timeline, outlook)
        weights = shift @ self.step.solver
        timeline = self.shadowed.timeline
        in_world = self.simulated_returns + self.simulated_moments @ weights
        shadowed = timeline.by_episode(timeline.delay * shadowed_change)
        noise = (in_world - in_world.mean()) / len(in_world)
        noise[: len(shadowed)] += (shadowed - shadowed.mean()) / len(shadowed)
        unmet = (shift - weights @ self.step.slopes) * self.step.sizes
        return Correction(real - in_world.mean() - shadowed.mean(), noise, unmet)

    def _changes(self, rows: Solved, chances: Array) -> tuple[Array, Array]:
        """What these chances would add to an episode's totals of the terms, and to each row's q."""
        data = rows.steps.data
        moved = (chances @ self.reader.contrasts - rows.steps.action).astype(np.float32)
        mass = rows.timeline.delay * sample_of(data, data.starts).weight[data.episode] / len(data)
        slopes = self.step.coefficients[self.shared :].reshape(moved.shape[1], rows.effects.shape[1])
        change = (moved * (rows.effects @ slopes.T.astype(np.float32))).sum(axis=1, dtype=float)
        return ((moved.T * mass.astype(np.float32)) @ rows.effects).ravel(), change

    def _rows(self, steps: Steps) -> _Rows:
        """The instruments are the terms with W's forecast in its place. A trial without W needs no forecast."""
        data = steps.data
        cut = ~data.shows_next & (data.t + 1 < self.reader.steps)
        forecast = steps.w if self.first_stage is None else steps.experts_side() @ self.first_stage
        instruments = terms(steps._replace(w=forecast)).at(steps.action)
        instruments[cut] = 0
        timeline = Timeline(t=data.t, reward=data.reward, cut=cut, discount=self.discount)
        return _Rows(steps, timeline, terms(steps).at(steps.action), instruments)

    def _v(self, rows: _Rows) -> Array:
        return (rows.X[:, : self.shared] @ self.value.astype(np.float32)).astype(float)

    def _of_value(self, rows: _Rows) -> _Equations:
        """v is the logging policy's own value."""
        data = rows.steps.data
        fall = rows.X[:, : self.shared].copy()
        fall[:-1] -= np.float32(self.discount) * (data.t[1:, None] > 0) * fall[1:]
        fall[rows.timeline.cut] = 0
        return _Equations(data, rows.instruments[:, : self.shared], fall, data.reward)

    def _of_step(self, rows: _Rows) -> _Equations:
        v = self._v(rows)
        target = rows.timeline.residuals(v, rows.timeline.following(v))
        return _Equations(rows.steps.data, rows.instruments, rows.X, target)


def _widening(equations: _Equations) -> float:
    """Of the prior. A world that mistakes the confounding can be off by as much as the rewards vary, where they do.

    What the move of v cancels of them, as where a state holds the earnings so far, is not at stake.
    """
    t = equations.data.t
    rows = np.bincount(t)

    def variances(values: Array) -> Array:
        return np.bincount(t, (values - (np.bincount(t, values) / rows)[t]) ** 2) / rows

    at_stake = np.minimum(variances(equations.data.reward), variances(equations.target))[rows >= rows[0] / 10].max()
    return max(REWARD_SIZE * np.sqrt(at_stake / (equations.target.var() or 1)), 1)


def _completed(timeline: Timeline, v: Array) -> Array:
    """Each episode's return. From a cut on, v stands for the rewards."""
    return timeline.by_episode(timeline.delay * np.where(timeline.cut, v, timeline.reward))


def _solver(slopes: Array, covariance: Array, sizes: Array) -> Array:
    """From the moments' means to the coefficients' posterior means, if beforehand they are normal with these sizes."""
    scaled = slopes * sizes
    total = scaled @ scaled.T + covariance
    total += np.diag(1e-3 * np.diag(covariance) + 1e-13 * np.diag(total).max())
    return sizes[:, None] * np.linalg.solve(total, scaled).T
