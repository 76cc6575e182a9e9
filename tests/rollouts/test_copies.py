"""Copies of a confounded task give what the task gives, or are not used. Filters keep their state."""

import logging
import random
import re
import threading
from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, make
from sklearn.linear_model import LogisticRegression, SGDRegressor
from tasks import Doors, Endless, doors, knows

import agents
import confounded_envs as ce
from confounded_envs.rollouts.filters import filtered
from confounded_envs.support import progress_display

TASK = Doors()
GAINS = np.array([0, 0, 1, 0.5])
CALLS = 0


def advised(history):
    return history.recommendation


def value_of(env, episodes=50):
    return ce.evaluate(advised, env, episodes, seed=0).value


@pytest.fixture
def why_alone(monkeypatch, capsys):
    """Plays a rollout, and gives the reason that its progress shows for not using copies, if any."""
    monkeypatch.setattr(progress_display, "FIRST_SECONDS", 0)
    monkeypatch.setattr(progress_display, "LATER_SECONDS", 0)

    def play(env, policy=None):
        ce.collect(env, 45, seed=0, policy=policy)
        reason = re.search("one at a time, because (.*)", capsys.readouterr().err)
        return reason and reason[1]

    return play


def pole(expert=lambda state: int(state @ GAINS > 0), task=None):
    return ce.Confound(task or gym.make("CartPole-v1"), [3], expert, horizon=8)


class Fading:
    def reset(self):
        self.lean = 0.0

    def act(self, state):
        self.lean = 0.5 * self.lean + state[2]
        return int(self.lean > 0)


@dataclass(frozen=True)
class Leaning:
    weight: float

    @property
    def gains(self):
        return GAINS * [1, 1, 1, self.weight]

    def __call__(self, state):
        return int(state @ self.gains > 0)


class Threshold(ce.Policy):
    def __init__(self, level):
        self.level = level

    def act(self, history):
        return history.z[:, 0] > self.level


class Rendering(Doors):
    def step(self, action):
        if self.render_mode == "human":
            self.render()
        return super().step(action)


def with_a_table():
    task = Doors()
    task.table = pd.DataFrame({"price": [1.0, 2.0], "name": ["a", "b"]})
    return doors(knows, task)


@pytest.mark.parametrize(
    "make_env",
    [
        *(partial(make, name, horizon=5) for name in ("CartPole", "FrozenLake", "Taxi", "MountainCar")),
        pole,
        with_a_table,
        lambda: doors(knows, Rendering()),
        lambda: pole(Fading()),
        lambda: doors(knows, gym.wrappers.OrderEnforcing(Doors())),
        lambda: pole(Leaning(0.5)),
        lambda: pole(task=gym.wrappers.FlattenObservation(gym.make("CartPole-v1"))),
        lambda: gym.wrappers.TransformReward(doors(lambda seen, rng: rng.integers(3)), float),
    ],
)
def test_registered_tasks_and_plain_code_are_played_together(make_env, why_alone):
    assert why_alone(make_env()) is None


def test_plain_policies_and_trained_models_are_asked_together(why_alone):
    data = ce.collect(pole(), 20, seed=0)
    model = LogisticRegression().fit(data.z, data.action)
    agent = agents.NaiveFQI().fit(data)
    for policy in (agent, Threshold(0.1), lambda seen: agent.act(seen), lambda seen: model.predict(seen.z)):
        assert why_alone(pole(), policy) is None


def test_an_oracle_is_asked_together(why_alone):
    assert why_alone(make("FrozenLake"), ce.oracle_policy(make("FrozenLake"))) is None


def wavering(history):
    odds = 1 + np.eye(6)[history.recommendation] + history.z**2
    return odds / odds.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("masked", [False, True])
def test_the_log_is_the_same_for_any_number_of_copies(masked):
    def logs(copies):
        env = make("Taxi", masked=masked, horizon=14)
        return ce.collect(env, 33, 5, policy=wavering, randomize=0.2, copies=copies), ce.collect(env, 9, copies=copies)

    assert logs(1) == logs(5) == logs(None)


def test_episodes_that_end_early_keep_their_own_histories():
    def balancing(history):
        return (history.observations[:, :, 2].sum(axis=1) + 0.1 * history.actions.sum(axis=1) > 0.3) * 1

    alone, together = (ce.collect(make("CartPole"), 50, 0, policy=balancing, copies=each) for each in (1, None))
    assert alone == together and len(set(alone.lengths)) > 3


def global_prize():
    return TASK.prize


def closing_over():
    task = Doors()
    return doors(lambda seen: task.prize, task, lambda seen: (seen, [task.prize]), skill=1)


@pytest.mark.parametrize(
    "make_env",
    [
        closing_over,
        lambda: doors(knows, skill=1),
        lambda: doors(lambda seen, own=TASK: own.prize, TASK, skill=1),
        lambda: doors(lambda seen: global_prize(), TASK, skill=1),
        lambda: gym.wrappers.TransformReward(closing_over(), float),
    ],
)
def test_an_expert_reads_the_task_that_is_played(make_env):
    assert value_of(make_env()) == 3


@pytest.mark.parametrize("engine", [None, threading.Lock])
def test_a_copy_keeps_the_settings_that_pickling_would_lose(engine):
    class Engine(Doors, gym.utils.EzPickle):
        def __init__(self):
            Doors.__init__(self)
            gym.utils.EzPickle.__init__(self)
            self.engine = engine and engine()

    task = Engine()
    task.worth = 5.0
    assert value_of(doors(knows, task, skill=1)) == 15


def test_a_setting_that_a_copy_loses_counts_even_if_it_is_rarely_read():
    class Lottery(Doors, gym.utils.EzPickle):
        def __init__(self):
            Doors.__init__(self)
            gym.utils.EzPickle.__init__(self)
            self.jackpot = 0

        def step(self, action):
            seen, _, *rest = super().step(action)
            return seen, self.jackpot * (self.np_random.random() < 0.003), *rest

    task = Lottery()
    task.jackpot = 1
    together, alone = (ce.collect(doors(knows, task), 400, 0, copies=each) for each in (None, 1))
    assert together == alone and alone.reward.any()


class Tiring(Doors):
    def reset(self, **options):
        self.worth /= 2
        return super().reset(**options)


class Counting(gym.Wrapper):
    resets = 0

    def reset(self, **options):
        self.resets += 1
        return super().reset(**options)


def test_a_task_that_remembers_earlier_episodes_is_played_as_it_is():
    returns = ce.evaluate(lambda history: history.recommendation, doors(knows, Tiring(), skill=1), 10, 0).returns
    assert returns.tolist() == [3 / 2**episode for episode in range(1, 11)]


class Fragile(Doors):
    """Breaks for good at the first wrong door, which its expert never opens."""

    def step(self, action):
        self.worth *= action == self.prize
        return super().step(action)


class Unlucky(Doors):
    def step(self, action):
        self.worth *= self.np_random.random() > 0.002
        return super().step(action)


class Schooled(Doors):
    lessons = 0

    def reset(self, **options):
        Schooled.lessons += 1
        self.worth = Schooled.lessons
        return super().reset(**options)


def first_door_at_times(history):
    return np.where(history.z[:, 0] > 2.8, 0, history.recommendation)


@pytest.mark.parametrize("task", [Fragile, Unlucky, Schooled])
@pytest.mark.parametrize("copies", [None, 10])
@pytest.mark.slow
def test_a_mark_that_is_rare_or_shared_or_the_policys_doing_is_found(task, copies):
    def log(copies):
        Schooled.lessons = 0
        return ce.collect(doors(knows, task(), skill=1), 300, seed=0, policy=first_door_at_times, copies=copies)

    assert log(copies) == log(1)
    assert len(set(log(1).reward[log(1).action == log(1).recommendation])) > 1


def test_a_policy_that_reads_the_task_reads_the_one_that_is_played():
    env = doors(knows, skill=0)
    assert ce.evaluate(lambda history: np.full(len(history), env.unwrapped.prize), env, 50, seed=0).value == 3


@pytest.mark.parametrize("scalar", [False, True])
def test_a_policys_own_generator_gives_the_same_draws(scalar):
    def log(copies):
        rng = np.random.default_rng(0)
        return ce.collect(
            doors(knows), 50, 0, policy=lambda seen: rng.integers(3, size=None if scalar else len(seen)), copies=copies
        )

    assert log(None) == log(1)


class Tally:
    calls = 0

    def __call__(self):
        self.calls += 1
        return self.calls


def counters():
    """Functions that return how often they have been called, each with another place for the count."""
    global CALLS
    CALLS = count = 0
    called = []
    cell = np.zeros(1)

    def by_global():
        global CALLS
        CALLS += 1
        return CALLS

    def by_nonlocal():
        nonlocal count
        count += 1
        return count

    def by_attribute():
        by_attribute.calls = getattr(by_attribute, "calls", 0) + 1
        return by_attribute.calls

    class Shared:
        calls = 0

        def __call__(self):
            type(self).calls += 1
            return self.calls

    class Decorator(Tally):
        def __get__(self, owner, kind):
            return self

    module = ModuleType("counts")
    module.calls = Tally()

    return {
        "module": lambda: module.calls(),
        "method of a list": partial(lambda add: add(1) or len(add.__self__), [].append),
        "global": by_global,
        "nonlocal": by_nonlocal,
        "function's attribute": by_attribute,
        "object": Tally(),
        "class": Shared(),
        "decorator": Decorator(),
        "list": lambda: called.append(1) or len(called),
        "default": lambda own=[]: own.append(1) or len(own),
        "array": lambda: np.subtract(cell, -1, cell)[0],
        "iterator": partial(next, iter(range(10**6))),
    }


@pytest.mark.parametrize("role", ["policy", "expert", "hidden", "reward"])
@pytest.mark.parametrize("place", counters())
def test_code_that_changes_only_after_many_calls_is_played_as_it_is_alone(place, role):
    def log(copies):
        calls = counters()[place]
        env = {
            "policy": doors(knows),
            "expert": doors(lambda seen, task: task.prize * (calls() > 150)),
            "hidden": doors(knows, hidden=lambda seen: (seen, [calls() > 150])),
            "reward": gym.wrappers.TransformReward(doors(knows), lambda reward: reward * (calls() > 150)),
        }[role]
        policy = (lambda history: history.recommendation * (calls() > 150)) if role == "policy" else None
        return ce.collect(env, 60, 0, policy=policy, copies=copies)

    assert log(None) == log(1)


class Warming:
    """Opens the first door for its first 150 calls, although it has the ``reset`` of a policy for batches."""

    calls = 0

    def reset(self, episodes):
        self.episodes = episodes

    def __call__(self, history):
        self.calls += 1
        return history.recommendation * (self.calls > 150)


class Jumpy:
    """Opens the first door for good after a rare Z."""

    is_startled = False

    def act(self, history):
        self.is_startled |= bool((history.z > 3.3).any())
        return history.recommendation * (not self.is_startled)


class Forgetting(Warming):
    def __getstate__(self):
        return {}


def startled(shocks, for_good):
    def policy(history):
        if not for_good:
            shocks.clear()
        if (history.z > 3.3).any() and history.t == 0:
            shocks.append(1)
        return history.recommendation * (not shocks)

    return policy


@pytest.mark.parametrize("for_good", [True, False])
def test_a_rare_change_to_an_outer_variable_is_refused(for_good):
    shocks = []
    with pytest.raises(ValueError, match="pass copies=1"):
        ce.collect(doors(knows), 2000, 3, policy=startled(shocks, for_good))


def test_a_rare_change_to_an_expert_is_not_hidden_from_a_function_that_reads_it():
    class Alarmed:
        def __init__(self):
            self.reset()

        def reset(self):
            self.has_rung = False

        def act(self, seen, rng):
            self.has_rung |= rng.random() < 0.001
            return 0

    expert = Alarmed()
    with pytest.raises(ValueError, match="copies=1"):
        ce.collect(doors(expert, hidden=lambda seen: (seen, [expert.has_rung])), 2000, 0)


def test_a_state_that_each_episode_leaves_alike_is_found_again():
    steps = [0]

    def policy(history):
        steps[0] = history.t
        return history.recommendation

    for _ in range(2):
        assert ce.evaluate(policy, doors(knows, skill=1), 60, seed=0).value == 3


def test_a_model_that_learns_as_it_acts_is_played_alone(why_alone):
    model = SGDRegressor(random_state=0).partial_fit([[0.0]], [0.0])

    def policy(history):
        model.partial_fit(history.z, history.recommendation)
        return history.recommendation

    assert "keeps a state" in why_alone(doors(knows), policy)


@pytest.mark.parametrize(
    "make_policy",
    [
        Warming,
        Forgetting,
        Jumpy,
        lambda: lambda history: history.recommendation * (history.episodes < 50),
        lambda: lambda history: np.full(len(history), history.recommendation[0]),
        lambda: lambda history: history.recommendation * (history.z > 0).any(),
    ],
)
def test_a_policy_that_a_batch_would_change_is_played_alone(make_policy):
    together, alone = (ce.collect(doors(knows), 90, 0, policy=make_policy(), copies=each) for each in (None, 1))
    assert together == alone


def test_a_network_is_asked_together_unless_it_counts_its_calls(why_alone):
    torch = pytest.importorskip("torch")

    class Network(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.Tanh())

        def forward(self, rows):
            return self.layers(rows).argmax(dim=1)

    network, calls = Network(), torch.zeros(1)

    @torch.no_grad()
    def policy(history):
        return network(torch.tensor(history.observation, dtype=torch.float32)).numpy()

    assert why_alone(pole(), policy) is None
    assert "keeps a state" in why_alone(pole(), lambda history: policy(history) * int(calls.add_(1) > 1000))


def test_a_global_generator_is_left_as_it_would_be_alone():
    def log_and_next_draw(copies):
        random.seed(0)
        return ce.collect(doors(knows), 50, 0, policy=lambda seen: random.randrange(3), copies=copies), random.random()

    assert log_and_next_draw(None) == log_and_next_draw(1)


def test_a_policy_and_a_task_that_share_a_dictionary_are_played_alone():
    board = {}

    def posting(seen, task):
        board["prize"] = task.prize
        return 0

    assert ce.evaluate(lambda history: np.full(len(history), board["prize"]), doors(posting), 50, seed=0).value == 3


def test_a_policy_that_fails_only_on_a_batch_is_played_alone():
    def policy(history):
        if len(history) > 40:
            raise ValueError("too many")
        return history.recommendation

    assert ce.evaluate(policy, doors(knows, skill=1), 60, seed=0).value == 3


def test_a_wrapper_that_counts_or_records_sees_every_episode_and_no_other():
    counting, recording = Counting(doors(knows)), gym.wrappers.RecordEpisodeStatistics(doors(knows))
    for env in (counting, recording):
        ce.collect(env, 12, seed=0)
    assert counting.resets == recording.episode_count == 12


def locked():
    task = Doors()
    task.lock = threading.Lock()
    return doors(knows, task, skill=1)


def behind_a_class():
    class Registry:
        task = Doors()

    Registry.task.reset()
    return doors(lambda seen: Registry.task.prize, Registry.task, skill=1)


def large():
    task = Doors()
    task.board = np.zeros(2**18)
    return doors(knows, task, skill=1)


@pytest.mark.parametrize(
    ("make_env", "reason"),
    [
        (locked, "cannot be copied"),
        (behind_a_class, "reads Doors"),
        (large, "too large"),
        (lambda: Counting(doors(knows, skill=1)), "from one episode to the next"),
    ],
)
def test_progress_says_why_copies_are_not_used(make_env, reason, why_alone):
    assert reason in why_alone(make_env())
    assert value_of(make_env()) == 3


@pytest.mark.parametrize(
    "policy", [lambda seen: int(seen.recommendation[0]), lambda seen: [seen.recommendation.item()]]
)
def test_a_policy_for_one_episode_at_a_time_is_still_right(policy):
    assert ce.evaluate(policy, doors(knows, skill=1), 50, seed=0).value == 3


def test_a_policys_own_error_is_raised():
    with pytest.raises(ZeroDivisionError):
        ce.evaluate(lambda history: 1 / 0, doors(knows), 20, seed=0)


def test_only_a_long_rollout_shows_its_progress(monkeypatch, capsys, caplog):
    ce.collect(doors(knows), 20, seed=0)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress_display, "FIRST_SECONDS", 0)
    monkeypatch.setattr(progress_display, "LATER_SECONDS", 0)
    ce.collect(doors(knows), 20, seed=0)
    assert "20 of 20" in capsys.readouterr().err
    with caplog.at_level(logging.INFO, "confounded_envs"):
        ce.collect(doors(knows), 20, seed=0)
    assert "20 of 20" in caplog.text and capsys.readouterr().err == ""


def test_a_filter_reads_each_step_once_unless_the_history_was_changed():
    read = []

    def add_up(before, steps):
        read.append(steps.t)
        return (0 if before is None else before) + steps.zs[:, :-1, 0].sum(axis=1)

    def policy(history):
        np.testing.assert_allclose(filtered(history, (add_up,), add_up), history.zs[:, :-1, 0].sum(axis=1))
        return history.recommendation

    def doubling(history):
        policy(history)
        return policy(replace(history, zs=2 * history.zs))

    ce.collect(ce.Confound(Endless(), [0], lambda seen: 0, horizon=40), 1, 0, policy=policy)
    assert sum(read) == 39
    assert len(set(ce.collect(make("CartPole"), 20, 0, policy=doubling).lengths)) > 1


def replaying(policy):
    """A copy of the history has none of what the policy kept from earlier steps."""
    return lambda seen: policy(replace(seen))


@pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
@pytest.mark.parametrize(
    ("name", "options", "learner"),
    [
        ("Maze", {"persistence": 0.9, "horizon": 12}, agents.SuperAgent),
        pytest.param("Trading", {"problem": 2, "horizon": 8}, agents.SuperAgent, marks=pytest.mark.slow),
        ("TabularPOMDP", {"horizon": 5}, agents.OperatorPlanner),
        ("TabularPOMDP", {"horizon": 5}, None),
        ("Maze", {"persistence": 0.9, "horizon": 12}, None),
    ],
)
def test_a_kept_filter_acts_as_a_replay_of_the_history_does(name, options, learner):
    env = make(name, **options)
    policy = learner().fit(ce.collect(env, 300, seed=0)).act if learner else ce.optimal_policy(env)
    assert ce.collect(env, 200, 1, policy=policy) == ce.collect(env, 200, 1, policy=replaying(policy))


def test_a_world_models_kept_memory_acts_as_a_replay_of_the_history_does():
    agent = agents.load(ROOT / "tests" / "saved" / "v4" / "world.policy")
    env = agent.environment()
    kept = ce.collect(env, 200, 1, policy=agent.act)
    assert (kept.action != kept.recommendation).any()
    assert kept == ce.collect(env, 200, 1, policy=replaying(agent.act))
