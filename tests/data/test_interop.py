"""Stable-Baselines3 and Minari, with the real libraries."""

import sys

import gymnasium as gym
import numpy as np
import pytest
from helpers import ROLES, clinic, make

import agents
import confounded_envs as ce


@pytest.fixture
def sb3():
    return pytest.importorskip("stable_baselines3")


@pytest.fixture
def minari(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    return pytest.importorskip("minari")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("env_id", ce.ENV_IDS)
def test_every_id_passes_the_sb3_checker(env_id, sb3):
    from stable_baselines3.common.env_checker import check_env

    assert check_env(gym.make(env_id)) is None
    assert check_env(ce.InfoInObservation(gym.make(env_id))) is None


@pytest.mark.slow
def test_ppo_needs_the_recommendation_to_reach_the_super_optimum(sb3):
    env = make("Bandit", epsilon=0.9)
    values = []
    for use in (True, False):
        model = agents.train_ppo(env, 5000, use_recommendation=use, n_steps=1024, batch_size=256)
        values.append(ce.evaluate(model, env, 100_000, 0).value)
    assert values[0] > 0.20 - 0.02
    assert values[1] < 0.05 + 0.006


@pytest.mark.parametrize("name", ["Sepsis", "POMDP", "TabularPOMDP"])
def test_any_model_works_in_evaluate(name, sb3):
    env = make(name)
    plain = sb3.A2C("MlpPolicy", env, seed=0)
    assert len(ce.evaluate(plain, env, 5, 0).returns) == 5
    wrapped = ce.InfoInObservation(env)
    model = sb3.DQN("MultiInputPolicy", wrapped, buffer_size=10, seed=0)
    assert np.array_equal(ce.evaluate(model, wrapped, 5, 0).returns, ce.evaluate(model, gym.Wrapper(env), 5, 0).returns)
    with pytest.raises(ValueError, match="reads U"):
        ce.evaluate(sb3.A2C("MultiInputPolicy", ce.InfoInObservation(env, ["U"])), env, 5, 0)


def test_training_on_an_sb3_vector_environment(sb3):
    from stable_baselines3.common.env_util import make_vec_env

    envs = make_vec_env("ConfoundedPOMDP-v0", 2, wrapper_class=ce.InfoInObservation)
    model = sb3.A2C("MultiInputPolicy", envs, seed=0).learn(30)
    assert 0 < ce.evaluate(model, make("POMDP"), 50, 0).value < 10


@pytest.mark.slow
def test_offline_dqn_learns_only_without_confounding(sb3):
    """With a random adviser the log's means are the effects. Add U to the reward, and the adviser's habits show."""
    env = make("Toy", epsilon=0.5)
    agent = agents.OfflineDQN(600).fit(ce.collect(env, 4000, 0))
    assert ce.exact_value(agent, env) > ce.optimal_value(env, use_recommendation=False) - 0.01
    env = make("TabularPOMDP", horizon=1, reward=[[0, -0.2], [2, 1.8]])
    data = ce.collect(env, 4000, 0)
    assert agents.OfflineDQN(600).fit(data).predict(data).all()  # Action 1 is worse in both states.


@pytest.mark.parametrize("name", ["Toy", "ContinuousBandit", "POMDP", "BennettKallus", "Sepsis"])
@pytest.mark.parametrize("with_env", [True, False])
def test_minari_round_trip(name, with_env, minari):
    env = make(name, max_episode_steps=4) if name == "POMDP" else make(name)
    data = ce.collect(env, 6, 0, keep_hidden=with_env)
    data.to_minari("tests/trip-v0", env if with_env else None)
    stored = minari.load_dataset("tests/trip-v0")
    assert (stored.total_episodes, stored.total_steps) == (6, len(data.action))
    assert np.array_equal(stored[0].infos["recommendation"][:-1], data.recommendation[: data.lengths[0]])
    assert ce.Dataset.from_minari("tests/trip-v0") == data
    if with_env:
        assert stored.recover_environment().unwrapped.model.n_actions == data.n_actions


def test_minari_keeps_a_tables_labels_and_groups(minari):
    data = ce.Dataset.from_table(clinic(8), **ROLES, group_identical=True)
    assert ce.Dataset.from_minari(data.to_minari("table-v0")) == data


def test_reading_a_minari_dataset_written_by_someone_else(minari):
    infos = {
        "W": np.ones((3, 1)),
        "Z": np.zeros((3, 1)),
        "O_0": np.full((3, 1), 7),
        "recommendation": np.array([1, 0, 0]),
    }
    episode = minari.data_collector.EpisodeBuffer(
        observations=[2, 1, 0],
        actions=[1, 1],
        rewards=[0.5, 2],
        terminations=[False, False],
        truncations=[False, True],
        infos=infos,
    )
    spaces = {"observation_space": gym.spaces.Discrete(3), "action_space": gym.spaces.Discrete(2)}
    with pytest.warns(UserWarning, match="None"):
        data = ce.Dataset.from_minari(minari.create_dataset_from_buffers("theirs-v0", [episode], **spaces))
    assert (data.observation.tolist(), data.recommendation.tolist(), data.o0.tolist()) == ([[2], [1]], [1, 0], [[7]])
    assert data.truncated.all()


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[sb3\]"'):
        agents.train_ppo(make("Toy"))
