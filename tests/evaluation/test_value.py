import numpy as np
import pandas as pd
import pytest
from helpers import ROLES, clinic, make, real_data

import agents
import confounded_envs as ce
from agents.core.folds import assign_folds

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
# O_0 stays a strong instrument only while U seldom moves and the history reveals little of it.
STICKY = {
    "horizon": 2,
    "transition": [[[0.98, 0.02], [0.02, 0.98]], [[0.95, 0.05], [0.1, 0.9]]],
    "observation": [[0.75, 0.25], [0.25, 0.75]],
    "behavior": [[0.6, 0.4], [0.4, 0.6]],
}


@pytest.mark.parametrize(
    ("name", "arguments", "method"),
    [
        ("ContinuousBandit", {}, "doubly_robust"),
        ("ContinuousBandit", {}, "plug_in"),
        ("POMDP", {"horizon": 3}, "plug_in"),
        ("TabularPOMDP", STICKY, "q_bridge"),
    ],
)
def test_estimates_are_near_the_optimum(name, arguments, method):
    env = make(name, **arguments)
    estimate = agents.estimate_value(ce.optimal_policy(env), ce.collect(env, 8000, 0), method=method)
    assert abs(estimate.value - ce.optimal_value(env)) < 3.5 * estimate.stderr < 0.25
    gain = estimate.versus_behavior
    assert abs(gain.value - (ce.optimal_value(env) - ce.behavior_value(env))) < 3.5 * gain.stderr


def test_a_paired_difference_cancels_shared_noise():
    data = ce.collect(make("ContinuousBandit"), 2000, 0)
    estimate = agents.estimate_value(agents.FollowRecommendation().fit(data), data)
    assert estimate.value == pytest.approx(data.reward.mean(), abs=1e-3)
    assert estimate.versus_behavior.low == estimate.versus_behavior.high == 0


@pytest.mark.parametrize(
    ("name", "method"),
    [("Toy", "doubly_robust"), ("Toy", "plug_in"), ("TabularPOMDP", "q_bridge"), ("TabularPOMDP", "v_bridge")],
)
@pytest.mark.slow
def test_standard_errors_match_the_spread_over_datasets(name, method):
    env = make(name, epsilon=0.7) if name == "Toy" else make(name, **STICKY)

    def policy(history):
        return 1 - history.recommendation

    estimates = [
        agents.estimate_value(policy, ce.collect(env, 3000, seed), method=method, folds=2) for seed in range(30)
    ]
    scores = np.array([(each.value - ce.exact_value(policy, env)) / each.stderr for each in estimates])
    assert abs(scores.mean()) < 0.6
    assert 0.6 < scores.std() < 1.45


def test_the_doubly_robust_value_survives_a_wrong_outcome_bridge():
    class Zero:
        def fit(self, X, y, instruments):
            return self

        def predict(self, X):
            return np.zeros(len(X))

    env = make("Toy", epsilon=0.7)
    estimate = agents.estimate_value(ce.optimal_policy(env), ce.collect(env, 20_000, 0), bridge=Zero())
    assert abs(estimate.value - ce.optimal_value(env)) < 3 * estimate.stderr < 0.15


@pytest.mark.slow
def test_a_policy_is_never_scored_on_its_own_rows():
    env = make("ContinuousBandit")
    data = ce.collect(env, 2000, 0)
    agent = agents.SuperAgent().fit(data)
    estimate = agents.estimate_value(agent, data)
    assert (estimate.refitted, estimate.method) == (True, "doubly_robust")
    assert abs(estimate.versus_common.value - (0.3474 - 0.2821)) < 3.5 * estimate.versus_common.stderr
    assert agents.estimate_value(agent, data.select(slice(500)), method="plug_in").refitted
    assert not agents.estimate_value(agent, ce.collect(env, 500, 1), method="plug_in").refitted


def test_groups_stay_together_and_copies_add_no_certainty():
    frame = clinic(500)
    single = ce.Dataset.from_table(frame, **ROLES)
    copies = ce.Dataset.from_table(pd.concat([frame] * 4), **ROLES, group_identical=True)
    assert np.ptp(assign_folds(copies, 5, np.random.default_rng(0)).reshape(4, -1), axis=0).max() == 0
    widths = [agents.estimate_value(lambda history: 0, data).behavior.stderr for data in (single, copies)]
    assert widths[0] == pytest.approx(widths[1])


@pytest.mark.slow
def test_methods_refuse_policies_that_they_cannot_value():
    data = ce.collect(make("POMDP", horizon=2), 300, 0)
    with pytest.raises(ValueError, match="reads the past, which 'plug_in'"):
        agents.estimate_value(lambda history: history.recommendations[:, 0], data, method="plug_in")
    assert agents.estimate_value(lambda history: history.recommendations[:, 0], data).method == "q_bridge"
    with pytest.raises(ValueError, match="past Z"):
        agents.estimate_value(lambda history: history.zs[:, 0, 0] > 0, data)
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="must return probabilities"):
        agents.estimate_value(lambda history: rng.integers(2, size=len(history)), data)
    never = ce.Dataset(data.observation, data.action, data.reward, z=data.z, w=data.w, n_actions=3)
    with pytest.raises(ValueError, match="takes action 2 where fewer than 5 logged rows"):
        agents.estimate_value(lambda history: 2, never)


def test_two_stage_least_squares_recovers_a_constant_effect():
    u, e_w, e_z, e_a, noise = np.random.default_rng(0).standard_normal((5, 5000))
    action = u + e_a > 0
    effect = agents.proximal_2sls(ce.Dataset(None, action, 3 * u - action + noise, z=u + e_z, w=u + e_w))
    assert abs(effect.estimate + 1) < 3 * effect.stderr < 0.6
    with pytest.raises(ValueError, match="not identified"):
        agents.proximal_2sls(ce.Dataset(None, action, noise, z=u, w=np.column_stack([u + e_w, e_z])))


def test_two_stage_least_squares_on_rhc():
    frame = pd.read_csv(real_data("rhc_proximal.csv"))
    data = ce.Dataset.from_table(
        frame, state=frame.columns[6:], action="A", reward="Y", z=["pafi1", "paco21"], w=["ph1", "hema1"]
    )
    effect = agents.proximal_2sls(data)
    assert [effect.estimate, effect.stderr, effect.robust_stderr] == pytest.approx([-1.7984, 0.4309, 0.4355], abs=6e-5)


@pytest.mark.parametrize(("cut_early", "message"), [(False, "covers only the steps"), (True, "before others")])
def test_a_method_that_cannot_bridge_cut_episodes_says_what_they_do(cut_early, message):
    rows = ce.collect(make("TabularPOMDP", horizon=2), 300, 0)
    lengths = np.array([1, 1] + [2] * 299) if cut_early else rows.lengths
    arrays = {"z": rows.z, "w": rows.w, "o0": np.resize(rows.o0, (len(lengths), 1)), "lengths": lengths}
    data = ce.Dataset(rows.observation, rows.action, rows.reward, truncated=np.ones(len(lengths), bool), **arrays)
    assert message in " ".join(agents.estimate_value(lambda history: 1, data, method="q_bridge").caveats)
