"""The world's two sides, its delayed effects and its counts, on tasks whose answers are plain."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env

import agents
import confounded_envs as ce
from agents.models.evidence import Evidence
from agents.models.world.delays import delays_of, registers_of
from agents.models.world.fits import worlds_of
from agents.models.world.memory import Arrow
from agents.models.world.model import prefers_world
from agents.models.world.simulator import environment_of
from confounded_envs.envs.single import ModelEnv
from confounded_envs.rollouts.spaces import space_from_json, space_to_json

HORIZON = 12
DELAY = 3


class Day(NamedTuple):
    observation: np.ndarray
    U: np.ndarray
    W: np.ndarray
    Z: np.ndarray
    recommendation: np.ndarray
    action_mask: np.ndarray
    offsets: np.ndarray
    orders: np.ndarray


@dataclass(frozen=True)
class Shop(ce.Model):
    """An order costs 1, and earns 2 after a delay. A reward also has W itself, and a cost for each in the queue.

    Each shop's W has an offset, and its manager is keen or reluctant. The queue is a count with a floor, which no
    action moves. A third action, which earns nothing, is allowed only while the queue is empty.
    """

    horizon: int = HORIZON
    n_actions = 3
    observation_space = spaces.Box(0, 100, (1,), np.int64)
    _unshown = ("offsets", "orders")

    def _day(self, rng, queue, u, offsets, orders):
        w, z, doubt = rng.normal(size=(3, len(u)))
        advice = (u + 1.5 * offsets[:, 1] + doubt > 0) + 0
        advice = np.where((queue == 0) & (rng.random(len(u)) < 0.2), 2, advice)
        mask = np.column_stack([np.ones((len(u), 2)), queue == 0]).astype(np.int8)
        columns = queue, u, u + offsets[:, 0] + 0.7 * w, u + 0.7 * z
        return Day(*(each[:, None] for each in columns), advice, mask, offsets, orders)

    def reset(self, rng, n):
        return self._day(rng, rng.poisson(1, n), rng.normal(size=n), rng.normal(size=(n, 2)), np.zeros((n, DELAY)))

    def step(self, rng, now, action):
        noise, drift = rng.normal(size=(2, len(action)))
        queue = now.observation[:, 0]
        reward = 2 * now.orders[:, 0] - (action == 1) + now.W[:, 0] - 0.3 * queue + 0.5 * noise
        queue = (queue + rng.poisson(2, len(action)) - 3).clip(0)
        orders = np.column_stack([now.orders[:, 1:], action == 1])
        return self._day(rng, queue, 0.8 * now.U[:, 0] + 0.6 * drift, now.offsets, orders), reward


def always(action):
    return lambda history: np.full(len(history), action)


@pytest.fixture(scope="module")
def log():
    return ce.collect(ModelEnv(Shop), 3000, seed=0)


@pytest.fixture(scope="module")
def world(log):
    return worlds_of(Evidence(log, None, 0).halves.first)[0]


@pytest.mark.slow
def test_the_arrows_that_the_task_has_stay_open_and_an_order_is_valued_with_its_delay(world):
    is_open = world.prepared.constants.arrows
    assert is_open[[Arrow.W_TO_REWARD, Arrow.EARLIER_W_TO_W, Arrow.EARLIER_ACTIONS_TO_REWARD]].all()
    assert is_open[Arrow.EARLIER_ADVICE_TO_ADVICE] and not is_open[Arrow.EARLIER_Z_TO_Z]
    ordering, idle = (ce.evaluate(always(each), environment_of(world, None), 3000, seed=0).value for each in (1, 0))
    assert ordering - idle == pytest.approx(2 * (HORIZON - DELAY) - HORIZON, abs=2)  # Without the delay it is -12.


@pytest.mark.slow
def test_a_count_with_a_floor_keeps_its_law_and_its_space(log, world):
    env = environment_of(world, None)
    assert env.observation_space == Shop.observation_space
    check_env(env, skip_render_check=True)
    simulated = ce.collect(environment_of(world, None, num_envs=500), 2000, seed=0).observation
    assert (simulated == 0).mean() == pytest.approx((log.observation == 0).mean(), abs=0.04)
    assert simulated.mean() == pytest.approx(log.observation.mean(), abs=0.1)


@pytest.mark.slow
def test_the_advice_is_taken_in_place_of_a_forbidden_action(world):
    def lawful(history):
        return np.where(history.allowed[:, 2], 2, history.recommendation)

    values = [ce.evaluate(each, environment_of(world, None), 200, seed=0).value for each in (always(2), lawful)]
    assert values[0] == values[1]


@pytest.mark.slow
def test_a_space_of_parts_is_kept_too(world):
    space = spaces.Dict({"queue": spaces.Discrete(101)})
    parted = replace(world, space=space_to_json(space))
    assert environment_of(parted, None).reset(seed=0)[0] in space
    envs = environment_of(parted, None, num_envs=3)
    assert envs.single_observation_space == space
    assert envs.reset(seed=0)[0] in envs.observation_space


@pytest.mark.parametrize(
    "space",
    [
        spaces.Box(np.float32([-np.inf, 0]), np.float32([1, np.inf])),
        spaces.Box(0, 255, (2, 3), np.uint8),
        spaces.Tuple([spaces.Discrete(4, start=-1), spaces.MultiBinary(3), spaces.MultiDiscrete([2, 5])]),
        spaces.Dict([("b", spaces.Discrete(2)), ("a", spaces.Box(0, 1, ()))]),
    ],
)
def test_a_space_comes_back_from_its_description(space):
    rebuilt = space_from_json(space_to_json(space))
    assert rebuilt == space and repr(rebuilt) == repr(space)


def test_a_saved_log_keeps_its_tasks_space(tmp_path):
    env = gym.make("ConfoundedMaze-v0", problem=3)
    ce.collect(env, 5, seed=0).save(tmp_path / "log")
    assert space_from_json(ce.Dataset.load(tmp_path / "log").space) == env.observation_space


@pytest.mark.parametrize("delay", [None, 2, 9])
def test_the_screen_offers_the_delayed_action_and_not_those_that_only_show_u(delay):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.normal(size=(1000, 1)), HORIZON, axis=1)
    doubt, z, w, noise, state = rng.normal(size=(5, *u.shape))
    action = (u + doubt > 0) + 0
    earlier = np.zeros(u.shape) if delay is None else np.pad(action, [(0, 0), (delay, 0)])[:, :HORIZON]
    data = ce.Dataset(state.ravel(), action.ravel(), (u + earlier + noise).ravel(), lengths=[HORIZON] * len(u))
    delays = delays_of(data, data.observation, (u + w).reshape(-1, 1), (u + z).reshape(-1, 1))
    read = delays(registers_of(delays, data)) + delays.centre
    assert read.shape[1] == (0 if delay is None else 2)
    assert delay is None or np.allclose(read[:, 1], earlier.ravel(), atol=1e-6)


def test_a_stock_goes_to_the_world_and_its_shuffled_codes_to_counts():
    log = ce.collect(gym.make("ConfoundedInventory-v0", problem=600), 400, seed=0)
    stock = log.observation[:, 0].astype(int)
    shuffled = np.column_stack([np.array([3, 7, 0, 5, 1, 8, 2, 6, 4])[stock.clip(max=8)], log.observation[:, 1:]])
    assert prefers_world(Evidence(log, None, 0))
    assert not prefers_world(Evidence(log.replace(observation=shuffled), None, 0))


def drifting(rng, episodes=500):
    u = rng.normal(size=(episodes, HORIZON))
    for t in range(1, HORIZON):
        u[:, t] = 0.8 * u[:, t - 1] + 0.6 * u[:, t]
    return u


def logged(rng, u, action, reward):
    state, z, w, noise = rng.normal(size=(4, u.size))
    proxies = {"z": u.ravel() + z / 2, "w": u.ravel() + w / 2}
    return ce.Dataset(state, action.ravel(), reward.ravel() + noise / 2, lengths=[HORIZON] * len(u), **proxies)


@pytest.mark.slow
def test_a_world_is_refused_where_an_action_pays_later_by_the_u_that_it_was_taken_in():
    """A world that misses the later part sees only that the expert's choice costs."""
    rng = np.random.default_rng(0)
    u = drifting(rng)
    action = (u + rng.normal(size=u.shape) > 0) + 0
    earned = (2 * action - 1) * u
    reward = 1.2 * np.pad(earned, [(0, 0), (DELAY, 0)])[:, :HORIZON] - 0.5 * earned
    with pytest.raises(ValueError, match="earlier step"):
        agents.WorldModelAgent().fit(logged(rng, u, action, reward))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_no_gain_is_vouched_for_where_the_expert_never_went():
    """Acting earns 1, and costs 10 at a U so high that the expert never acts. Always acting loses."""
    rng = np.random.default_rng(0)
    u = drifting(rng)
    action = (u + 0.2 * rng.normal(size=u.shape) < 0.5) + 0
    found = agents.estimate_value(always(1), logged(rng, u, action, u + action * (1 - 10 * (u > 1.2))), common=False)
    assert not found.trusted and any("as good as never did" in caveat for caveat in found.caveats)
