"""A user's own task in the runner, and the work that agents share."""

import json
import os
import warnings

import numpy as np
import pytest

import agents
from agents.bench import jobs
from agents.bench.config import expand
from agents.bench.running import sharing
from agents.bench.running.user_code import file_digest

DOORS = '''
import gymnasium as gym
import confounded_envs as ce

class Doors(gym.Env):
    observation_space = gym.spaces.Discrete(1)
    action_space = gym.spaces.Discrete(3)
    prize = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.prize = int(self.np_random.integers(3))
        return 0, {}

    def step(self, action):
        return 0, float(action == self.prize), True, False, {}

def make(skill):
    """The expert reads its own task."""
    task = Doors()
    space = task.observation_space
    return ce.Confound(task, lambda o: (o, [task.prize]), lambda o: task.prize, observation_space=space, skill=skill)

gym.register("Doors-v0", make)
'''
SPOILER = """
import os
import time
import confounded_envs as ce

def collect(env, episodes, seed, usual=ce.collect, **options):
    if not options and episodes == 7:
        with open("collected", "a") as file:
            file.write("once")
        time.sleep(3)
    return usual(env, episodes, seed, **options)

if "SUPERRL_WORKER" in os.environ:  # The process that runs the tests imports this too.
    ce.collect = collect

class Spoiler:
    def fit(self, data):
        assert data.reward.any() and not data.reward.flags.writeable
        data.reward = 0 * data.reward

    def act(self, history):
        return history.recommendation
"""


@pytest.fixture(scope="module")
def doors(tmp_path_factory):
    folder = tmp_path_factory.mktemp("doors")
    (folder / "own_doors.py").write_text(DOORS)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setattr(jobs, "challenges_for", lambda run: {})

        def simulate(skill, copies):
            block = {"id": "own_doors:Doors-v0", "fixed": {"skill": skill}, "copies": copies}
            grid = {"seeds": 1, "sizes": [5], "episodes": 600, "environments": [block]}
            return jobs.simulate(expand(grid, {"follow": "FollowRecommendation"}, False, None)[0])()

        yield simulate


def test_each_copy_of_a_users_task_has_its_own_expert(doors):
    assert doors(skill=1, copies=10).value == 1


@pytest.mark.parametrize("copies", [1, 10])
def test_a_users_task_gets_the_gain_of_its_expert_without_slips(doors, copies):
    """Half the time the expert guesses, and two guesses in three are wrong."""
    figures = doors(skill=0.5, copies=copies)
    assert figures.possible_gain == pytest.approx(1 / 3, abs=0.06)
    assert figures.gain_basis == "expert without slips"


@pytest.mark.slow
def test_a_log_is_collected_once_off_the_clock_and_cannot_be_spoiled(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    (tmp_path / "spoiling.py").write_text(SPOILER)
    grid = {"seeds": 1, "sizes": [7], "episodes": 10, "environments": [{"id": "ConfoundedToy-v0"}]}
    frame = agents.run_benchmark(grid, "out", agents=dict.fromkeys("abcd", "spoiling:Spoiler"), workers=2, time_limit=2)
    assert frame.status.tolist() == ["ok"] * 4
    assert (tmp_path / "collected").read_text() == "once"
    assert list(tmp_path.glob("superrl-*")) == []


@pytest.fixture
def journal(tmp_path, monkeypatch):
    """This process shares work as a worker does."""
    (tmp_path / "journal").touch()
    monkeypatch.setattr(sharing, "_journal", tmp_path / "journal")
    return tmp_path / "journal"


def test_work_is_done_again_after_an_edit_to_the_users_code(journal, tmp_path):
    source = tmp_path / "own_task.py"
    source.write_text("REWARD = 1")
    journal.write_text(json.dumps(["own_task", [str(source), file_digest(source)]]))
    assert [sharing.once("log", lambda: 1), sharing.once("log", lambda: 2)] == [1, 1]
    source.write_text("REWARD = 2")
    assert sharing.once("log", lambda: 2) == 2


def test_every_caller_gets_the_warnings_of_shared_work(journal):
    for _ in range(2):
        with pytest.warns(UserWarning, match="odd task"):
            sharing.once("log", lambda: warnings.warn("odd task", stacklevel=1))


def test_logs_do_not_pile_up(journal, monkeypatch):
    monkeypatch.setattr(sharing, "MAX_BYTES", 20_000)
    for key, length in enumerate([1000] * 5 + [5000]):
        assert len(sharing.once(key, lambda length=length: np.zeros(length))) == length
    assert len(list(journal.parent.glob("*.pickle"))) == 2
    assert sum(map(os.path.getsize, journal.parent.iterdir())) <= 20_000
