"""Policy iteration inside the learned world.

Each round simulates episodes. At every step it looks one step ahead under each action, with the same noise, and values
what follows by a network that sees U. The plan's network, which does not see U, is regressed on those values, and so
learns their mean given the history. See "The world model" in docs/method.md.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agents.models.world import memory
from agents.models.world.coding import clock_of
from agents.models.world.laws import Laws
from agents.models.world.networks import Network, Tensor, forward, joined, network
from agents.models.world.plan import Plan, Terms
from agents.models.world.stepping import Luck, Outcome, outcome, show
from agents.models.world.training.gradients import QUICK_COMPILE
from agents.models.world.world import World
from confounded_envs.support import Array

ROUNDS = 14
ROUND_ROWS = 12_000
ROUND_UPDATES = 50
BATCH_ROWS = 600
FOLLOWING_ROUNDS = 3  # They teach the memory and the values before either is relied on.
FOLLOWERS = 0.2  # Of the later episodes, so that the plan is also right after a logged history.
SLIPS = 0.05
TRACE = 0.9
LEARNING_RATE = 8e-3
VALUE_WIDTH = 32
PLANNED = -1
ADVISED = -2
OPTIMISER = optax.flatten(optax.chain(optax.clip_by_global_norm(2.0), optax.scale_by_adam(b2=0.99)))


class Episodes(NamedTuple):
    """Simulated steps, (steps, episodes, ...). ``alive`` is the chance that the episode has lasted so far."""

    seen: Tensor
    before: Tensor
    clock: Tensor
    state: Tensor
    u: Tensor
    alive: Tensor
    allowed: Tensor
    advantages: Tensor
    returns: Tensor


class _Carried(NamedTuple):
    state: Tensor
    u: Tensor
    before: Tensor
    cells: Tensor
    alive: Tensor


def _look_ahead(
    laws: Laws, nets: Any, terms: Terms, now: _Carried, t: Tensor, luck: Luck
) -> tuple[Outcome, Tensor, Tensor]:
    """Each action's outcome and the value that follows it, as (2, actions, episodes): for the luck and its mirror."""
    count, actions = luck.advice.shape
    rows = 2 * actions * count
    each_action = jnp.tile(jnp.repeat(jnp.eye(actions), count, axis=0), (2, 1))
    both = jax.tree.map(lambda x, y: jnp.concatenate([x] * actions + [y] * actions), luck, luck.mirrored())
    state, u = (jnp.tile(each, (2 * actions, 1)) for each in (now.state, now.u))
    clock, next_clock = (clock_of(jnp.full(rows, t + ahead), terms.horizon) for ahead in (0, 1))
    at_horizon = jnp.full(rows, t + 1 >= terms.horizon, dtype=jnp.float32)
    found = outcome(laws, state, u, each_action, clock, at_horizon, both)
    onward = _value(nets["value"], found.state, found.u, next_clock, terms.value_scale)
    q = found.reward + terms.discount * found.goes_on * onward
    return jax.tree.map(lambda x: x.reshape(2, actions, count, *x.shape[1:]), (found, onward, q))


def _value(net: Network, state: Tensor, u: Tensor, clock: Tensor, scale: Tensor) -> Tensor:
    """It starts from the mean logged return, times the share of the steps that is left."""
    out = forward(net, joined(state, u, clock))
    left = (1 - clock[:, 0]) / 2
    return scale[0] * (out[:, 0] + left * out[:, 1]) + scale[1] * left


@partial(jax.jit, compiler_options=QUICK_COMPILE)
def _simulate(
    laws: Laws, nets: Any, terms: Terms, start: _Carried, luck: Luck, forced: Tensor, unit: Tensor, improving: Tensor
) -> Episodes:
    """``forced`` is (steps, episodes): an action, PLANNED or ADVISED. Until ``improving``, the plan is the advice."""
    steps, count, actions = luck.advice.shape
    episodes = jnp.arange(count)

    def step(now: _Carried, drawn: tuple[Tensor, Luck, Tensor]) -> tuple[_Carried, tuple[Tensor, ...]]:
        t, luck, forced = drawn
        clock = clock_of(jnp.full(count, t), terms.horizon)
        shown = show(laws, now.state, now.u, clock, luck)
        advice = jax.nn.one_hot(shown.advice, actions)
        seen = joined(now.state, shown.z, advice) * terms.reads
        cells = memory.remember(now.cells, *memory.evidence(nets, seen, now.before))
        paid = terms.override_cost * (1 - advice)
        worth = unit * memory.readout(nets, seen, cells, clock)[:, :actions] - paid
        planned = jnp.where(improving, jnp.where(shown.allowed > 0, worth, -jnp.inf).argmax(axis=1), shown.advice)
        action = jnp.where(forced == PLANNED, planned, jnp.where(forced == ADVISED, shown.advice, forced))
        action = jnp.where(shown.allowed[episodes, action] > 0, action, planned)

        found, onward, q = _look_ahead(laws, nets, terms, now, t, luck)
        q = q.mean(axis=0).T - improving * terms.charge * terms.coverage.excess(now.state, now.u, clock)
        found, onward = jax.tree.map(lambda x: x[0, action, episodes], (found, onward))
        level = (q * shown.allowed).sum(axis=1, keepdims=True) / shown.allowed.sum(axis=1, keepdims=True)
        row = Episodes(
            seen,
            now.before,
            clock,
            now.state,
            now.u,
            now.alive,
            shown.allowed,
            q - level,
            (q - paid)[episodes, planned],
        )
        before = joined(now.state, jax.nn.one_hot(action, actions))
        carry = terms.discount * found.goes_on * (action == planned)
        return _Carried(found.state, found.u, before, cells, now.alive * found.goes_on), (row, carry, onward)

    def back(later: Tensor, row: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        """Where the plan's action was taken, what followed corrects the value network's guess."""
        expected, carry, guess = row
        total = expected + TRACE * carry * (later - guess)
        return total, total

    rows, carry, onward = jax.lax.scan(step, start, (jnp.arange(steps, dtype=jnp.float32), luck, forced))[1]
    return rows._replace(returns=jax.lax.scan(back, onward[-1], (rows.returns, carry, onward), reverse=True)[1])


def _loss(nets: Any, batch: Episodes, terms: Terms, unit: Tensor) -> Tensor:
    steps, count = batch.alive.shape
    rows = Episodes(*(each.reshape(steps * count, *each.shape[2:]) for each in batch))
    gates, new = (each.reshape(steps, count, -1) for each in memory.evidence(nets, rows.seen, rows.before))

    def onward(cells: Tensor, row: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        cells = memory.remember(cells, *row)
        return cells, cells

    cells = jax.lax.scan(onward, jnp.zeros_like(new[0]), (gates, new))[1].reshape(steps * count, -1)
    out = memory.readout(nets, rows.seen, cells, rows.clock)
    actions = rows.advantages.shape[1]
    errors = (rows.allowed * (out[:, :actions] - rows.advantages / unit) ** 2).mean(axis=1)
    errors += ((out[:, actions:] - rows.u) ** 2).mean(axis=1)
    values = _value(nets["value"], rows.state, rows.u, rows.clock, terms.value_scale)
    errors += 4 * ((values - rows.returns) / terms.value_scale[0]) ** 2
    return (errors * rows.alive).sum() / rows.alive.sum()


@partial(jax.jit, compiler_options=QUICK_COMPILE)
def _improve(
    nets: Any, moments: Any, episodes: Episodes, terms: Terms, unit: Tensor, chosen: Tensor, rates: Tensor
) -> Any:
    def update(carried: tuple[Any, Any], row: tuple[Tensor, Tensor]) -> tuple[tuple[Any, Any], None]:
        nets, moments = carried
        batch = Episodes(*(each[:, row[0]] for each in episodes))
        step, moments = OPTIMISER.update(jax.grad(_loss)(nets, batch, terms, unit), moments)
        return (jax.tree.map(lambda x, change: x - row[1] * change, nets, step), moments), None

    return jax.lax.scan(update, (nets, moments), (chosen, rates))[0]


def _start(world: World, count: int, rng: np.random.Generator) -> _Carried:
    state, u = world.first_states(rng, count)
    before = np.zeros((count, state.shape[1] + world.prepared.n_actions), dtype=np.float32)
    return _Carried(
        state, u, before, np.zeros((count, memory.CELLS), dtype=np.float32), np.ones(count, dtype=np.float32)
    )


def _forced(shape: tuple[int, int], actions: int, rng: np.random.Generator) -> Array:
    usual = np.where(rng.random(shape[1]) < FOLLOWERS, ADVISED, PLANNED)
    return np.where(rng.random(shape) < SLIPS, rng.integers(actions, size=shape), usual).astype(np.int32)


def _blank_plan(world: World, terms: Terms, rng: np.random.Generator) -> Plan:
    state = world.prepared.state.size
    size = world.prepared.hidden_size
    nets = memory.blank_memory(rng, len(terms.reads), state, world.prepared.n_actions, size)
    return Plan(nets | {"value": network(rng, state + size + 2, 2, [VALUE_WIDTH] * 2)}, 1.0)


def plan(world: World, terms: Terms, seed: int, earlier: Plan | None) -> Plan:
    """From nothing, or on from an ``earlier`` plan in a like world."""
    rng = np.random.default_rng(seed)
    steps = world.prepared.steps
    count = max(ROUND_ROWS // steps, 32)
    batch = max(BATCH_ROWS // steps, 4)
    first = earlier or _blank_plan(world, terms, rng)
    nets = first.nets
    unit = np.float32(first.unit)
    moments = OPTIMISER.init(first.nets)
    laws, terms = jax.device_put((world.laws, terms))
    done = np.arange(ROUNDS * ROUND_UPDATES).reshape(ROUNDS, -1) / (ROUNDS * ROUND_UPDATES)
    rates = LEARNING_RATE * np.minimum(50 * done + 0.05, 2 * (1 - done)).clip(max=1).astype(np.float32)
    for turn in range(ROUNDS):
        improving = earlier is not None or turn >= FOLLOWING_ROUNDS
        luck = Luck.draw(rng, world.laws, (steps, count))
        forced = _forced((steps, count), world.prepared.n_actions, rng)
        episodes = _simulate(laws, nets, terms, _start(world, count, rng), luck, forced, unit, improving)
        if not improving:
            squares = (np.asarray(episodes.advantages) ** 2 * np.asarray(episodes.allowed)).mean(axis=2)
            unit = np.float32(np.sqrt(np.average(squares, weights=np.asarray(episodes.alive))) + 1e-6)
        chosen = rng.integers(count, size=(ROUND_UPDATES, batch), dtype=np.int32)
        nets, moments = _improve(nets, moments, episodes, terms, unit, chosen, rates[turn])
    return Plan(jax.device_get(nets), float(unit))
