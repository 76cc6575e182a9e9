"""Optima of the Gaussian environments: quadrature over U and Z, and dynamic programming on a grid of states.

U is memoryless, so the best policy needs only the step, the state and what it sees of this step's U.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from confounded_envs.envs.gaussian import GaussianModel, GaussianProcess
from confounded_envs.oracles.solver import Solution
from confounded_envs.rollouts.policy import History, Privileged
from confounded_envs.support import Array, softmax

U_NODES = 200
Z_BINS = 160
POLICY_U_NODES = 48  # A policy's loss is of second order in its error, so it can use a coarser rule.
CHUNK = 256


@dataclass(frozen=True)
class _Signals:
    """``joint[j, c, k]`` is the chance of U's offset j, recommendation c and Z's offset in bin k."""

    offsets: Array
    edges: Array
    joint: Array

    @classmethod
    def of(cls, model: GaussianModel, nodes: int) -> _Signals:
        grid = np.linspace(-9, 9, 181)
        density = model.offset_density(grid)
        reach = np.abs(grid[density > 1e-7 * density.max()]).max()
        offsets = reach * ((2 * np.arange(nodes) + 1) / nodes - 1)
        weights = model.offset_density(offsets)[:, None] * model.advice(offsets)
        weights /= weights.sum()
        means = np.broadcast_to(model.z_signal(offsets[:, None], np.arange(model.n_actions)), weights.shape)
        spread = np.sqrt((weights * means**2).sum() + model.proxy_sd**2)
        edges = np.linspace(-5 * spread, 5 * spread, Z_BINS + 1)
        # Noise below the spacing of the nodes would leave bins that no node can explain.
        sd = max(model.proxy_sd, 0.3 * np.abs(np.diff(means, axis=0)).max())
        cumulative = ndtr((edges - means[..., None]) / sd)
        cumulative[..., 0] = 0
        cumulative[..., -1] = 1
        return cls(offsets, edges, weights[..., None] * np.diff(cumulative))

    @property
    def z_offsets(self) -> Array:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def seen(self, use_recommendation: bool, use_z: bool) -> Array:
        """``joint`` with what the policy cannot see summed out."""
        return self.joint.sum(axis=(1,) * (not use_recommendation) + (2,) * (not use_z), keepdims=True)


class QuadratureSolver:
    def __init__(self, model: GaussianModel) -> None:
        self.model = model
        self.actions = np.arange(model.n_actions)

    def behavior(self) -> float:
        joint = _Signals.of(self.model, U_NODES).joint

        def stage(q: Array, direct: Array) -> Array:
            return np.einsum("aij,ja->i", q, joint.sum(axis=2)) + np.einsum("aik,ak->i", direct, joint.sum(axis=0))

        return self._backward(stage)[0]

    def oracle(self) -> Solution:
        joint = _Signals.of(self.model, U_NODES).joint.sum(axis=1)

        def stage(q: Array, direct: Array) -> Array:
            if not self.model.z_to_reward:
                return q.max(axis=0) @ joint.sum(axis=1)
            return np.sum([(q[..., j, None] + direct).max(axis=0) @ row for j, row in enumerate(joint)], axis=0)

        value, futures = self._backward(stage)

        def rule(history: History, hidden: Array) -> Array:
            q = self._payoff(history.observation, hidden, futures[history.t])[..., 0]
            return (q + self.model.z_reward(history.z[:, 0], self.actions[:, None])).argmax(axis=0)

        return Solution(value, Privileged(rule))

    def optimal(self, use_recommendation: bool, use_z: bool) -> Solution:
        fine = _Signals.of(self.model, U_NODES)
        coarse = _Signals.of(self.model, POLICY_U_NODES)
        seen = fine.seen(use_recommendation, use_z)
        belief = coarse.seen(use_recommendation, use_z)
        z_law = fine.seen(use_recommendation, True).sum(axis=0)

        def stage(q: Array, direct: Array) -> Array:
            extra = direct[:, :, None, :] * z_law if use_z else (direct @ z_law.T)[..., None]
            return (np.tensordot(q, seen, axes=1) + extra).max(axis=0).sum(axis=(1, 2))

        value, futures = self._backward(stage)

        def choose(t: int, state: Array, z: Array, recommendation: Array) -> Array:
            u_centre, z_centre = self.model.centres(state)
            c = recommendation * use_recommendation
            k = np.searchsorted(coarse.edges[1:-1], z - z_centre) * use_z
            weights = belief[:, c, k].T
            q = (self._payoff(state, u_centre[:, None] + coarse.offsets, futures[t]) * weights).sum(axis=-1)
            if self.model.z_to_reward and use_z:
                q += self.model.z_reward(z, self.actions[:, None]) * weights.sum(axis=1)
            elif self.model.z_to_reward:
                q += (self._direct(state, fine) * z_law[c]).sum(axis=-1)
            return q.argmax(axis=0)

        def policy(history: History) -> Array:
            columns = history.observation, history.z[:, 0], history.recommendation
            starts = range(0, len(history), CHUNK)
            return np.concatenate([choose(history.t, *(x[i : i + CHUNK] for x in columns)) for i in starts])

        return Solution(value, policy)

    def _payoff(self, states: Array, u: Array, future: Callable[[Array], Array] | None) -> Array:
        """The reward plus the value to come, for each (action, state, value of U)."""
        model = self.model
        states = states[:, None, :]
        q = np.stack([model.mean_reward(states, u, action) for action in self.actions.tolist()])
        if future is not None and isinstance(model, GaussianProcess):
            q = q + np.stack([future(model.next_summary(states, u, action)) for action in self.actions.tolist()])
        return q

    def _direct(self, states: Array, signals: _Signals) -> Array:
        """Z's direct effect, for each (action, state, bin of Z)."""
        z = self.model.centres(states)[1][:, None] + signals.z_offsets
        return self.model.z_reward(z, self.actions[:, None, None])

    def _backward(self, stage: Callable[[Array, Array], Array]) -> tuple[float, list[Callable[[Array], Array] | None]]:
        """The value, and for each step the value to come as a function of the next summary's mean."""
        model = self.model
        signals = _Signals.of(self.model, U_NODES)
        states, weights = model.state_nodes()
        chunks = np.array_split(states, len(states) // CHUNK + 1)
        futures: list[Callable[[Array], Array] | None] = [None]
        while True:
            values = []
            for chunk in chunks:
                u = model.centres(chunk)[0][:, None] + signals.offsets
                values.append(stage(self._payoff(chunk, u, futures[0]), self._direct(chunk, signals)))
            value = np.concatenate(values)
            if len(futures) == model.horizon:
                return float(weights @ value), futures
            assert isinstance(model, GaussianProcess)
            futures.insert(0, _smoothed(model.summary(states), value, model.summary_noise))


def _smoothed(grid: Array, value: Array, sd: float) -> Callable[[Array], Array]:
    """x -> E[value(x + N(0, sd))], constant beyond the grid."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(31)
    mean = np.interp(grid[:, None] + sd * nodes, grid, value) @ weights / weights.sum()
    return lambda x: np.interp(x, grid, mean)


def normal_on(points: Array, mean: float | Array, sd: float) -> Array:
    """A normal law's weights on an even grid, along a new last axis."""
    return softmax(-0.5 * ((points - np.asarray(mean)[..., None]) / sd) ** 2)
