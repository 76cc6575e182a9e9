"""Good experts over many steps, the baselines that rival them, and sequential intervals."""

import numpy as np
import pytest
from helpers import gain_share, make, random_history_policy, true_gain

import agents
import confounded_envs as ce

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")


@pytest.mark.slow
def test_slips_are_removed_from_a_good_experts_advice():
    env = make("Sepsis", skill=0.7)
    agent = agents.SuperAgent().fit(ce.collect(env, 1500, 0))
    assert ce.evaluate(agent, env, 10_000, 0).value > 0.45  # Following earns 0.04.


@pytest.mark.slow
def test_a_bias_is_corrected_where_imitation_keeps_it():
    env = make("Dosing", horizon=10)
    data = ce.collect(env, 2500, 0)
    agent = agents.SuperAgent().fit(data)
    assert (
        gain_share(agent, env, 1500) > 0.6 > 0.3 > gain_share(agents.ConservativeFQI(threshold=1).fit(data), env, 1500)
    )
    assert not agent.explain()["uses_history"]
    assert true_gain(agent, make("Dosing", horizon=20), 500) > 0  # It acts beyond the longest logged episode.


@pytest.mark.slow
def test_a_persistent_confounder_is_remembered():
    env = make("Dosing", horizon=6, persistence=0.8)
    agent = agents.SuperAgent().fit(ce.collect(env, 1500, 0))
    assert agent.explain()["uses_history"] and true_gain(agent, env, 2000) > 0


def test_a_persistent_confounder_is_a_caveat_for_a_method_that_takes_it_to_be_fresh():
    data = ce.collect(make("Dosing", horizon=6, persistence=0.8), 1500, 0)
    estimate = agents.estimate_value(lambda history: 0 * history.recommendation, data, method="doubly_robust")
    assert not estimate.trusted and "the hidden state persists" in str(estimate)


def test_treating_w_as_u_is_right_only_if_it_is():
    # The expert treats those with a high U, who do better anyway. The treatment itself loses 0.5.
    u, e_w, e_z, e_a = np.random.default_rng(0).standard_normal((4, 3000))
    action = u + e_a > 0
    exact, noisy = (
        ce.Dataset(None, action, 2 * u - action / 2, z=u + 2 * e_z, w=u + noise * e_w) for noise in (0, 1.5)
    )
    assert [agents.ProxyAdjustedFQI().fit(data).predict(data).mean() for data in (exact, noisy)] == [0, 1]


def test_the_conservative_baseline_runs_from_cloning_to_free_optimisation():
    # The expert takes action 0 four times in five, and action 1 earns 1 more.
    rng = np.random.default_rng(0)
    action = rng.random(2000) < 0.2
    data = ce.Dataset(rng.normal(size=2000), action, action + rng.normal(size=2000), lengths=[4] * 500)
    shares = [agents.ConservativeFQI(threshold).fit(data).predict(data).mean() for threshold in (0.5, 0.1)]
    assert shares == pytest.approx([0, 1], abs=0.05)


@pytest.mark.parametrize("name", ["TabularPOMDP", "MisleadingAdviser"])
@pytest.mark.parametrize("has_w", [True, False])
def test_the_operators_value_any_policy_exactly_with_infinite_data(name, has_w):
    env, policy = (
        make(name) if has_w else make(name, reward_proxy=None),
        random_history_policy(np.random.default_rng(0), 2),
    )
    assert agents.estimate_value(policy, ce.population(env), method="operators").value == pytest.approx(
        ce.exact_value(policy, env)
    )


@pytest.mark.parametrize(
    ("name", "horizon", "episodes", "method", "width"),
    [
        ("POMDP", 3, 2000, "doubly_robust", 0.4),
        ("TabularPOMDP", 3, 5000, "operators", 0.7),
        ("TabularPOMDP", 12, 3000, "operators", 3),
    ],
)
@pytest.mark.slow
def test_sequential_intervals_are_near_the_truth_and_narrow(name, horizon, episodes, method, width):
    env = make(name, horizon=horizon)
    found = [agents.estimate_value(ce.optimal_policy(env), ce.collect(env, episodes, seed)) for seed in range(7)]
    assert {each.method for each in found} == {method}
    assert all(abs(each.value - ce.optimal_value(env)) < 3 * each.stderr for each in found)
    assert np.median([each.high - each.low for each in found]) < width


@pytest.mark.slow
def test_the_report_finds_the_gain_over_a_slipping_expert():
    env = make("Sepsis", horizon=8, skill=0.8)
    data = ce.collect(env, 1000, 0)
    agent = agents.SuperAgent().fit(data)
    found = agents.diagnose(agent, data)
    assert (found.verdict, agent.explain()["classes"]) == ("gain", 10)  # Diabetes or not, by five levels of glucose.
    assert found.estimate.versus_behavior.value == pytest.approx(true_gain(agent, env, 4000), rel=0.4)


@pytest.mark.slow
def test_a_gain_by_counts_does_not_lean_towards_the_model_where_cells_are_thin():
    # Most slips on Taxi are seen once, and the model takes a move that it has not seen for a bad one.
    env = make("Taxi")
    data = ce.collect(env, 250, 0)
    agent = agents.SuperAgent().fit(data)
    gain = agents.estimate_value(agent, data, common=False).versus_behavior
    assert gain.low < ce.evaluate(agent, env, 200, 1).value - ce.behavior_value(env) < gain.high
