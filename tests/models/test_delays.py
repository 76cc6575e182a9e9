"""Fitted q where an action's effect skips some steps, and where a policy leaves its log's states."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest

import agents
import confounded_envs as ce
from agents.models.fitted_q.delays import Credit, Delays
from agents.models.fitted_q.pipeline import PipelineDesign, with_last_actions

HORIZON = 12


def adverts(pays, stocks=0.0, n=1500):
    """An advert costs 1. Three steps later it earns ``pays(U)``, and adds ``stocks`` to the next state."""
    rng = np.random.default_rng(0)
    u, doubt, w, z, noise, state = rng.standard_normal((6, n, HORIZON))
    action = (u + doubt > 0) * 1
    reward = u + noise - action
    reward[:, 3:] += (action * pays(u) + u)[:, :-3]
    state[:, 4:] += stocks * action[:, :-4]
    rows = (each.ravel() for each in (state, action, reward))
    return ce.Dataset(*rows, z=(u + 0.7 * z).ravel(), w=(u + 0.5 * w).ravel(), lengths=np.full(n, HORIZON))


def test_a_delayed_reward_goes_back_to_its_step_without_what_u_earned():
    data = adverts(lambda u: 1.5)
    delays = Delays(data, is_unconfounded=False)
    assert delays.reach_reward()
    credit = Credit(delays, discount=1.0)
    effects = credit.earned[:, data.action == 1].mean(axis=1) - credit.earned[:, data.action == 0].mean(axis=1)
    assert effects == pytest.approx(1.5 * (np.array(delays.lags) == 3), abs=0.2)
    assert np.add.reduceat(credit.retimed, data.starts) == pytest.approx(np.add.reduceat(data.reward, data.starts))


def test_no_delay_is_found_in_a_markov_task():
    delays = Delays(ce.collect(gym.make("ConfoundedProcess-v0", problem=2), 500, seed=0), is_unconfounded=False)
    assert not delays.reach_reward()
    assert delays.longest_on_state() == 0


def test_actions_on_their_way_join_the_state_alike_in_a_log_and_a_history():
    data = adverts(lambda u: 0, stocks=1.0, n=300)
    assert Delays(data, is_unconfounded=False).longest_on_state() == 3

    class Plain:
        def facing(self, history):
            return history.observation

    for t in (0, 2, 7):
        seen = PipelineDesign(Plain(), 3, 2).facing(data.history(t))
        assert (seen == with_last_actions(data, 3).observation[data.rows_at(t)]).all()


@pytest.mark.slow
def test_an_advert_runs_only_while_there_is_time_for_it_to_pay():
    data = adverts(lambda u: 2)
    agent = agents.SuperAgent().fit(data)
    runs = agent.predict(data).reshape(-1, HORIZON)
    assert runs[:, :-3].mean() > 0.9
    assert runs[:, -3:].mean() < 0.1
    changes = (runs - data.action.reshape(runs.shape)).mean(axis=0)
    gain = agents.estimate_value(agent, data, common=False).versus_behavior
    assert 0 < gain.low < changes[:-3].sum() - changes[-3:].sum() < gain.high


@dataclass(frozen=True)
class Fishery(ce.Model):
    """The expert fishes too hard, so the log has a large stock only in its first steps."""

    horizon: int = 30
    observation_space = gym.spaces.Box(0, 2, (1,), np.float64)

    def decide(self, rng, stock):
        price, doubt, w, z = rng.standard_normal((4, len(stock), 1))
        slips, guess = rng.random((2, len(stock)))
        advice = np.where(slips < 0.1, guess < 0.5, (price + 0.5 * doubt + 2 * stock > -0.2)[:, 0])
        return ce.Situation(stock, price, price + 0.5 * w, price + 0.7 * z, advice.astype(np.int64))

    def reset(self, rng, n):
        return self.decide(rng, rng.uniform(0.2, 0.8, (n, 1)))

    def step(self, rng, now, action):
        growth, noise = rng.standard_normal((2, len(action), 1))
        catch = 0.3 * now.observation * action[:, None]
        left = now.observation - catch
        stock = ((left + 0.25 * left * (1 - left)) * np.exp(0.08 * growth)).clip(0.01, 2)
        return self.decide(rng, stock), (10 * catch * (1 + 0.4 * now.U) + 0.3 * (now.U + noise))[:, 0]


@pytest.mark.slow
def test_the_interval_covers_a_gain_from_letting_a_stock_regrow():
    ce.register("RegrowingFishery-v0", Fishery)
    env = gym.make("RegrowingFishery-v0")

    def spare(history):
        return (history.observation[:, 0] > 0.55) * 1

    own, expert = (
        ce.evaluate(each, env, episodes=4000, seed=1).value for each in (spare, agents.FollowRecommendation())
    )
    gain = agents.estimate_value(spare, ce.collect(env, 500, seed=0)).versus_behavior
    assert gain.low < own - expert < gain.high
