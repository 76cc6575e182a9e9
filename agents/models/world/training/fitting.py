"""Fits the laws by stochastic gradients, until held-out episodes stop gaining."""

from __future__ import annotations

from copy import copy, deepcopy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agents.models.world.coding import Coder, Logged
from agents.models.world.laws import REGARD, Laws
from agents.models.world.memory import DECAYS, EXPERTS_SIDE, Arrow, Echo
from agents.models.world.networks import Network, single
from agents.models.world.parameters import LawParams
from agents.models.world.preparation import Preparation
from agents.models.world.training.bound import bound
from agents.models.world.training.gradients import ADAM, compiled, learning_rates, raveled, unraveled
from agents.models.world.training.kinds import likelihood
from agents.models.world.training.penalties import Penalties, Strengths, penalty
from agents.models.world.world import World
from confounded_envs.support import Array

STRETCH = 24  # Rows. The log is read as one stream, so no episode's length matters.
STRETCHES = 24
WIDTH = 32
LEARNING_RATE = 1e-2
BLOCK = 100  # Updates between two looks at the held-out episodes.
BLOCKS = (8, 14)  # The fewest and the most.
REFIT_SHARE = 0.6  # Of the blocks, for training on.
CHECKED_BATCHES = 10
AVERAGING = 0.03  # How far the averaged weights, which are the ones kept, follow each update.
TOLERANCE = 2e-3  # A smaller gain in the bound of a row does not count.
FIRST_SCALE = 0.4  # Of the penalties. A full one at the start would end a product of inputs before it was found.
SCALES = (1 / 32, 16)
ADAPTATION = 0.2  # The change in a scale's logarithm at each look, for each standard error.
FIRST_SLIP_LOGIT = -3.0
#: In which the expert has no memory. U then takes in all that lasts in the advice, which only costs precision. With a
#: memory, U could take in W's offset instead, and what it then misses of the advice would confound.
FORGETFUL_BLOCKS = 4
OPEN_BLOCKS = 6  # Before any arrow is closed.
SUPPORTED = 1.5  # Standard errors.
LEAST_ARROW_GAIN = 0.003  # In the bound of a row.
SURE_GAIN = 0.2  # No other weight could stand in for an arrow that is worth so much.


def blank_params(prepared: Preparation, rows: Logged, rng: np.random.Generator) -> LawParams:
    """A network's inputs are those that ``laws.py`` joins for it. The clock has two columns."""
    state, z, w = (coder.size for coder in (prepared.state, prepared.z, prepared.w))
    u = prepared.hidden_size
    actions = prepared.n_actions
    has_kinds = prepared.constants.hidden.kind_logits is not None
    has_tail = prepared.constants.tail_spread is not None
    acted = rows.acted.shape[1]
    causes = state + u + (1 + len(DECAYS)) * w + acted
    signs = z + w + state + 1 + actions
    u_outputs = u if has_kinds else 2 * u
    network = partial(Network.blank, rng)
    small = [WIDTH // 2]
    large = [WIDTH, WIDTH]

    def outputs(coder: Coder) -> int:
        return coder.size + len(coder.centre)

    return LawParams(
        start=network(state + 3, u_outputs, small),
        w=network(state + u + acted, outputs(prepared.w), small),
        z=network(state + u, outputs(prepared.z), small),
        allowed=network(state + 2, rows.allowed.shape[1], [WIDTH] if rows.allowed.size else []),
        advice=network(state + u + z + 2, actions, large),
        slip_logit=single(FIRST_SLIP_LOGIT),
        ending=network(causes + REGARD, 1, small, actions),
        move=network(causes, outputs(prepared.state), large, actions),
        retention_shift=single(np.zeros(u)),
        drift=network(causes + state, u_outputs, small, actions),
        running_reward=network(causes + state + 2 + REGARD, 2, large, actions),
        last_reward=network(causes + 1 + REGARD, 2, large, actions),
        tail=network(causes + 1, 1, small, actions) if has_tail else None,
        w_echo=Echo.blank(w),
        z_echo=Echo.blank(z),
        advice_echo=Echo.blank(actions),
        reward_echo=Echo.blank(1),
        impression=network(len(DECAYS) * (z + u), actions, []),
        reading=None if has_kinds else network(state + 2 * signs + 2 + acted, 2 * u, [WIDTH], actions),
        lingering=single(np.zeros((len(DECAYS), u))),
    )


class _State(NamedTuple):
    """The weights are one vector, since an optimiser that sees only that compiles far sooner."""

    weights: Array
    averaged: Array
    moments: optax.OptState


class _Measured(NamedTuple):
    """Of some stretches: the misfit of a row, its gradient, and a draw of U."""

    misfit: Array
    gradient: Array
    u: Array


@compiled
def _update(
    state: _State, first: Laws, stretches: Logged, noise: Array, rate: float, strengths: Strengths
) -> tuple[_State, _Measured]:
    """The one large program of a fit. The ``first`` laws give the constants, and the parameters' shapes."""

    def loss(weights: Array) -> tuple[Array, tuple[Array, Array]]:
        laws = Laws(unraveled(weights, first.params), first.constants)
        each, u = (likelihood if laws.has_kinds else bound)(laws, stretches, noise)
        misfit = -(each * stretches.weight).mean()
        return misfit + penalty(weights, laws.params, strengths), (misfit, u)

    gradient, (misfit, u) = jax.grad(loss, has_aux=True)(state.weights)
    step, moments = ADAM.update(jnp.nan_to_num(gradient), state.moments)
    weights = state.weights - rate * step
    averaged = state.averaged + AVERAGING * (weights - state.averaged)
    return _State(weights, averaged, moments), _Measured(misfit, gradient, u)


class _Run:
    """Some laws while they are trained or measured."""

    def __init__(self, laws: Laws, rows: Logged, rng: np.random.Generator) -> None:
        self.rng = rng
        self.first = jax.device_put(laws)
        self.stretches = STRETCHES // 2 if laws.has_kinds else STRETCHES  # Each row is then worked out for every kind.
        self.penalties = Penalties(laws.params, rows)
        self.unpenalised = jax.device_put(self.penalties.strengths(np.zeros(self.penalties.groups), np.inf))
        weights = raveled(laws.params)
        self.state = _State(weights, weights, ADAM.init(weights))

    def _call(
        self, state: _State, rows: Logged, starts: Array, rate: float, strengths: Strengths, rng: np.random.Generator
    ) -> tuple[_State, _Measured]:
        index = (starts + np.arange(STRETCH)[:, None]) % len(rows.reward)
        stretches = Logged(*(each[index] for each in rows))
        noise = rng.standard_normal(stretches.reading.shape, dtype=np.float32)
        return _update(state, self.first, stretches, noise, float(rate), strengths)

    def train(self, rows: Logged, rates: Array, scales: Array) -> None:
        strengths = jax.device_put(self.penalties.strengths(scales, len(rows.reward)))
        for rate in rates:
            starts = self.rng.integers(len(rows.reward), size=self.stretches)
            self.state = self._call(self.state, rows, starts, rate, strengths, self.rng)[0]

    def measure(self, rows: Logged, starts: Array, rng: np.random.Generator) -> _Measured:
        """Under the averaged weights."""
        averaged = self.state._replace(weights=self.state.averaged)
        return jax.device_get(self._call(averaged, rows, starts, 0, self.unpenalised, rng)[1])

    def check(self, rows: Logged) -> tuple[Array, Array]:
        """Each batch's misfit, on fixed stretches, and how surely each group would do better if scaled down."""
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
        return np.array(misfits), np.mean(slopes, axis=0) / (errors + 1e-12)

    def with_arrows(self, arrows: Array) -> _Run:
        """A copy, which would go on to meet the same batches."""
        other = copy(self)
        other.rng = deepcopy(self.rng)
        other.first = self.first._replace(constants=replace(self.first.constants, arrows=jax.device_put(arrows)))
        return other

    @property
    def laws(self) -> Laws:
        params = compiled(unraveled)(self.state.averaged, self.first.params)
        return jax.device_get(self.first._replace(params=params))


def _is_clear(gains: Array) -> bool:
    return bool(gains.mean() > max(SUPPORTED * gains.std() / np.sqrt(len(gains)), LEAST_ARROW_GAIN))


def _pruned(run: _Run, rows: Logged, held_out: Logged, rates: Array, scales: Array) -> _Run:
    """Trained on for a block, without each arrow in turn that the held-out rows turn out not to need.

    What is lost at once without an arrow only ranks it, since the other weights may come to stand in for it.
    """
    arrows = np.asarray(run.first.constants.arrows)
    misfits = run.check(held_out)[0]
    others = 1 - single(np.eye(len(Arrow)))
    opened: list[int] = np.flatnonzero(arrows).tolist()
    losses = {each: run.with_arrows(arrows * others[each]).check(held_out)[0] - misfits for each in opened}
    kept = sorted((each for each in losses if _is_clear(losses[each])), key=lambda each: losses[each].mean())

    def trained(open_arrows: list[int]) -> tuple[_Run, Array]:
        trial = run.with_arrows(single(np.isin(list(Arrow), open_arrows)))
        trial.train(rows, rates, scales)
        return trial, trial.check(held_out)[0]

    best, misfits = trained(kept)
    for arrow in [each for each in kept if losses[each].mean() < SURE_GAIN]:
        fewer = [each for each in kept if each != arrow]
        trial, own = trained(fewer)
        if not _is_clear(own - misfits):
            best, misfits, kept = trial, own, fewer
    return best


def fit_laws(prepared: Preparation, rows: Logged, held_out: Logged, seed: int) -> tuple[Laws, Array, int]:
    """An output that overreaches on the held-out rows gets a larger penalty, and one that falls short a smaller."""
    rng = np.random.default_rng(seed)
    run = _Run(Laws(blank_params(prepared, rows, rng), prepared.constants), rows, rng)
    scales = np.full(run.penalties.groups, FIRST_SCALE)
    misfits: list[float] = []
    rise, hold, fall = np.split(learning_rates(LEARNING_RATE, BLOCK, BLOCK, 2 * BLOCK), [BLOCK, 2 * BLOCK])
    arrows = prepared.constants.arrows
    run = run.with_arrows(arrows * ~np.isin(list(Arrow), EXPERTS_SIDE))
    run.train(rows, rise, scales)
    while len(misfits) < BLOCKS[1]:
        if len(misfits) == FORGETFUL_BLOCKS:
            run = run.with_arrows(arrows)
        if len(misfits) == OPEN_BLOCKS:
            run = _pruned(run, rows, held_out, hold, scales)
        else:
            run.train(rows, hold, scales)
        misfit, overreach = run.check(held_out)
        misfits.append(misfit.mean())
        scales = (scales * np.exp(ADAPTATION * overreach.clip(-2, 2))).clip(*SCALES)
        if len(misfits) >= BLOCKS[0] and min(misfits[-2:]) > min(misfits[:-2]) - TOLERANCE:
            break
    run.train(rows, fall, scales)
    return run.laws, scales, len(misfits)


def misfit_of(laws: Laws, rows: Logged) -> float:
    return float(_Run(laws, rows, np.random.default_rng(0)).check(rows)[0].mean())


def refit_laws(world: World, rows: Logged, seed: int) -> LawParams:
    """Trained on, on more rows, under the same penalties."""
    run = _Run(world.laws, rows, np.random.default_rng(seed))
    updates = int(REFIT_SHARE * world.blocks * BLOCK)
    rise = updates // 20
    run.train(rows, learning_rates(LEARNING_RATE, rise, 0, updates - rise), world.scales)
    return run.laws.params


def hidden_draws(laws: Laws, rows: Logged, seed: int) -> tuple[Array, Array]:
    """Each row's U and the next row's, from one path of the posterior. Rows lie in the middle of their stretch."""
    rng = np.random.default_rng(seed)
    run = _Run(laws, rows, rng)
    count = len(rows.reward)
    margin = STRETCH // 6
    stride = STRETCH - 2 * margin
    firsts = range(-margin, count - margin, stride * run.stretches)
    paths = np.hstack([run.measure(rows, first + stride * np.arange(run.stretches), rng).u for first in firsts])
    now, following = (paths[place : place + stride].transpose(1, 0, 2) for place in (margin, margin + 1))
    return now.reshape(-1, paths.shape[2])[:count], following.reshape(-1, paths.shape[2])[:count]
