"""A few extreme outcomes do not decide a policy."""

import numpy as np
import pytest
from helpers import clinic, make, no_warnings, read, true_gain

import agents
import confounded_envs as ce


@pytest.mark.parametrize("wild", [[1e4], [-1e4], [1e6, -3e3, 500]])
@pytest.mark.parametrize("learner", [agents.SuperAgent, agents.ProximalBandit])
def test_mistyped_outcomes_hardly_change_the_policy(learner, wild):
    table = clinic(2000)
    clean = learner().fit(read(table)).predict(table)
    table.loc[: len(wild) - 1, "outcome"] = wild
    with pytest.warns(ce.DataWarning, match="would outweigh all the others"):
        agent = learner().fit(read(table))
    assert (agent.predict(table) == clean).mean() > 0.9


def test_a_mistyped_reward_over_several_steps_leaves_most_of_the_gain():
    env = make("Investment", horizon=3)
    data = ce.collect(env, 1000, seed=0)
    with pytest.warns(ce.DataWarning, match=r"1 outcome \(-100000\)"):
        agent = agents.SuperAgent().fit(data.replace(reward=np.where(np.arange(3000) == 7, -1e5, data.reward)))
    assert true_gain(agent, env, 5000) > 0.7 * true_gain(ce.optimal_policy(env), env, 5000)


def test_losses_that_recur_count_in_full():
    """Action 1 adds 1, but costs 1,000 once in a hundred, so it loses 9 on average."""
    rng = np.random.default_rng(0)
    action = np.arange(4000) % 2
    reward = action - 1000 * (np.arange(4000) % 200 == 1) + rng.normal(size=4000)
    data = ce.Dataset(rng.normal(size=4000), action, reward, recommendation=0 * action, randomized=True, propensity=0.5)
    with no_warnings():
        assert agents.SuperAgent().fit(data).predict(data).mean() < 0.05
