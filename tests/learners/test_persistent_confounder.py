"""Algorithm 2, the planner and the history-based value estimators."""

import numpy as np
import pytest
from helpers import make, no_warnings, random_history_policy, random_tables

import agents
import confounded_envs as ce

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
SHAPES = [(2, 2, 0, 3), (3, 2, 0, 3), (3, 3, 0, 2), (4, 2, 0, 2), (2, 3, 1, 3)]
random_models = pytest.mark.parametrize(("states", "actions", "extra", "horizon"), SHAPES)


@random_models
@pytest.mark.parametrize("method", ["q_bridge", "v_bridge"])
def test_value_estimators_are_exact_with_infinite_data(states, actions, extra, horizon, method):
    rng = np.random.default_rng([states, actions])
    env = make("TabularPOMDP", horizon=horizon, **random_tables(rng, states, actions, extra))
    data = ce.population(env)
    for policy in (random_history_policy(rng, actions) for _ in range(2)):
        assert agents.estimate_value(policy, data, method=method).value == pytest.approx(
            ce.exact_value(policy, env), abs=1e-8
        )


@random_models
@pytest.mark.parametrize("use_w", [True, False])
def test_the_planner_is_optimal_with_infinite_data(states, actions, extra, horizon, use_w):
    env = make("TabularPOMDP", horizon=horizon, **random_tables(np.random.default_rng(states), states, actions, extra))
    with no_warnings():
        agent = agents.OperatorPlanner(use_w=use_w).fit(ce.population(env))
    assert [ce.exact_value(agent, env), agent.planned_value_] == pytest.approx([ce.optimal_value(env)] * 2, abs=1e-8)


@pytest.mark.parametrize(
    ("name", "best", "algorithm_2", "common"),
    [("TabularPOMDP", 1.644779, 1.644779, 1.55925), ("MisleadingAdviser", 1.272378, 1.225866, 1.012125)],
)
def test_the_binary_cases_with_infinite_data(name, best, algorithm_2, common):
    env = make(name)
    for agent, expected in (
        (agents.ProximalHistoryFQI(), algorithm_2),
        (agents.OperatorPlanner(), best),
        (agents.OperatorPlanner(use_w=False), best),
        (agents.OperatorPlanner(pool_steps=False, observation_drives=True), best),
        (agents.OperatorPlanner(use_recommendation=False), common),
    ):
        assert ce.exact_value(agent.fit(ce.population(env)), env) == pytest.approx(expected, abs=1e-6), agent


def test_algorithm_2_is_optimal_when_u_is_memoryless():
    tables = random_tables(np.random.default_rng(0), 3, 3)
    env = make("TabularPOMDP", horizon=1, **tables)
    assert ce.exact_value(agents.ProximalHistoryFQI().fit(ce.population(env)), env) == pytest.approx(
        ce.optimal_value(env)
    )


@pytest.mark.parametrize("name", ["TabularPOMDP", "MisleadingAdviser"])
@pytest.mark.slow
def test_the_planner_from_samples(name):
    env = make(name)
    with no_warnings():
        logs = [ce.collect(env, 5000, seed) for seed in range(5)]
        fitted = [agents.SuperAgent().fit(log) for log in logs]
        planners = [agents.OperatorPlanner().fit(log) for log in logs]
    assert ce.optimal_value(env) - np.mean([ce.exact_value(agent, env) for agent in fitted]) < 0.01
    assert all(planner.pooled_ and not planner.observation_drives_ for planner in planners)


def test_the_planner_notices_rewards_that_depend_on_the_observation_or_the_step():
    data = ce.collect(make("TabularPOMDP"), 5000, 0)

    def with_bonus(where):
        reward = data.reward + 5 * (data.action == where)
        changed = ce.Dataset(data.observation, data.action, reward, w=data.w, o0=data.o0, lengths=data.lengths)
        agent = agents.OperatorPlanner().fit(changed)
        assert np.array_equal(agent.predict(changed), where)
        return agent.pooled_, agent.observation_drives_

    assert with_bonus(data.observation[:, 0]) == (True, True)
    assert with_bonus(data.t % 2) == (False, False)


def test_the_planner_knows_that_an_ended_episode_earns_nothing_more():
    data = ce.collect(make("TabularPOMDP", horizon=4, reward=[[1, 1.5], [1, 1.5]]), 5000, 0)
    ones_before = np.cumsum(data.action.reshape(-1, 4), axis=1).ravel() - data.action
    keep = ones_before == 0  # Action 1 pays more, and ends the episode.
    lengths = keep.reshape(-1, 4).sum(axis=1)
    cut = ce.Dataset(
        data.observation[keep], data.action[keep], data.reward[keep], w=data.w[keep], o0=data.o0, lengths=lengths
    )
    assert np.array_equal(agents.OperatorPlanner().fit(cut).predict(cut), cut.t == 3)


USELESS = [[0.5, 0.5], [0.5, 0.5]]
BINARY_W_FOR_THREE_STATES = {
    **random_tables(np.random.default_rng(0), 3, 2),
    "reward_proxy": [[0.9, 0.1], [0.5, 0.5], [0.1, 0.9]],
}


@pytest.mark.parametrize(
    "arguments",
    [
        {"reward_proxy": USELESS},
        BINARY_W_FOR_THREE_STATES,
        {"initial_proxy": USELESS, "observation": USELESS, "horizon": 1},
    ],
)
@pytest.mark.parametrize("exact", [True, False])
def test_proxies_too_poor_keep_the_advice_with_a_warning(arguments, exact):
    env = make("TabularPOMDP", **arguments)
    data = ce.population(env) if exact else ce.collect(env, 20_000, 0)
    with pytest.warns(ce.DataWarning, match="too poor to identify the model.*rank"):
        planner = agents.OperatorPlanner().fit(data)
    assert np.array_equal(planner.predict(data), data.recommendation)
    if arguments is not BINARY_W_FOR_THREE_STATES or exact:
        with pytest.warns(ce.DataWarning, match="rank"):
            agents.estimate_value(lambda history: 1, data)
        with pytest.warns(ce.DataWarning, match="rank"):
            agents.ProximalHistoryFQI().fit(data)


def test_bennett_and_kallus_o0_has_too_low_a_rank_for_v_bridges():
    """Two of its three prior states lead to the same law of the first state."""
    with pytest.warns(ce.DataWarning, match="rank of the instruments is too low"):
        agents.estimate_value(lambda history: 1, ce.population(make("BennettKallus")))


def test_a_job_that_is_too_large_is_refused_at_once():
    data = ce.collect(make("TabularPOMDP", horizon=20), 50, 0)
    with pytest.raises(ValueError, match=r"2\^20 .* Use OperatorPlanner"):
        agents.ProximalHistoryFQI().fit(data)
    with pytest.raises(ValueError, match=r"2\^20"):
        agents.estimate_value(lambda history: 0, data, method="q_bridge")
    with pytest.raises(ValueError, match="needs discrete data"):
        agents.OperatorPlanner().fit(ce.collect(make("POMDP"), 50, 0))


def test_direct_search():
    env = make("MisleadingAdviser")
    data = ce.population(env)
    found = agents.search_policies([lambda h: 0, lambda h: h.recommendation, ce.optimal_policy(env), lambda h: 1], data)
    assert (found.choice, found.value) == (2, pytest.approx(1.272378, abs=1e-6))

    def family(theta):
        return lambda history: np.where(history.recommendation[:, None] == [0, 1], 1 - theta[0], theta[0])

    found = agents.search_policies(family, data, bounds=[(0, 1)], evaluations=15)
    assert found.choice[0] > 0.95
    assert found.value == pytest.approx(ce.exact_value(found.policy, env))
