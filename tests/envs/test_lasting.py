"""Trading, Driving and Stimulation do what their manuals say."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import confounded_envs as ce

FAMILIES = ["ConfoundedTrading-v0", "ConfoundedDriving-v0", "ConfoundedStimulation-v0"]
every_family = pytest.mark.parametrize("env_id", FAMILIES)


def by_episode(data, field):
    values = getattr(data, field)
    return values.reshape(len(data), data.horizon, *values.shape[1:])


@every_family
def test_problems_vary_in_every_way_and_an_argument_changes_only_itself(env_id):
    models = [gym.make(env_id, problem=problem).unwrapped.model for problem in range(30)]
    assert {model.factors for model in models} == {1, 2, 3}
    assert {bool(model.impact) for model in models} == {model.early_end for model in models} == {True, False}
    changed = gym.make(env_id, problem=4, horizon=3).unwrapped.model
    assert changed == replace(models[4], horizon=3)


@every_family
def test_u_persists_and_the_proxies_are_u_plus_their_own_noise(env_id):
    arguments = {"horizon": 2, "factors": 3, "persistence": 0.8, "impact": 0, "early_end": False}
    env = gym.make(env_id, w_noise=0.5, z_noise=2, **arguments)
    data = ce.collect(env, 20_000, seed=0, keep_hidden=True)
    u = by_episode(data, "u")
    assert u[:, 1].var(axis=0) == pytest.approx(1, abs=0.04)
    assert (u[:, 0] * u[:, 1]).mean(axis=0) == pytest.approx([0.8, 0.8**1.5, 0.8**2], abs=0.03)
    readings, spread = env.unwrapped.model.z_reading(data.observation, data.z)
    noises = np.vstack([(readings - data.u.T) / spread, (data.w - data.u).T / 0.5])
    assert np.cov(noises) == pytest.approx(np.eye(6), abs=0.03)
    others = np.vstack([data.u.T, data.action, data.reward])
    assert np.corrcoef(noises, others)[:6, 6:] == pytest.approx(0, abs=0.02)


@every_family
def test_actions_move_u_only_with_impact(env_id):
    def second_u(impact, action):
        env = gym.make(env_id, horizon=2, factors=1, impact=impact, early_end=False)
        return by_episode(ce.collect(env, 50, seed=0, policy=lambda history: action, keep_hidden=True), "u")[:, 1]

    assert np.array_equal(second_u(0, 0), second_u(0, 1))
    assert (second_u(1, 0) != second_u(1, 1)).all()


@every_family
def test_an_expert_who_reacts_leaves_the_same_log(env_id):
    plain, *reacting = (ce.collect(gym.make(env_id, reaction=reaction), 50, seed=0) for reaction in (0, -1, 0.5))
    assert reacting == [plain, plain]


@every_family
@pytest.mark.parametrize("reaction", [1, -1])
def test_an_overridden_expert_defers_or_digs_in(env_id, reaction):
    env = gym.make(env_id, horizon=6, early_end=False, reaction=reaction)

    def override_once(history):
        return (history.recommendation + (history.t == 2)) % env.action_space.n

    data = ce.collect(env, 200, seed=0, policy=override_once)
    advice = by_episode(data, "recommendation")
    repeated = by_episode(data, "action")[:, 2] if reaction > 0 else advice[:, 2]
    assert (advice[:, 3:] == repeated[:, None]).all()
    assert (advice[:, 1] != advice[:, 0]).any()


def test_a_final_reward_in_trading_is_the_same_profit_paid_at_the_end():
    running, final = (
        ce.collect(gym.make(FAMILIES[0], early_end=True, final_reward=flag), 500, seed=0) for flag in (False, True)
    )
    last = final.starts + final.lengths - 1
    assert final.lengths.min() < final.horizon
    assert final.reward[last] == pytest.approx(np.add.reduceat(running.reward, running.starts))
    assert np.count_nonzero(final.reward) <= len(final)


def test_use_builds_a_tolerance():
    env = gym.make(FAMILIES[2], actions=2, early_end=False)
    off, on = (ce.collect(env, 200, seed=0, policy=lambda history, dose=dose: dose) for dose in (0, 1))
    assert off.final["observation"][:, 0].mean() < 0.3 < 0.7 < on.final["observation"][:, 0].mean()


@every_family
def test_the_vector_form_shows_the_same_keys(env_id):
    keys = {key for key in gym.make_vec(env_id, 2).reset(seed=0)[1] if not key.startswith("_")}
    assert keys == set(gym.make(env_id).reset(seed=0)[1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"factors": 4}, "factors must be a whole number from 1 to 3"),
        ({"reaction": 2}, "reaction must be a number from -1 to 1"),
        ({"factors": 3, "channels": 2}, "channels must be a whole number from 3"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        gym.make(FAMILIES[2], **arguments)
