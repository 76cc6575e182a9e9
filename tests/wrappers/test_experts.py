"""The kinds of expert that Confound takes, and what it makes of a task's masks, limits and text."""

import copy
import random
import sys
import threading
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from helpers import no_warnings
from tasks import Doors, Endless, doors, knows

import confounded_envs as ce

CHANCES = [0.7, 0.3, 0.0]


def shares(env, episodes=1500):
    advice = ce.collect(env, episodes, seed=0).recommendation
    return np.bincount(advice, minlength=env.action_space.n) / len(advice)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, CHANCES),
        ({"skill": 0.9}, [0.63 + 0.1 / 3, 0.27 + 0.1 / 3, 0.1 / 3]),
        ({"deterministic": True}, [0.9 + 0.1 / 3, 0.1 / 3, 0.1 / 3]),
        ({"deterministic": True, "skill": 1}, [1, 0, 0]),
    ],
)
def test_chances_are_sampled_with_only_the_slips_that_were_asked_for(options, expected):
    found = shares(doors(lambda seen: CHANCES, **options))
    assert found == pytest.approx(expected, abs=0.02)
    assert (found[2] == 0) == (expected[2] == 0)


@pytest.mark.parametrize("expert", [lambda seen: np.array(CHANCES), lambda seen, rng: rng.choice(3, p=CHANCES)])
def test_a_seed_fixes_an_experts_draws(expert):
    with no_warnings():
        first, again, other = (ce.collect(doors(expert), 20, seed) for seed in (1, 1, 2))
    assert first == again != other


def test_a_seed_fixes_the_draws_on_a_task_with_a_generator_of_its_own():
    class Private(Endless):
        def reset(self, *, seed=None, options=None):
            self.observation_space.seed(seed)
            return self.observation_space.sample(), {}

    first, again = (ce.collect(ce.Confound(Private(), [0], lambda seen: 0, horizon=5), 3, 0) for _ in range(2))
    assert first == again


@pytest.mark.parametrize("draw", [lambda seen: random.randrange(3), lambda seen: np.random.randint(3)])  # noqa: NPY002
def test_draws_from_a_global_generator_are_named(draw):
    with pytest.warns(ce.DataWarning, match="global generator"):
        doors(draw).reset(seed=0)


@pytest.mark.parametrize(
    ("expert", "complaint"),
    [
        (lambda seen: [2.0, -1.0, 0.0], "softmax"),
        (lambda seen: [0.5, 0.5, np.nan], "not chances"),
        (lambda seen: [0.5, 0.5], "nor a chance for each action"),
        (lambda seen: (np.array(1), None), "pass the model itself"),
        (lambda seen, world: 0, "'world', which Confound cannot fill"),
        (7, "function of the observation"),
    ],
)
def test_an_expert_that_makes_no_sense_is_refused(expert, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        doors(expert).reset()


@pytest.mark.parametrize("expert", [knows, lambda seen, *, info: info["prize"]])
def test_an_expert_and_hidden_read_the_task_or_its_info(expert):
    env = doors(expert, hidden=lambda seen, info: (seen, [info["prize"]]), skill=1)
    data = ce.collect(env, 20, seed=0, keep_hidden=True)
    assert data.reward.all() and np.array_equal(data.u[:, 0], data.action)


def test_an_argument_with_a_default_keeps_it():
    assert doors(lambda seen, task=2: task, skill=1).reset()[1]["recommendation"] == 2


def test_an_expert_is_told_the_action_that_was_taken():
    env = doors(lambda seen, last_action: 0 if last_action is None else last_action, skill=1)
    assert ce.collect(env, 10, 0, policy=lambda history: np.full(len(history), 2)).recommendation[:3].tolist() == [
        0,
        2,
        2,
    ]


class Counter:
    """Advises the number of the step, if it is reset."""

    t = 5

    def reset(self):
        self.t = -1

    def act(self, seen):
        self.t += 1
        return self.t % 3


class CalledCounter(Counter):
    __call__ = Counter.act

    def reset(self, n):
        self.t = -n


@pytest.mark.parametrize("make", [Counter, CalledCounter])
@pytest.mark.parametrize("copies", [1, 4])
def test_a_memory_is_reset_and_each_copy_has_its_own(make, copies):
    expert = make()
    env = gym.vector.SyncVectorEnv([lambda: doors(expert, skill=1)] * copies)
    data = ce.collect(env, 12, seed=0)
    assert np.array_equal(data.recommendation, data.t)


@pytest.mark.parametrize(
    "indirectly", [lambda own: own.act, lambda own: partial(Counter.act, own), lambda own: lambda seen: own.act(seen)]
)
def test_a_memory_behind_a_function_is_refused(indirectly):
    with pytest.raises(ValueError, match="changes a Counter whose reset is never called"):
        ce.collect(doors(indirectly(Counter())), 2, seed=0)


def test_a_memory_whose_reset_cannot_be_called_is_refused():
    class Demanding(Counter):
        def reset(self, map, goal):
            self.t = -1

    with pytest.raises(ValueError, match="changes a Demanding whose reset is never called"):
        ce.collect(doors(Demanding()), 2, seed=0)


def test_a_memory_that_its_user_resets_is_taken():
    own = Counter()

    def resetting(seen, last_action):
        if last_action is None:
            own.reset()
        return own.act(seen)

    class Resetting(Doors):
        def reset(self, **options):
            own.reset()
            return super().reset(**options)

    for env in (doors(resetting, skill=1), doors(own.act, Resetting(), skill=1)):
        data = ce.collect(env, 12, seed=0)
        assert np.array_equal(data.recommendation, data.t)


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are lazy from Python 3.14")
def test_annotations_are_not_evaluated():
    class Typed(Counter):
        def reset(self, episodes: OnlyForMypy):  # noqa: F821
            self.t = -1

        def act(self, seen: OnlyForMypy):  # noqa: F821
            return 2

    assert (ce.collect(doors(Typed(), skill=1), 2, seed=0, policy=Typed()).action == 2).all()


def test_a_copy_with_a_new_generator_gives_its_expert_new_draws():
    env = doors(lambda seen, rng: rng.integers(3), skill=1)
    env.reset(seed=0)
    advice = set()
    for seed in range(30):
        other = copy.deepcopy(env)
        other.np_random = np.random.default_rng(seed)
        advice.add(other.step(0)[4]["recommendation"])
    assert advice == {0, 1, 2}


def test_an_object_that_only_lends_a_method_is_left_alone():
    class Learner(Counter):
        def greedy(self, seen):
            return self.t % 3

    with no_warnings():
        assert (ce.collect(doors(Learner().greedy, skill=1), 10, seed=0).recommendation == 5 % 3).all()


def test_chances_may_be_empty_only_after_the_last_step():
    assert len(ce.collect(doors(lambda seen, task: np.multiply(CHANCES, task.t < 3)), 2, seed=0)) == 2
    with pytest.raises(ValueError, match="not chances"):
        ce.collect(doors(lambda seen, task: np.multiply(CHANCES, task.t < 2)), 2, seed=0)


def test_a_shared_memory_that_reads_a_task_reads_each_copys_own():
    class Peeker(Counter):
        def act(self, seen):
            return self.task.prize

    expert, tasks = Peeker(), [Doors() for _ in range(3)]
    expert.task = tasks[0]
    env = gym.vector.SyncVectorEnv([partial(doors, expert, task, skill=1) for task in tasks])
    assert ce.collect(env, 12, seed=0).reward.all()


def test_a_shared_memory_that_cannot_be_copied_is_refused():
    expert = Counter()
    expert.lock = threading.Lock()
    with pytest.raises(ValueError, match="make a new expert for each"):
        gym.vector.SyncVectorEnv([lambda: doors(expert)] * 2)


def test_a_shared_memory_that_hidden_reads_is_refused():
    expert = Counter()
    with pytest.raises(ValueError, match="make a new expert for each"):
        gym.vector.SyncVectorEnv([lambda: doors(expert, hidden=lambda seen: (seen, [expert.t]))] * 2)


def test_copies_of_one_and_the_same_task_are_refused():
    task = Doors()
    with pytest.raises(ValueError, match="one and the same task"):
        ce.collect(gym.vector.SyncVectorEnv([lambda: doors(knows, task)] * 2), 2, seed=0)


def test_relative_noise_measures_a_secret_that_a_closure_reads():
    """A uniform choice among 0, 1 and 2 has the variance 2 / 3."""
    task = Doors()
    env = doors(lambda seen: task.prize, task, lambda seen: (seen, [task.prize]), relative_noise=True, proxy_noise=1)
    data = ce.collect(env, 1000, seed=0, keep_hidden=True)
    assert (data.z - data.u).var() == pytest.approx(2 / 3, rel=0.1)


def lake(expert, task, **options):
    split, space = lambda square: (square % 4, [square // 4]), gym.spaces.Discrete(4)
    return ce.Confound(task, split, expert, observation_space=space, horizon=6, **options)


def test_exact_values_count_an_experts_chances_however_it_reads_the_state():
    """Three routes of six moves reach the goal, by going down or right. Each move is taken with the chance 1 / 2."""
    task = gym.make("FrozenLake-v1", is_slippery=False)
    assert ce.behavior_value(lake(lambda square: [0, 0.5, 0.5, 0], task)) == pytest.approx(3 / 64)
    route = [1, 2, 1, 0, 1, 0, 1, 0, 2, 1, 1, 0, 0, 2, 2, 0]
    for expert in (lambda square: route[task.unwrapped.s], lambda square, task: route[task.unwrapped.s]):
        assert ce.behavior_value(lake(expert, task, skill=1)) == 1
    for expert in (Counter(), lambda square, last_action: 0):
        with pytest.raises(ce.NoExactValue):
            ce.behavior_value(lake(expert, task))


def test_a_subclass_with_its_own_dynamics_has_no_exact_value():
    class Tolled(gym.envs.toy_text.FrozenLakeEnv):
        def step(self, action):
            square, reward, *rest = super().step(action)
            return square, reward - 1, *rest

    with pytest.raises(ce.NoExactValue, match="its own step"):
        ce.oracle_value(lake(lambda square: 0, Tolled()))


class Shelf(Endless):
    def action_masks(self):
        return np.array([True, True, False, False])


@pytest.mark.parametrize(
    ("expert", "options", "expected"),
    [
        (lambda seen: 0, {"skill": 0.5}, [0.75, 0.25, 0, 0]),
        (lambda seen: 3, {"skill": 1}, [0.5, 0.5, 0, 0]),
        (lambda seen: [0.1, 0.3, 0.6, 0], {}, [0.25, 0.75, 0, 0]),
        (lambda seen: [0.1, 0.3, 0.6, 0], {"deterministic": True, "skill": 1}, [0, 1, 0, 0]),
        (lambda seen: [0.1, 0.3, 0.6, 0], {"use_mask": False}, [0.1, 0.3, 0.6, 0]),
    ],
)
def test_the_advice_keeps_to_a_mask_that_a_method_gives(expert, options, expected):
    env = ce.Confound(Shelf(), [1], expert, horizon=30, **options)
    assert shares(env, 60) == pytest.approx(expected, abs=0.04)
    assert (ce.collect(env, 1, 0).allowed is None) == ("use_mask" in options)


def test_a_mask_outside_confound_is_warned_of():
    class Masker(gym.Wrapper):
        action_masks = Shelf.action_masks

    with pytest.warns(ce.DataWarning, match="inside Confound"):
        ce.collect(Masker(ce.Confound(Endless(), [1], lambda seen: 3, horizon=3)), 2, 0)


def test_a_limit_is_counted_in_decisions_where_actions_are_repeated():
    def skipping():
        return gym.wrappers.MaxAndSkipObservation(gym.wrappers.TimeLimit(Endless(), 22), 4)

    data = ce.collect(ce.Confound(skipping(), [1], lambda seen: 0), 2, 0)
    assert (data.horizon, data.lengths.tolist(), data.truncated.any()) == (6, [6, 6], False)
    with pytest.raises(ValueError, match="stops after 6 steps"):
        ce.Confound(skipping(), [1], lambda seen: 0, horizon=7)


def test_a_time_limit_is_the_horizon_under_an_unknown_wrapper_that_repeats_actions():
    class Twice(gym.Wrapper):
        def step(self, action):
            self.env.step(action)
            return self.env.step(action)

    def log(**options):
        return ce.collect(
            ce.Confound(Twice(gym.wrappers.TimeLimit(Endless(), 10)), [1], lambda seen: 0, **options), 1, 0
        )

    assert (log().lengths.tolist(), log().truncated.any(), log().timed_out.all()) == ([5], False, True)
    with pytest.raises(ValueError, match="stops after 5 decisions"):
        log(horizon=6)


@pytest.mark.parametrize("name", ["horizon", "max_episode_steps"])
def test_an_attribute_is_a_limit_only_if_the_task_keeps_to_it(name):
    def log(steps, claimed, limit=None, **options):
        task = Doors(steps)
        setattr(task, name, claimed)
        data = ce.collect(doors(knows, gym.wrappers.TimeLimit(task, limit) if limit else task, **options), 2, 0)
        return data.lengths.max(), data.horizon, data.open_ended

    with no_warnings():
        assert log(steps=4, claimed=4, limit=48) == (4, 4, False)
        assert log(steps=None, claimed=4, limit=48) == (48, 48, False)
        assert log(steps=9, claimed=4) == (9, 9, True)
        assert log(steps=None, claimed=4, horizon=7) == (7, 7, False)
    with pytest.raises(ValueError, match="Pass horizon"):
        log(steps=None, claimed=4)
    with pytest.raises(ValueError, match="stops after 4 steps"):
        log(steps=4, claimed=4, horizon=7)


def test_text_is_refused_by_name_or_left_out():
    place = gym.spaces.Box(0, 1, (2,), np.float64)
    space = gym.spaces.Dict(errand=gym.spaces.Text(5), place=place, floor=gym.spaces.Discrete(3))

    def confound(hidden, **options):
        return ce.Confound(Endless(space), hidden, lambda seen: 0, horizon=2, **options)

    def whole(seen):
        return seen, [seen["floor"]]

    for hidden, options in ((["floor"], {}), (whole, {"observation_space": space})):
        with pytest.raises(ValueError, match=r"observation\['errand'\] is text"):
            confound(hidden, **options)
    assert "errand" not in confound(whole, observation_space=gym.spaces.Dict(place=place)).reset()[0]


def test_hidden_keys_bring_their_levels():
    space = gym.spaces.Dict(place=gym.spaces.Box(0, 1, (2,), np.float64), floor=gym.spaces.Discrete(3))
    env = ce.Confound(Endless(space), ["floor"], lambda seen: seen["floor"], horizon=40, skill=1, proxy_accuracy=0.7)
    data = ce.collect(env, 50, seed=0, keep_hidden=True)
    assert data.observation.shape[1] == 2 and np.array_equal(data.u[:, 0], data.action)
    assert (data.z == data.u).mean() == pytest.approx(0.7, abs=0.03)


def test_too_many_actions_are_refused_before_a_step():
    class Keyboard(Endless):
        action_space, step = gym.spaces.Discrete(4096), None

    with pytest.raises(ValueError, match="4,096 actions, and a Dataset takes at most 1,000"):
        ce.collect(ce.Confound(Keyboard(), [1], lambda seen: 3000, horizon=2), 50, seed=0)
    with pytest.raises(ValueError, match="3,001 actions"):
        ce.Dataset([0.0], [3000], [0.0])
