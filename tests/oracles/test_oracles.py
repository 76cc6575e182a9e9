"""Expected values are closed forms, or figures computed independently of this package."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import make, random_history_policy, random_tables
from hypothesis import given
from hypothesis import strategies as st

import confounded_envs as ce
from confounded_envs.oracles import beliefs
from confounded_envs.oracles.catalogue import solver_for

CLASSES = [(False, False), (True, False), (False, True), (True, True)]


@given(st.floats(0, 1))
def test_toy_closed_forms(epsilon):
    env = make("Toy", epsilon=epsilon)
    assert ce.behavior_value(env) == pytest.approx(0.6 - 1.2 * epsilon)
    assert ce.optimal_value(env, False, False) == pytest.approx(0.4)
    assert ce.optimal_value(env, True, False) == pytest.approx(abs(0.7 - epsilon) + abs(epsilon - 0.3))


@pytest.mark.parametrize(
    ("name", "epsilon", "expected"),
    [
        ("Bandit", 0.5, [0, 0, 0.05, 0.05, 0.25]),
        ("Bandit", 0.7, [-0.1, 0, 0.05, 0.10, 0.25]),
        ("Bandit", 0.9, [-0.2, 0, 0.05, 0.20, 0.25]),
        ("ContinuousBandit", 0.5, [0, 0, 0.2821, 0.2821, 0.3989]),
        ("ContinuousBandit", 0.7, [0.1596, 0, 0.2821, 0.2969, 0.3989]),
        ("ContinuousBandit", 0.9, [0.3192, 0, 0.2821, 0.3474, 0.3989]),
    ],
)
def test_bandits(name, epsilon, expected):
    env = make(name, epsilon=epsilon)
    optima = [ce.optimal_value(env, *inputs) for inputs in (CLASSES[0], *CLASSES[2:])]
    assert [ce.behavior_value(env), *optima, ce.oracle_value(env)] == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize(("confounding", "noise"), [(2, 0), (0.5, 0.3), (1, 4)])
def test_continuous_bandit_dials_in_closed_form(confounding, noise):
    env = make("ContinuousBandit", confounding=confounding, proxy_noise=noise)
    assert ce.optimal_value(env, False) == pytest.approx(confounding / np.sqrt(2 * np.pi * (1 + noise**2)), abs=5e-4)


@pytest.mark.parametrize(
    ("horizon", "expected"),
    [
        (1, [0.4427, 0.5646, 0.5806, 0.5679, 0.5929, 0.6239]),
        (2, [0.8906, 1.2038, 1.2271, 1.2086, 1.2464, 1.2972]),
        (10, [4.5483, 8.2668, 8.3919, 8.2923, 8.4940, 8.7510]),
        (20, [9.1288, 18.2143, 18.3594, 18.2442, 18.4744, 18.7490]),
    ],
)
def test_pomdp(horizon, expected):
    env = make("POMDP", horizon=horizon)
    optima = [ce.optimal_value(env, *inputs) for inputs in CLASSES]
    assert [ce.behavior_value(env), *optima, ce.oracle_value(env)] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("TabularPOMDP", [1.79, 1.644779, 1.55925, 1.533408]),
        ("MisleadingAdviser", [1.576875, 1.272378, 1.012125, -0.039435]),
    ],
)
def test_tabular(name, expected):
    env = make(name)
    values = [ce.oracle_value(env), ce.optimal_value(env), ce.optimal_value(env, False), ce.behavior_value(env)]
    assert values == pytest.approx(expected, abs=1e-6)
    assert ce.exact_value(ce.optimal_policy(env), env) == pytest.approx(expected[1], abs=1e-6)


def test_bennett_and_kallus():
    env = make("BennettKallus")
    maps = np.array([(0, 0, 1), (1, 1, 0), (0, 1, 0)])
    values = [ce.exact_value(lambda h, table=table: table[h.observation[:, 0].astype(int)], env) for table in maps]
    expected = [4.6947, 2.8605, 6.8223, 3.7574, 9.18]
    assert [*values, ce.behavior_value(env), ce.oracle_value(env)] == pytest.approx(expected, abs=1e-4)


DIALS = {"confounding": 0.6, "proxy_noise": 1.5, "z_to_reward": -0.8, "recommendation_to_w": 0.5}


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("Toy", {}),
        ("Bandit", {"confounding": 2, "proxy_accuracy": 0.8, "z_to_reward": -0.6}),
        ("ContinuousBandit", DIALS),
        ("NonlinearBandit", {}),
        ("POMDP", {"horizon": 5}),
        ("POMDP", {"horizon": 2, "skill": 1, **DIALS}),
        ("Investment", {}),
        ("Investment", {"horizon": 3, "skill": -2, **DIALS}),
        ("MisleadingAdviser", {"horizon": 9}),
        ("BennettKallus", {}),
        ("Sepsis", {"skill": 0.8, "diabetes": 0.5}),
    ],
)
@pytest.mark.slow
def test_values_agree_with_their_own_rollouts(name, arguments):
    env = make(name, **arguments)
    pairs = [
        (lambda history: history.recommendation, ce.behavior_value(env)),
        (ce.oracle_policy(env), ce.oracle_value(env)),
    ]
    if name != "Sepsis":
        pairs += [(ce.optimal_policy(env, *inputs), ce.optimal_value(env, *inputs)) for inputs in CLASSES[1:]]
    for policy, value in pairs:
        score = ce.evaluate(policy, env, 10_000 if "z_to_reward" in arguments else 30_000, seed=0)
        assert abs(score.value - value) < 4 * score.stderr


def test_exact_value_of_a_random_policy_agrees_with_rollouts():
    rng = np.random.default_rng(0)
    env, policy = make("TabularPOMDP", **random_tables(rng, 3, 3)), random_history_policy(rng, 3)
    score = ce.evaluate(policy, env, 100_000, 0)
    assert abs(score.value - ce.exact_value(policy, env)) < 4 * score.stderr


@pytest.mark.parametrize("states", [2, 3, 4])
def test_the_grid_brackets_the_exact_tree(states, monkeypatch):
    tables = random_tables(np.random.default_rng(states), states, 2)
    exact = ce.optimal_value(make("TabularPOMDP", **tables))
    model = make("TabularPOMDP", **tables).unwrapped.model
    monkeypatch.setattr(beliefs, "MAX_TREE_POINTS", 1)
    monkeypatch.setattr(beliefs, "TOLERANCE", -1)
    with pytest.raises(ce.NoExactValue, match="the optimum is in") as refusal:
        solver_for(model).optimal(True, True)
    low, high = (float(bound) for bound in str(refusal.value).split("[")[1].rstrip("]").split(","))
    assert exact - 1e-3 < low < exact + 1e-4
    assert exact - 1e-4 < high < exact + 0.01


def test_no_value_is_claimed_where_none_is_known():
    with pytest.raises(ce.NoExactValue, match="TransformReward may change the task"):
        ce.oracle_value(gym.wrappers.TransformReward(make("Toy"), abs))
    with pytest.raises(ce.NoExactValue, match="TimeLimit"):
        ce.oracle_value(make("POMDP", max_episode_steps=3))
    with pytest.raises(ce.NoExactValue, match="histories"):
        ce.population(make("TabularPOMDP", horizon=12))
    score = ce.evaluate(lambda history: 0, make("Sepsis"), 100, 0)
    assert score.regret is None
    assert score.oracle_regret == ce.oracle_value(make("Sepsis")) - score.value
