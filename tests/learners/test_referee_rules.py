"""Each model's judges against gains that are derived by hand, and whom the referee then lets stand."""

import numpy as np
import pytest
from helpers import make, no_warnings

import agents
import confounded_envs as ce
from agents.models.base import Judged
from agents.models.counts.model import Counts


def gains_of(agent):
    return {each["name"]: each["gain"] for each in agent.explain()["candidates"]}


class Always:
    def __init__(self, action):
        self.action = action

    def fit(self, data):
        return self

    def act(self, history):
        return np.full(len(history), self.action)


def coin_log(steps, episodes=3000):
    """U is a fair coin at each step, and adds 2. The advice, Z and W each match it 85% of the time. Action 1 adds 1.

    It is advised half of the time, so taking it always gains a half at each step. The log would suggest 1.2.
    """
    rng = np.random.default_rng(0)
    state, u = rng.integers(2, size=(2, episodes * steps))
    advice, z, w = np.where(rng.random((3, len(u))) < 0.85, u, 1 - u)
    reward = advice + 2 * u + 0.5 * state + 0.3 * rng.normal(size=len(u))
    return ce.Dataset(state, advice, reward, z=z, w=w, lengths=[steps] * episodes)


def normal_log(steps, episodes=3000):
    """The same with a normal U, and normal noise in the advice, Z and W. The log would suggest 1.06."""
    u, state, advice, z, w, noise = np.random.default_rng(0).normal(size=(6, episodes * steps))
    advice = (u + advice > 0) * 1
    reward = advice + u + 0.5 * state + 0.3 * noise
    return ce.Dataset(state, advice, reward, z=u + 0.5 * z, w=u + 0.5 * w, lengths=[steps] * episodes)


def with_o0_for_z(data):
    return data.replace(z=data.z[:, :0], o0=data.z[data.starts], schema=None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make_log", "steps", "settings", "winner"),
    [
        (lambda: coin_log(1), 1, {}, "sparse model"),
        (lambda: coin_log(3), 3, {}, "latent counts"),
        (lambda: with_o0_for_z(coin_log(1)), 1, {}, "operators"),
        (lambda: normal_log(3), 3, {}, "afterstates"),
        (lambda: with_o0_for_z(normal_log(1)), 1, {}, "history FQI"),
        (lambda: normal_log(3), 3, {"use_z": False}, "stepwise FQI"),
    ],
)
def test_each_model_takes_its_kind_of_log_and_scores_a_known_gain(make_log, steps, settings, winner):
    agent = agents.SuperAgent(**settings).fit(make_log())
    assert agent.explain()["winner"].endswith(winner)
    stderr = max(each["stderr"] for each in agent.explain()["candidates"])
    assert stderr < 0.15 * steps and agent.predicted_gain_ == pytest.approx(steps / 2, abs=2.5 * stderr)


@pytest.mark.slow
def test_a_state_too_wide_to_plan_through_still_gains():
    """Each of 45 columns adds to the reward. Action 1 adds 1, and is advised half of the time."""
    data = normal_log(2, 1500)
    state = np.random.default_rng(1).normal(size=(3000, 45))
    data = data.replace(observation=state, reward=data.reward + 0.3 * state.sum(axis=1), schema=None, categorical=None)
    agent = agents.SuperAgent().fit(data)
    assert "columns that matter" in agent.explain()["left_out"]["cautious afterstates"]
    assert agent.predict(data).mean() > 0.75


def test_a_worse_agent_of_the_users_does_not_displace_the_default():
    agent = agents.SuperAgent(candidates=[Always(0)]).fit(coin_log(1))
    assert gains_of(agent)["your Always"] == pytest.approx(-0.5, abs=0.1)
    assert agent.explain()["winner"] == "sparse model"


class Broken(Always):
    def fit(self, data):
        raise KeyError("lost")


class Parity(Always):
    def act(self, history):
        return (np.sin(40 * history.observation[:, 0]) > 0) * 1


def test_a_users_agent_wins_where_it_knows_better(tmp_path):
    """No model here can find so quick a wave in the effect."""
    rng = np.random.default_rng(0)
    state, action = rng.normal(size=1500), rng.integers(2, size=1500)
    reward = action * np.sign(np.sin(40 * state)) + 0.3 * rng.normal(size=1500)
    data = ce.Dataset(state, action, reward, recommendation=rng.integers(2, size=1500), randomized=True, propensity=0.5)
    with no_warnings():
        agent = agents.SuperAgent(candidates=[Always(0), Parity(0)]).fit(data)
    assert agent.explain()["winner"] == "your Parity" and agent.predicted_gain_ == pytest.approx(0.5, abs=0.1)
    with pytest.raises(ValueError, match="holds no code"):
        agent.save(tmp_path / "policy")


def test_a_users_agent_that_fails_is_warned_of_and_the_policy_still_saves(tmp_path):
    data = ce.collect(make("ContinuousBandit"), 400, seed=0)
    with pytest.warns(ce.DataWarning, match="your Broken was left out.*KeyError"):
        agent = agents.SuperAgent(candidates=[Broken(0), agents.NaiveFQI()]).fit(data)
    assert "your NaiveFQI" in gains_of(agent)
    agent.save(tmp_path / "policy")
    assert np.array_equal(agents.load(tmp_path / "policy").predict(data), agent.predict(data))


class Mute(Always):
    def act(self, history):
        raise KeyError("lost")


@pytest.mark.slow
def test_a_users_agent_that_cannot_act_is_left_out_where_the_state_has_curves():
    with pytest.warns(ce.DataWarning, match="your Mute was left out.*could not be judged: KeyError"):
        agent = agents.SuperAgent(candidates=[Mute(0)]).fit(ce.collect(make("NonlinearBandit"), 1200, seed=0))
    assert "boosted trees" in gains_of(agent)


@pytest.mark.slow
def test_a_number_that_confounds_is_not_dropped_so_that_the_rest_of_the_state_can_be_counted():
    """Action 1 costs a half. It is advised where x is high, which earns far more, so the category alone flatters it."""
    rng = np.random.default_rng(0)
    rows = 4500
    u, category, x = rng.integers(2, size=rows), rng.integers(3, size=rows), rng.normal(size=rows)
    z, w = (np.where(rng.random(rows) < 0.85, u, 1 - u) for _ in range(2))
    action = (x + u + rng.normal(size=rows) > 0.5) * 1
    reward = 2 * x + u + (category - action + rng.normal(size=rows)) / 2
    state = np.column_stack([category, x])
    data = ce.Dataset(state, action, reward, z=z, w=w, categorical=[True, False], lengths=[3] * 1500)
    assert agents.SuperAgent(use_z=False).fit(data).predict(data).mean() <= action.mean()


@pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
def test_a_log_of_a_few_rows_keeps_the_advice():
    data = normal_log(6, episodes=3)
    assert agents.SuperAgent().fit(data).explain()["winner"] == "following the advice"


def test_counts_keep_most_of_the_advice_where_no_action_matters():
    logs = [coin_log(3, episodes) for episodes in range(100, 105)]
    logs = [data.replace(reward=data.reward - data.action) for data in logs]
    assert np.mean([(agents.SuperAgent().fit(data).predict(data) != data.action).mean() for data in logs]) < 0.25


def tiger():
    """Listening costs 1. A door earns 10, or -100 if the tiger is behind it. The expert sees it, and seldom slips."""
    ear, anew = [[0.85, 0.15], [0.15, 0.85]], np.full((2, 2), 0.5)
    laws = {"start": [0.5, 0.5], "transition": [np.eye(2), anew, anew], "reward": [[-1, -100, 10], [-1, 10, -100]]}
    readings = dict.fromkeys(("observation", "reward_proxy", "initial_proxy"), ear)
    expert = [[0.1, 0.03, 0.87], [0.1, 0.87, 0.03]]
    return make("TabularPOMDP", **laws, **readings, behavior=expert, reward_noise=0.0, horizon=10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
@pytest.mark.parametrize("seed", [1, 3])
def test_noisy_operators_do_not_open_the_tigers_door(seed):
    """The expert earns 10 * (8.7 - 3 - 0.1). On these logs the operators' full plan loses over 100."""
    agent = agents.SuperAgent().fit(ce.collect(tiger(), 500, seed=seed))
    assert ce.evaluate(agent, tiger(), episodes=2000, seed=1).value > 56 - 5


def test_cautious_operators_give_the_experts_advantages_and_can_be_saved(tmp_path):
    data = with_o0_for_z(coin_log(1))
    agents.SuperAgent().fit(data).save(tmp_path / "policy")
    agent = agents.load(tmp_path / "policy")
    assert agent.explain()["winner"] == "cautious operators"
    assert agent.gains(data)[1][data.recommendation == 0].mean() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("loss", "stands"), [(0.01, True), (3.0, False)])
def test_a_wide_error_does_not_excuse_a_heavy_loss(loss, stands, monkeypatch):
    """The returns have a spread of about 2.5, and the judge's standard error is 10."""

    def judges(self, training, held_out, aim):
        noise = np.resize([200.0, -200.0], len(held_out.data))
        return [lambda policy: Judged(noise - loss)]

    monkeypatch.setattr(Counts, "judges", judges)
    assert (agents.SuperAgent().fit(coin_log(3, 400)).explain()["winner"] == "latent counts") == stands


def nearly_right_expert(rows, seed):
    """With each row's effect of action 1. The expert sees that effect through a little noise."""
    u, state, z, w, doubt, noise = np.random.default_rng(seed).normal(size=(6, rows))
    effect = 2 * u + state
    advice = (effect + doubt > 0) * 1
    return ce.Dataset(state, advice, advice * effect - 2.5 * u + 2 * noise, z=u + z, w=u + 0.6 * w), effect


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
def test_small_logs_do_not_lose_to_an_expert_who_is_nearly_right():
    new, effect = nearly_right_expert(5000, 99)
    policies = (agents.SuperAgent().fit(nearly_right_expert(200, seed)[0]) for seed in range(20))
    assert min(np.mean((each.predict(new) - new.action) * effect) for each in policies) > -0.03


def test_a_trial_with_no_adviser_takes_the_arm_that_looks_best():
    """Its lead is one standard error, and the state changes nothing."""
    state, noise = np.random.default_rng(0).normal(size=(2, 1000))
    action = np.arange(1000) % 2
    noise -= np.array([noise[::2].mean(), noise[1::2].mean()])[action]
    data = ce.Dataset(state, action, noise + 0.063 * action, recommendation=0 * action, randomized=True, propensity=0.5)
    assert agents.SuperAgent().fit(data).predict(data).all()


def test_a_default_that_learned_no_world_says_so():
    with pytest.raises(ValueError, match="no learned world"):
        agents.SuperAgent().fit(coin_log(1, 300)).environment()
