"""Inventory and Lending do what their manuals say."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import confounded_envs as ce

INVENTORY = "ConfoundedInventory-v0"
LENDING = "ConfoundedLending-v0"


def log_of(env_id, n, policy=None, **arguments):
    return ce.collect(gym.make(env_id, **arguments), n, seed=0, policy=policy, keep_hidden=True)


@pytest.mark.parametrize("env_id", [INVENTORY, LENDING])
def test_problems_vary_and_an_argument_changes_only_itself(env_id):
    models = [gym.make(env_id, problem=problem).unwrapped.model for problem in range(20)]
    assert len({model.actions for model in models}) > 1
    assert {model.bias > 0 for model in models} == {True, False}
    assert gym.make(env_id, problem=4, horizon=3).unwrapped.model == replace(models[4], horizon=3)


def test_the_shop_sells_what_it_can_and_keeps_a_share_of_the_rest():
    data = log_of(INVENTORY, 200, actions=3, demand=4, freshness=0.5, cost=0.25)
    stock = data.observation[:, 0]
    sold = data.reward + 0.25 * 4 * data.action
    assert np.array_equal(sold, sold.round()) and sold.min() == 0
    assert np.array_equal(stock[data.t > 0], ((stock + 4 * data.action - sold) // 2)[data.t < data.horizon - 1])
    assert 0.2 < (stock == 0).mean() < 0.9


def test_demand_and_both_proxies_are_poisson_given_u():
    arguments = {"horizon": 1, "actions": 2, "demand": 5, "spread": 0.5, "cost": 0, "z_count": 1, "w_count": 8}
    data = log_of(INVENTORY, 40_000, lambda history: 1, **arguments)
    bustle = np.exp(0.5 * data.u[:, 0])
    errors = [(counts[:, 0] - mean * bustle) / np.sqrt(mean * bustle) for counts, mean in ((data.z, 1), (data.w, 8))]
    assert np.cov(errors) == pytest.approx(np.eye(2), abs=0.03)
    assert np.corrcoef(errors, [data.reward, data.recommendation])[:2, 2:] == pytest.approx(0, abs=0.02)
    sells_out = stats.poisson.sf(9, 5 * bustle * 1.4 ** data.observation[:, 1])
    assert (data.reward == 10).mean() == pytest.approx(sells_out.mean(), abs=0.005)


def test_a_loan_goes_bad_rarely_and_the_loss_is_pareto():
    arguments = {"horizon": 1, "actions": 2, "bad_rate": 0.05, "loss_ratio": 0.5, "strain": 1}
    data = log_of(LENDING, 60_000, lambda history: 1, **arguments)
    margin, debt = data.observation.T
    loss = margin - data.reward
    assert (loss > 0).mean() == pytest.approx(1 - np.exp(-0.05 * np.exp(data.u[:, 0] + debt)).mean(), abs=0.004)
    assert stats.kstest(loss[loss > 0], stats.pareto(2.5, scale=6).cdf).pvalue > 0.001  # Its mean is 0.5 / 0.05.


def test_the_lenders_errors_last_and_the_proxies_are_lognormal():
    def correlation(memory):
        data = log_of(LENDING, 10_000, horizon=2, persistence=0, memory=memory, glimpse_noise=4, doubt=0.3, bias=0)
        return np.corrcoef(data.recommendation.reshape(-1, 2).T)[0, 1]

    assert abs(correlation(0)) < 0.03 and correlation(0.8) > 0.4
    data = log_of(LENDING, 20_000, horizon=2, z_noise=2, w_noise=0.5)
    errors = np.hstack([(np.log(data.z) - data.u) / 2, (np.log(data.w) - data.u) / 0.5]).T
    assert np.cov(errors) == pytest.approx(np.eye(2), abs=0.03)
    assert np.corrcoef(errors, [data.reward, data.recommendation])[:2, 2:] == pytest.approx(0, abs=0.02)
