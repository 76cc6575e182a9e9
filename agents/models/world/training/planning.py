"""Policy iteration inside the learned world.

Each round simulates episodes. At every step it looks one step ahead under each action, with the same noise, and values
what follows by a network that sees U. The plan's network, which does not see U, is regressed on those values, and so
learns their mean given the history.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agents.models.world.coding import clock_of
from agents.models.world.laws import Laws
from agents.models.world.networks import Network, joined, single
from agents.models.world.plan import CELLS, NetworkPlan, PlanParams, Terms, remember
from agents.models.world.stepping import Luck, Position, Transition, Unseen, show, transition, untried
from agents.models.world.training.gradients import ADAM, compiled, learning_rates
from agents.models.world.world import World
from confounded_envs.support import Array

ROUNDS = (8, 5)  # From nothing, and on from an earlier plan.
ROUND_ROWS = 12_000
ROUND_UPDATES = 50
BATCH_ROWS = 600
FOLLOWING_ROUNDS = 3  # They teach the memory and the values before either is relied on.
FOLLOWERS = 0.2  # Of the later episodes, so that the plan is also right after a logged history.
SLIPS = 0.05
UNTRIED_CHARGE = 5.0  # Standard deviations of a reward. The expert may avoid an action at some U for a good reason.
TRACE = 0.9
LEARNING_RATE = 8e-3
WARM_UP = 12  # Updates.
PLANNED = -1
ADVISED = -2
OPTIMISER = optax.flatten(ADAM)


class Episodes(NamedTuple):
    """Simulated steps, (steps, episodes, ...). ``alive`` is the chance that the episode has lasted so far.

    ``valued`` is what the value network reads.
    """

    seen: Array
    before: Array
    clock: Array
    valued: Array
    u: Array
    alive: Array
    allowed: Array
    advantages: Array
    returns: Array


class _Training(NamedTuple):
    params: PlanParams
    moments: optax.OptState


class _Carried(NamedTuple):
    position: Position
    before: Array
    cells: Array
    alive: Array


def _look_ahead(
    laws: Laws, params: PlanParams, terms: Terms, now: Position, unseen: Unseen, t: Array, luck: Luck
) -> tuple[Transition, Array, Array]:
    """Each action's outcome and the value that follows it, as (2, actions, episodes): for the luck and its mirror."""
    count, actions = luck.advice.shape
    rows = 2 * actions * count
    each_action = jnp.tile(jnp.repeat(jnp.eye(actions), count, axis=0), (2, 1))
    both = jax.tree.map(lambda x, y: jnp.concatenate([x] * actions + [y] * actions), luck, luck.mirrored())
    now, unseen = jax.tree.map(lambda x: jnp.concatenate([x] * 2 * actions), (now, unseen))
    clock, next_clock = (clock_of(jnp.full(rows, t + ahead), terms.horizon) for ahead in (0, 1))
    at_horizon = jnp.full(rows, t + 1 >= terms.horizon, dtype=jnp.float32)
    found = transition(laws, now, unseen, each_action, clock, at_horizon, both)
    onward = _value(params.value, found.position.described(laws), next_clock, terms)
    q = found.reward + terms.discount * found.goes_on * onward
    return jax.tree.map(lambda x: x.reshape(2, actions, count, *x.shape[1:]), (found, onward, q))


def _value(network: Network, valued: Array, clock: Array, terms: Terms) -> Array:
    """It starts from the mean logged return, times the share of the steps that is left."""
    out = network(joined(valued, clock))
    left = (1 - clock[:, 0]) / 2
    return terms.return_spread * (out[:, 0] + left * out[:, 1]) + terms.return_mean * left


@compiled
def _simulate(
    laws: Laws,
    params: PlanParams,
    terms: Terms,
    start: _Carried,
    luck: Luck,
    forced: Array,
    unit: Array,
    improving: Array,
) -> Episodes:
    """``forced`` is (steps, episodes): an action, PLANNED or ADVISED. Until ``improving``, the plan is the advice."""
    steps, count, actions = luck.advice.shape
    episodes = jnp.arange(count)

    def step(now: _Carried, drawn: tuple[Array, Luck, Array]) -> tuple[_Carried, tuple[Episodes, Array, Array]]:
        t, luck, forced = drawn
        clock = clock_of(jnp.full(count, t), terms.horizon)
        here = now.position
        shown = show(laws, here, clock, luck)
        advice = jax.nn.one_hot(shown.advice, actions)
        seen = joined(here.state, shown.z, advice) * terms.reads
        cells = remember(now.cells, *params.evidence(seen, now.before))
        paid = terms.override_cost * (1 - advice)
        worth = unit * params.readout(seen, cells, clock)[:, :actions] - paid
        planned = jnp.where(improving, jnp.where(shown.allowed > 0, worth, -jnp.inf).argmax(axis=1), shown.advice)
        action = jnp.where(forced == PLANNED, planned, jnp.where(forced == ADVISED, shown.advice, forced))
        action = jnp.where(shown.allowed[episodes, action] > 0, action, planned)

        found, onward, q = _look_ahead(laws, params, terms, here, shown.unseen, t, luck)
        thin = terms.charge * terms.coverage.excess(here.state, here.u, clock)
        q = q.mean(axis=0).T - improving * (thin + UNTRIED_CHARGE * untried(laws, shown, terms.overridden))
        found, onward = jax.tree.map(lambda x: x[0, action, episodes], (found, onward))
        level = (q * shown.allowed).sum(axis=1, keepdims=True) / shown.allowed.sum(axis=1, keepdims=True)
        row = Episodes(
            seen,
            now.before,
            clock,
            here.described(laws),
            here.u,
            now.alive,
            shown.allowed,
            q - level,
            (q - paid)[episodes, planned],
        )
        before = joined(here.state, jax.nn.one_hot(action, actions))
        carry = terms.discount * found.goes_on * (action == planned)
        return _Carried(found.position, before, cells, now.alive * found.goes_on), (row, carry, onward)

    def back(later: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        """Where the plan's action was taken, what followed corrects the value network's guess."""
        expected, carry, guess = row
        total = expected + TRACE * carry * (later - guess)
        return total, total

    rows, carry, onward = jax.lax.scan(step, start, (jnp.arange(steps, dtype=jnp.float32), luck, forced))[1]
    return rows._replace(returns=jax.lax.scan(back, onward[-1], (rows.returns, carry, onward), reverse=True)[1])


def _loss(params: PlanParams, batch: Episodes, terms: Terms, unit: Array) -> Array:
    steps, count = batch.alive.shape
    rows = Episodes(*(each.reshape(steps * count, *each.shape[2:]) for each in batch))
    gates, new = (each.reshape(steps, count, -1) for each in params.evidence(rows.seen, rows.before))

    def onward(cells: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        cells = remember(cells, *row)
        return cells, cells

    cells = jax.lax.scan(onward, jnp.zeros_like(new[0]), (gates, new))[1].reshape(steps * count, -1)
    out = params.readout(rows.seen, cells, rows.clock)
    actions = rows.advantages.shape[1]
    errors = (rows.allowed * (out[:, :actions] - rows.advantages / unit) ** 2).mean(axis=1)
    errors += ((out[:, actions:] - rows.u) ** 2).mean(axis=1)
    values = _value(params.value, rows.valued, rows.clock, terms)
    errors += 4 * ((values - rows.returns) / terms.return_spread) ** 2
    return (errors * rows.alive).sum() / rows.alive.sum()


@compiled
def _improve(start: _Training, episodes: Episodes, terms: Terms, unit: Array, chosen: Array, rates: Array) -> _Training:
    def update(carried: _Training, row: tuple[Array, Array]) -> tuple[_Training, None]:
        chosen, rate = row
        batch = Episodes(*(each[:, chosen] for each in episodes))
        step, moments = OPTIMISER.update(jax.grad(_loss)(carried.params, batch, terms, unit), carried.moments)
        return _Training(jax.tree.map(lambda x, change: x - rate * change, carried.params, step), moments), None

    return jax.lax.scan(update, start, (chosen, rates))[0]


def _start(world: World, count: int, rng: np.random.Generator) -> _Carried:
    first = world.first_positions(rng, count)
    before = np.zeros((count, first.state.shape[1] + world.prepared.n_actions), dtype=np.float32)
    return _Carried(first, before, np.zeros((count, CELLS), dtype=np.float32), np.ones(count, dtype=np.float32))


def _forced(shape: tuple[int, int], actions: int, rng: np.random.Generator) -> Array:
    usual = np.where(rng.random(shape[1]) < FOLLOWERS, ADVISED, PLANNED)
    return np.where(rng.random(shape) < SLIPS, rng.integers(actions, size=shape), usual).astype(np.int32)


def _blank_plan(world: World, terms: Terms, rng: np.random.Generator) -> NetworkPlan:
    prepared = world.prepared
    valued = world.first_positions(rng, 1).described(world.laws).shape[1]
    sizes = prepared.state.size, prepared.n_actions, prepared.hidden_size, valued
    params = PlanParams.blank(rng, len(terms.reads), *sizes)
    return NetworkPlan(params, 1.0)


def plan(world: World, terms: Terms, seed: int, earlier: NetworkPlan | None) -> NetworkPlan:
    """From nothing, or on from an ``earlier`` plan in a like world."""
    rng = np.random.default_rng(seed)
    steps = world.prepared.steps
    count = max(ROUND_ROWS // steps, 32)
    batch = max(BATCH_ROWS // steps, 4)
    first = earlier or _blank_plan(world, terms, rng)
    unit = single(first.unit)
    training = _Training(first.params, compiled(OPTIMISER.init)(first.params))
    laws, terms = jax.device_put((world.laws, terms))
    rounds = ROUNDS[earlier is not None]
    half = rounds * ROUND_UPDATES // 2
    rates = learning_rates(LEARNING_RATE, WARM_UP, half - WARM_UP, half).reshape(rounds, ROUND_UPDATES)
    for turn in range(rounds):
        improving = earlier is not None or turn >= FOLLOWING_ROUNDS
        luck = Luck.draw(rng, world.laws, (steps, count))
        forced = _forced((steps, count), world.prepared.n_actions, rng)
        episodes = _simulate(laws, training.params, terms, _start(world, count, rng), luck, forced, unit, improving)
        if not improving:
            squares = (np.asarray(episodes.advantages) ** 2 * np.asarray(episodes.allowed)).mean(axis=2)
            unit = single(np.sqrt(np.average(squares, weights=np.asarray(episodes.alive))) + 1e-6)
        chosen = rng.integers(count, size=(ROUND_UPDATES, batch), dtype=np.int32)
        training = _improve(training, episodes, terms, unit, chosen, rates[turn])
    return NetworkPlan(jax.device_get(training.params), float(unit))
