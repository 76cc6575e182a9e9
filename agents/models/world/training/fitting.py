"""Fits the laws by stochastic gradients, until held-out episodes stop gaining.

See "The world model" in docs/method.md.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agents.models.world.coding import Coder, Logged
from agents.models.world.laws import Laws
from agents.models.world.networks import Network, Tensor, network
from agents.models.world.preparation import Preparation
from agents.models.world.training.bound import bound
from agents.models.world.training.gradients import QUICK_COMPILE, Layout
from agents.models.world.training.kinds import likelihood
from agents.models.world.training.penalties import Penalties, Strengths, penalty
from agents.models.world.world import Schedule
from confounded_envs.support import Array

STRETCH = 24  # Rows. The log is read as one stream, so no episode's length matters.
STRETCHES = 24
WIDTH = 32
LEARNING_RATE = 1e-2
BLOCK = 100  # Updates between two looks at the held-out episodes.
BLOCKS = (8, 14)  # The fewest and the most.
CHECKED_BATCHES = 10
AVERAGING = 0.03  # How far the averaged weights, which are the ones kept, follow each update.
TOLERANCE = 2e-3  # A smaller gain in the bound of a row does not count.
FIRST_SCALE = 0.4  # Of the penalties. A full one at the start would end a product of inputs before it was found.
SCALES = (1 / 32, 16)
ADAPTATION = 0.2  # The change in a scale's logarithm at each look, for each standard error.
OPTIMISER = optax.chain(optax.clip_by_global_norm(2.0), optax.scale_by_adam(b2=0.99))


def blank_nets(prepared: Preparation, rows: Logged, rng: np.random.Generator) -> dict[str, Network]:
    state, z, w = (coder.size for coder in (prepared.state, prepared.z, prepared.w))
    u = prepared.hidden_size
    actions = prepared.n_actions
    hidden = [WIDTH, WIDTH]

    def outputs(coder: Coder) -> int:
        return coder.size + len(coder.centre)

    nets = {
        "start": network(rng, state + 3, 2 * u, [WIDTH // 2]),
        "w": network(rng, state + u, outputs(prepared.w), [WIDTH // 2]),
        "z": network(rng, state + u, outputs(prepared.z), [WIDTH // 2]),
        "allowed": network(rng, state + 2, rows.allowed.shape[1], [WIDTH] if rows.allowed.size else []),
        "advice": network(rng, state + u + z + 2, actions, hidden),
        "slips": {"bias": np.zeros((), dtype=np.float32)},
        "ending": network(rng, state + u, 1, [WIDTH // 2], actions),
        "move": network(rng, state + u, outputs(prepared.state), hidden, actions),
        "retention": {"bias": np.zeros(u, dtype=np.float32)},
        "drift": network(rng, 2 * state + u, 2 * u, [WIDTH // 2], actions),
        "reward": network(rng, 2 * state + u + 2, 2, hidden, actions),
        "last reward": network(rng, state + u + 1, 2, hidden, actions),
        "reading": network(rng, 2 * state + z + w + 3 + actions, 2 * u, [WIDTH], actions),
    }
    if "kinds" in prepared.fixed:
        del nets["reading"]
        nets["start"] = network(rng, state + 3, u, [WIDTH // 2])
        nets["drift"] = network(rng, 2 * state + u, u, [WIDTH // 2], actions)
    if len(prepared.fixed["reward limits"]):
        nets["tail"] = network(rng, state + u + 1, 1, [WIDTH // 2], actions)
    return nets


class _State(NamedTuple):
    weights: Tensor
    averaged: Tensor
    moments: Any


@partial(jax.jit, static_argnames="layout", compiler_options=QUICK_COMPILE)
def _update(
    state: _State, fixed: Any, stretches: Logged, noise: Tensor, rate: float, strengths: Strengths, layout: Layout
) -> tuple[_State, Tensor, Tensor, Tensor]:
    """The one compiled program of a fit. It also returns the misfit, its gradient and a draw of U."""

    def loss(weights: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        nets = layout.nets(weights)
        laws = Laws(nets, fixed)
        each, u = (likelihood if laws.has_kinds else bound)(laws, stretches, noise)
        misfit = -(each * stretches.weight).mean()
        return misfit + penalty(weights, nets, strengths), (misfit, u)

    gradient, (misfit, u) = jax.grad(loss, has_aux=True)(state.weights)
    step, moments = OPTIMISER.update(jnp.nan_to_num(gradient), state.moments)
    weights = state.weights - rate * step
    return _State(weights, state.averaged + AVERAGING * (weights - state.averaged), moments), misfit, gradient, u


class _Run:
    """The weights as one vector, and the optimiser's state."""

    def __init__(self, laws: Laws, rng: np.random.Generator) -> None:
        self.layout = Layout.of(laws.nets)
        self.rng = rng
        self.fixed = laws.fixed
        self.stretches = STRETCHES // 2 if laws.has_kinds else STRETCHES  # Each row is then worked out for every kind.
        self.on_device = jax.device_put(laws.fixed)
        self.penalties = Penalties(self.layout)
        self.unpenalised = jax.device_put(self.penalties.strengths(np.zeros(self.penalties.groups), np.inf))
        weights = self.layout.flat(laws.nets)
        self.state = _State(weights, weights, OPTIMISER.init(weights))

    def _call(
        self, state: _State, rows: Logged, starts: Array, rate: float, strengths: Strengths, rng: np.random.Generator
    ) -> Any:
        index = (starts + np.arange(STRETCH)[:, None]) % len(rows.reward)
        stretches = Logged(*(each[index] for each in rows))
        noise = rng.standard_normal(stretches.reading.shape, dtype=np.float32)
        return _update(state, self.on_device, stretches, noise, float(rate), strengths, self.layout)

    def train(self, rows: Logged, rates: Array, scales: Array) -> None:
        strengths = jax.device_put(self.penalties.strengths(scales, len(rows.reward)))
        for rate in rates:
            starts = self.rng.integers(len(rows.reward), size=self.stretches)
            self.state = self._call(self.state, rows, starts, rate, strengths, self.rng)[0]

    def measure(self, rows: Logged, starts: Array, rng: np.random.Generator) -> tuple[Array, ...]:
        """The misfit of the averaged weights on these stretches, its gradient, and a draw of U."""
        averaged = self.state._replace(weights=self.state.averaged)
        return jax.device_get(self._call(averaged, rows, starts, 0, self.unpenalised, rng)[1:])

    def check(self, rows: Logged) -> tuple[float, Array]:
        """The misfit, always on the same stretches, and how surely each group would do better if scaled down."""
        rng = np.random.default_rng(0)
        weights = np.asarray(self.state.averaged)
        starts = np.linspace(0, len(rows.reward), CHECKED_BATCHES * STRETCHES, endpoint=False).astype(int)
        misfits = []
        slopes = []
        for batch in starts.reshape(-1, self.stretches):
            misfit, gradient, _ = self.measure(rows, batch, rng)
            misfits.append(misfit)
            slopes.append(self.penalties.by_group(gradient * weights))
        errors = np.std(slopes, axis=0) / len(slopes) ** 0.5
        return float(np.mean(misfits)), np.mean(slopes, axis=0) / (errors + 1e-12)

    @property
    def laws(self) -> Laws:
        return Laws(self.layout.nets(np.array(self.state.averaged)), self.fixed)


def fit_laws(prepared: Preparation, rows: Logged, held_out: Logged, seed: int) -> tuple[Laws, Schedule]:
    """An output that overreaches on the held-out rows gets a larger penalty, and one that falls short a smaller."""
    rng = np.random.default_rng(seed)
    run = _Run(Laws(blank_nets(prepared, rows, rng), prepared.fixed), rng)
    scales = np.full(run.penalties.groups, FIRST_SCALE)
    misfits: list[float] = []
    run.train(rows, np.linspace(0, LEARNING_RATE, BLOCK), scales)
    while len(misfits) < BLOCKS[1]:
        run.train(rows, np.full(BLOCK, LEARNING_RATE), scales)
        misfit, overreach = run.check(held_out)
        misfits.append(misfit)
        scales = (scales * np.exp(ADAPTATION * overreach.clip(-2, 2))).clip(*SCALES)
        if len(misfits) >= BLOCKS[0] and min(misfits[-2:]) > min(misfits[:-2]) - TOLERANCE:
            break
    run.train(rows, np.linspace(LEARNING_RATE, 0, 2 * BLOCK), scales)
    return run.laws, Schedule(scales, len(misfits))


def misfit_of(laws: Laws, rows: Logged) -> float:
    return _Run(laws, np.random.default_rng(0)).check(rows)[0]


def refit_laws(laws: Laws, schedule: Schedule, rows: Logged, seed: int) -> Laws:
    """Trained on, on more rows, for as long again and under the same penalties."""
    rng = np.random.default_rng(seed)
    run = _Run(laws, rng)
    updates = schedule.blocks * BLOCK
    done = np.arange(updates) / updates
    run.train(rows, LEARNING_RATE * np.minimum(20 * done, 1 - done), schedule.scales)
    return run.laws


def hidden_draws(laws: Laws, rows: Logged, seed: int) -> tuple[Array, Array]:
    """Each row's U and the next row's, from one path of the posterior. Rows lie in the middle of their stretch."""
    rng = np.random.default_rng(seed)
    run = _Run(laws, rng)
    count = len(rows.reward)
    margin = STRETCH // 6
    stride = STRETCH - 2 * margin
    firsts = range(-margin, count - margin, stride * run.stretches)
    paths = np.hstack([run.measure(rows, first + stride * np.arange(run.stretches), rng)[2] for first in firsts])
    now, following = (paths[place : place + stride].transpose(1, 0, 2) for place in (margin, margin + 1))
    return now.reshape(-1, paths.shape[2])[:count], following.reshape(-1, paths.shape[2])[:count]
