"""Each dial of Trading, Driving and Stimulation does what its manual says."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.special import expit

import confounded_envs as ce

FAMILIES = ["ConfoundedTrading-v0", "ConfoundedDriving-v0", "ConfoundedStimulation-v0"]
every_family = pytest.mark.parametrize("env_id", FAMILIES)
EVERY_DIAL = {"w_to_reward": 1, "w_to_state": 1, "w_offset": 1, "z_offset": 2, "style": 1, "memory": 1}
EVERY_DIAL |= {"delayed_effect": 0.3, "heavy_losses": 3}


def episodes(env_id, n=20, horizon=2, policy=None, **dials):
    """Each field of a log, as (episodes, steps, ...)."""
    plain = {"factors": 1, "impact": 0, "early_end": False, "z_noise": 1, "w_noise": 0.5}
    env = gym.make(env_id, horizon=horizon, **plain | dials)
    data = ce.collect(env, n, seed=0, policy=policy, keep_hidden=True)
    names = ("observation", "u", "w", "z", "recommendation", "reward")
    return {name: getattr(data, name).reshape(n, horizon, -1).squeeze() for name in names}


@every_family
def test_ws_own_part_moves_the_reward(env_id):
    plain, dialled = episodes(env_id), episodes(env_id, w_to_reward=-2)
    assert dialled["reward"] - plain["reward"] == pytest.approx(-2 * (plain["w"] - plain["u"]))


@pytest.mark.parametrize(("env_id", "column"), [*zip(FAMILIES, ["carry", "bend", "medication"], strict=True)])
def test_ws_own_part_moves_one_column_of_the_next_state(env_id, column):
    plain, dialled = episodes(env_id), episodes(env_id, w_to_state=3)
    is_moved = np.array(gym.make(env_id).unwrapped.model.observation_names) == column
    own = (plain["w"] - plain["u"])[:, :1]
    assert (dialled["observation"] - plain["observation"])[:, 1] == pytest.approx(3 * own * is_moved)


def test_offsets_last_through_an_episode():
    log = episodes(FAMILIES[0], 20_000, w_offset=1, z_offset=2)
    assert np.cov((log["w"] - log["u"]).T) == pytest.approx(1 + 0.5**2 * np.eye(2), abs=0.04)
    assert np.cov((log["z"] - log["u"]).T) == pytest.approx(2**2 + np.eye(2), abs=0.15)


@pytest.mark.parametrize("dial", ["style", "memory"])
def test_earlier_advice_foretells_the_next_where_u_is_fresh(dial):
    def correlation(value):
        advice = episodes(FAMILIES[1], 5000, persistence=0, consistency=0.7, **{dial: value})["recommendation"]
        return np.corrcoef(advice.T)[0, 1]

    assert abs(correlation(0)) < 0.04 and correlation(1.5) > 0.25
    assert not ce.assumptions(gym.make(FAMILIES[1], persistence=0, impact=0, **{dial: 1}))["memoryless"]


def test_the_expert_remembers_their_advice_and_not_the_action():
    low, high = (episodes(FAMILIES[1], 200, policy=lambda history, a=a: a, memory=3)["recommendation"] for a in (0, 1))
    assert np.array_equal(low, high)


def test_a_dose_costs_now_and_earns_later():
    def long_at_first(history):
        return 2 if history.t == 0 else 1

    plain = episodes(FAMILIES[0], horizon=5, policy=long_at_first)
    delayed = episodes(FAMILIES[0], horizon=5, policy=long_at_first, delayed_effect=0.4, delay=3)
    assert delayed["reward"] - plain["reward"] == pytest.approx(np.tile([-0.4, 0, 0, 0.4, 0], (20, 1)))


@pytest.mark.parametrize(("env_id", "sign"), [(FAMILIES[0], 1), (FAMILIES[1], -1)])
def test_heavy_losses_are_pareto_and_likeliest_against_the_level(env_id, sign):
    def lowest(history):
        return 0

    plain, heavy = (episodes(env_id, 100_000, 1, lowest, heavy_losses=size) for size in (0, 2))
    loss = plain["reward"] - heavy["reward"]
    for half in (plain["u"] > 0, plain["u"] < 0):
        assert (loss[half] > 0).mean() == pytest.approx(0.03 * expit(2 * sign * plain["u"][half]).mean(), abs=0.002)
    assert loss[loss > 0].min() >= 2
    assert (loss[loss > 0] > 4).mean() == pytest.approx(2**-2.5, abs=0.03)


@every_family
def test_skewed_and_counted_proxies_record_the_same_readings(env_id):
    normal, skewed, counted = (episodes(env_id, proxies=form) for form in ("normal", "skewed", "counted"))
    for name, noise in (("w", 0.5), ("z", 1)):
        assert skewed[name] == pytest.approx(np.exp(normal[name] / np.hypot(1, noise)))
        assert np.array_equal(counted[name], np.floor(2 * skewed[name]))
    assert np.array_equal(counted["reward"], normal["reward"])


def test_the_proxies_stay_valid_with_every_dial_on():
    """Given the state, W's error says nothing of Z's error or the advice, and Z's says nothing of what follows."""
    log = episodes(FAMILIES[0], 40_000, horizon=3, **EVERY_DIAL)
    given = np.column_stack([np.ones(40_000), log["observation"][:, :2].reshape(40_000, -1), log["u"]])

    def unexplained(values):
        return values - given @ np.linalg.lstsq(given, values, rcond=None)[0]

    w, z, advice, reward = (unexplained(log[name][:, 1]) for name in ("w", "z", "recommendation", "reward"))
    assert np.corrcoef(w, [z, advice])[0, 1:] == pytest.approx(0, abs=0.015)
    assert np.corrcoef(z, [reward, *log["observation"][:, 2].T])[0, 1:] == pytest.approx(0, abs=0.015)
    assert np.corrcoef(w, reward)[0, 1] > 0.15


@every_family
def test_with_every_dial_on_draws_ignore_the_actions_and_info_keeps_its_keys(env_id):
    envs = [gym.make_vec(env_id, 20, horizon=3, early_end=False, proxies="counted", **EVERY_DIAL) for _ in range(2)]
    for action, env in enumerate(envs):
        env.reset(seed=0)
        for _ in range(5):
            info = env.step(np.full(20, action))[4]
    assert envs[0].np_random.bit_generator.state == envs[1].np_random.bit_generator.state
    assert {key for key in info if key[0] != "_"} == {"U", "W", "Z", "O_0", "recommendation", "t"}


@pytest.mark.parametrize(
    ("dial", "message"),
    [({"style": -1}, "style must be a number from 0"), ({"proxies": "skewd"}, "did you mean 'skewed'")],
)
def test_bad_dials(dial, message):
    with pytest.raises(ValueError, match=message):
        gym.make(FAMILIES[0], **dial)
