"""The world model, on a task whose best policies are plain, and its parts against closed forms."""

import subprocess
import sys
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import make, true_gain

import agents
import confounded_envs as ce
from agents.models.world.hidden_size import PERSISTENT, persistence
from agents.models.world.laws import Normal
from agents.models.world.workers import in_worker
from confounded_envs.envs.model import expit, real_box
from confounded_envs.envs.single import ModelEnv

HORIZON = 10


class Day(NamedTuple):
    observation: np.ndarray
    U: np.ndarray
    W: np.ndarray
    Z: np.ndarray
    recommendation: np.ndarray
    action_mask: np.ndarray
    ended: np.ndarray


@dataclass(frozen=True)
class Ward(ce.Model):
    """A patient is of one of two kinds for good. The matching drug works 80% of the time, and the other 20%.

    The advice and a yes/no Z are each right 70% of the time. A third drug works half the time, and only ward 0 has it.
    """

    horizon: int = HORIZON
    n_actions = 3
    observation_space = real_box(2)
    _unshown = ("ended",)

    def _day(self, rng, kind, ward):
        z, advice = (np.where(rng.random(len(kind)) < 0.7, kind, 1 - kind) for _ in range(2))
        advice = np.where((ward == 0) & (rng.random(len(kind)) < 0.2), 2, advice)
        mask = np.column_stack([np.ones((len(kind), 2)), ward == 0]).astype(np.int8)
        w = kind + 0.5 * rng.normal(size=len(kind))
        seen = np.column_stack([ward, rng.normal(size=len(kind))])
        return Day(seen, kind[:, None] * 1.0, w[:, None], z[:, None] * 1.0, advice, mask, rng.random(len(kind)) < 0.03)

    def reset(self, rng, n):
        return self._day(rng, rng.integers(2, size=n), rng.integers(3, size=n))._replace(ended=np.zeros(n, dtype=bool))

    def step(self, rng, now, action):
        kind = now.U[:, 0].astype(int)
        chance = np.where(action == 2, 0.5, expit(np.log(4) * np.where(action == kind, 1, -1)))
        return self._day(rng, kind, now.observation[:, 0]), (rng.random(len(kind)) < chance) * 1.0

    def is_terminal(self, now):
        return now.ended


def vote(history):
    """Every reading is as good as any other, so a majority of them is the best super-policy."""
    advice = history.recommendations
    return ((advice == 1).sum(axis=1) - (advice == 0).sum(axis=1) + (2 * history.zs[..., 0] - 1).sum(axis=1) > 0) * 1


@pytest.mark.slow
def test_it_remembers_the_advice_and_becomes_an_environment_and_a_file(tmp_path):
    ward = ModelEnv(Ward)
    data = ce.collect(ward, 600, seed=0)
    data = data.replace(categorical=[True, False], weight=np.random.default_rng(0).lognormal(0, 0.2, len(data)))
    agent = agents.WorldModelAgent().fit(data)
    assert true_gain(agent, ward, 4000) > 0.85 * true_gain(vote, ward, 4000)

    world = agent.environment()
    check_env(world, skip_render_check=True)
    assert set(world.reset(seed=0)[1]) == {"U", "W", "Z", "O_0", "recommendation", "t", "action_mask"}
    simulated = ce.collect(world, 3000, seed=0)
    assert set(simulated.reward) == set(simulated.z[:, 0]) == {0, 1} and set(simulated.observation[:, 0]) == {0, 1, 2}
    assert np.array_equal(simulated.allowed[:, 2], simulated.observation[:, 0] == 0)
    assert simulated.lengths.mean() == pytest.approx((1 - 0.97**HORIZON) / 0.03, rel=0.04)
    # In the log, a drug works 62% of the time that it is given. For everyone, it works half of the time.
    always = ce.collect(world, 3000, seed=0, policy=lambda history: np.ones(len(history), dtype=int))
    assert always.reward.mean() == pytest.approx(0.5, abs=0.04)

    agent.save(tmp_path / "policy")
    with np.load(tmp_path / "policy") as file:
        assert not any(np.isin(data.observation[:, 1], file[name]).any() for name in file if file[name].dtype == float)
    data.save(tmp_path / "log")
    program = (
        "import sys, agents, confounded_envs as ce; agent = agents.load('policy'); agent.environment().reset();"
        "print(agent.predict(ce.Dataset.load('log')).tolist(), 'jax' in sys.modules)"
    )
    printed = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert printed.stdout.strip() == f"{agent.predict(data).tolist()} False"


@pytest.mark.slow
def test_the_default_plans_in_it_and_its_report_covers_the_gain():
    ward = ModelEnv(Ward)
    data = ce.collect(ward, 600, seed=1)
    data = data.replace(reward=data.reward + data.observation[:, 1])  # The number now matters, so nothing is counted.
    agent = agents.SuperAgent().fit(data)
    assert agent.explain()["winner"] == "world model"
    gain, best = true_gain(agent, ward, 4000), true_gain(vote, ward, 4000)
    assert gain > 0.7 * best
    found = agents.estimate_value(vote, data)
    assert found.method == "world_model" and found.trusted
    assert found.versus_behavior.low < best < found.versus_behavior.high


@pytest.mark.parametrize(
    ("name", "episodes", "cause"),
    [("ContinuousBandit", 600, "several steps"), ("Trading", 10, "20 episodes")],
)
def test_a_log_that_it_cannot_use_is_refused_with_the_cause(name, episodes, cause):
    with pytest.raises(ValueError, match=cause):
        agents.WorldModelAgent().fit(ce.collect(make(name), episodes, seed=0))


def test_it_needs_w_where_the_expert_chose():
    data = ce.collect(ModelEnv(Ward), 100, seed=0)
    with pytest.raises(ValueError, match="reward proxy W"):
        agents.WorldModelAgent().fit(data.replace(w=None, schema=None))


@pytest.mark.parametrize("retained", [0, 0.5, 0.9])
def test_persistence_is_the_correlation_of_w_with_the_step_before(retained):
    """U has a variance of 1, and is retained by r. W reads it with noise of 1, and Z exactly: that gives r / sqrt 2."""
    rng, u = np.random.default_rng(0), np.empty((2000, 8))
    u[:, 0] = rng.normal(size=2000)
    for t in range(1, 8):
        u[:, t] = retained * u[:, t - 1] + np.sqrt(1 - retained**2) * rng.normal(size=2000)
    state, noise, reward = rng.normal(size=(3, u.size))
    data = ce.Dataset(state, rng.integers(2, size=u.size), reward, z=u.ravel(), w=u.ravel() + noise, lengths=[8] * 2000)
    assert persistence(data) == pytest.approx(retained / np.sqrt(2), abs=0.03)
    assert (persistence(data) > PERSISTENT) == (retained > 0)


@pytest.mark.slow
def test_the_smoother_gives_the_posterior_mean_of_a_normal_chain():
    readings, precision, retained = np.array([1.0, -2.0, 0.5]), np.array([2.0, 0.5, 1.0]), np.array([0, 0.8, 0.8])
    steps = np.eye(3) - np.diag(retained[1:], -1)
    expected = np.linalg.solve(steps.T @ steps / 0.6**2 + np.diag(precision), precision * readings)
    columns = (each[:, None].astype(np.float32) for each in (readings, precision, retained))
    nothing = np.zeros((3, 1), dtype=np.float32)
    path, _ = in_worker("training.bound:_smoothed", *columns, Normal(nothing, nothing + 0.6), nothing)
    assert np.ravel(path) == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_the_forward_pass_gives_the_likelihood_and_the_posterior_of_a_chain_of_kinds():
    """Two steps, so that the four paths can be listed."""
    start, move = np.array([0.3, 0.7]), np.array([[0.9, 0.1], [0.2, 0.8]])
    shown = np.array([[0.5, 0.1], [0.2, 0.6]])
    paths = (start * shown[0])[:, None] * move * shown[1]
    copies = 4000
    arrivals = np.repeat(np.array([[start, start], move])[:, None], copies, axis=1)
    noise = np.random.default_rng(0).uniform(-1, 1, (2, copies, 1))
    logs, kinds = in_worker(
        "training.kinds:filtered_and_drawn", arrivals, np.log(np.repeat(shown[:, None], copies, 1)), noise
    )
    assert float(logs[:, 0].sum()) == pytest.approx(np.log(paths.sum()), abs=1e-5)
    assert np.asarray(kinds[0].T @ kinds[1]) / copies == pytest.approx(paths / paths.sum(), abs=0.025)


@pytest.mark.slow
def test_a_u_of_three_kinds_is_not_laid_to_the_action_and_cut_episodes_are_completed():
    """The matching action earns 1, and the kinds add 2, 0 and 1. Half of the episodes are cut after four steps."""
    rng = np.random.default_rng(0)
    u = rng.integers(3, size=(3000, 8))
    for t in range(1, 8):
        u[:, t] = np.where(rng.random(3000) < 0.8, u[:, t - 1], u[:, t])
    lengths = np.where(rng.random(3000) < 0.5, 4, 8)
    u = u[np.arange(8) < lengths[:, None]]
    advice, z, w = (np.where(rng.random(len(u)) < right, u, rng.integers(3, size=len(u))) for right in (0.6, 0.6, 0.75))
    reward = (advice == u) + np.array([2, 0, 1])[u] + 0.5 * rng.normal(size=len(u))
    data = ce.Dataset(rng.normal(size=len(u)), advice, reward, z=z, w=w, lengths=lengths, truncated=lengths < 8)
    found = agents.estimate_value(lambda history: 0 * history.recommendation, data, method="world_model")
    assert abs(found.value - 8 * (1 + 1 / 3)) < 3 * found.stderr < 3  # Its logged rows would say 18.8.
    assert abs(found.behavior.value - 8 * (1 + 0.6 + 0.4 / 3)) < 3 * found.behavior.stderr < 1
