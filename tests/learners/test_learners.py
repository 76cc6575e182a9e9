import gymnasium as gym
import numpy as np
import pytest
from helpers import ROLES, clinic, excess_regret, make, no_warnings
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

import agents
import confounded_envs as ce
from agents.core.errors import NotApplicable

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
LEARNERS = [
    agents.SuperAgent,
    agents.ProximalBandit,
    agents.ProximalHistoryFQI,
    agents.LatentClassAgent,
    agents.NaiveFQI,
]


@pytest.mark.parametrize("name", ["Toy", "Bandit"])
@pytest.mark.parametrize("inputs", [(False, False), (True, False), (False, True), (True, True)])
def test_algorithm_1_is_optimal_with_infinite_data(name, inputs):
    env = make(name, epsilon=0.7)
    agent = agents.ProximalBandit(use_recommendation=inputs[0], use_z=inputs[1]).fit(ce.population(env))
    assert ce.exact_value(agent, env) == pytest.approx(ce.optimal_value(env, *inputs))


@pytest.mark.parametrize(
    ("name", "arguments", "episodes", "share"),
    [
        ("ContinuousBandit", {"epsilon": 0.7}, 1000, 0.9),
        ("NonlinearBandit", {}, 10_000, 0.95),
        ("Investment", {}, 4000, 0.9),
        ("POMDP", {"horizon": 10}, 2000, 0.96),
        ("Bandit", {}, 5000, 0.9),
        ("MisleadingAdviser", {}, 5000, 0.98),
    ],
)
@pytest.mark.slow
def test_super_agent_gets_most_of_the_gain(name, arguments, episodes, share):
    env = make(name, **arguments)
    agent = agents.SuperAgent().fit(ce.collect(env, episodes, 0))
    assert excess_regret(agent, env, 10_000) < (1 - share) * (ce.optimal_value(env) - ce.behavior_value(env))


def test_a_linear_bridge_gets_under_half_on_the_nonlinear_bandit():
    env = make("NonlinearBandit")
    agent = agents.ProximalBandit(agents.SieveBridge("linear")).fit(ce.collect(env, 10_000, 0))
    assert excess_regret(agent, env) > 0.5 * (ce.optimal_value(env) - ce.behavior_value(env))


@pytest.mark.parametrize("projection", [LinearRegression(), RandomForestRegressor(10, min_samples_leaf=30)], ids=repr)
def test_any_regressor_projects_and_the_seed_fixes_it(projection):
    env = make("ContinuousBandit")
    data = ce.collect(env, 3000, 0)
    first, second = (agents.ProximalBandit(agents.KernelBridge(40), projection).fit(data) for _ in range(2))
    assert np.array_equal(first.predict(data), second.predict(data))
    assert ce.optimal_value(env) - excess_regret(first, env) > ce.optimal_value(env, use_recommendation=False)


def test_a_users_own_bridge():
    class TwoStage:
        def fit(self, X, y, instruments):
            tests, features = (np.column_stack([np.ones(len(X)), part]) for part in (instruments, X))
            self.coefficients = np.linalg.solve(tests.T @ features, tests.T @ y)
            return self

        def predict(self, X):
            return self.coefficients[0] + X @ self.coefficients[1:]

    env = make("ContinuousBandit")
    data = ce.collect(env, 3000, 0)
    agent = agents.ProximalBandit(TwoStage()).fit(data)
    assert excess_regret(agent, env) < 0.01
    assert agents.estimate_value(agent, data, method="plug_in", bridge=TwoStage()).value == pytest.approx(
        0.3474, abs=0.05
    )


@pytest.mark.slow
def test_units_do_not_change_the_policy():
    data = ce.collect(make("NonlinearBandit"), 2000, 0)
    other = data.replace(
        observation=data.observation * [1e6, 1e-5, 1] + 3,
        z=data.z * 1.8 + 32,
        w=data.w / 1e4,
        reward=data.reward * 1e5 - 7,
    )
    for learner in (
        agents.SuperAgent(),
        agents.ProximalBandit(agents.KernelBridge(30)),
        agents.ProximalBandit(agents.SieveBridge("spline")),
    ):
        assert np.array_equal(learner.fit(data).predict(data), learner.fit(other).predict(other))


@pytest.mark.parametrize("learner", LEARNERS)
def test_no_learner_reads_u(learner):
    class Guarded(ce.Dataset):
        u = property(lambda self: pytest.fail("U was read"), lambda self, value: None)

    data = ce.collect(make("Toy"), 400, 0)
    guarded = Guarded(data.observation, data.action, data.reward, z=data.z, w=data.w)
    assert np.array_equal(learner().fit(guarded).predict(data), learner().fit(data).predict(data))


@pytest.mark.parametrize("learner", LEARNERS)
def test_an_action_that_never_occurs_is_never_chosen(learner):
    data = ce.collect(make("Toy"), 400, 0)
    data = data.replace(n_actions=3, schema=None, reward=data.reward - 100)
    with pytest.warns(ce.DataWarning, match=r"action 2 \(every step\) has fewer than 5 rows"):
        assert 2 not in learner().fit(data).predict(data)


def test_clear_errors():
    data, agent = ce.collect(make("ContinuousBandit"), 200, 0), agents.SuperAgent()
    with pytest.raises(ValueError, match="not fitted"):
        ce.evaluate(agent, make("Toy"))
    with pytest.raises(TypeError, match="takes a Dataset"):
        agent.fit(data.to_frame())
    with pytest.raises(ValueError, match="without proxies"):
        agent.fit(data.replace(w=None, schema=None))
    with pytest.raises(NotApplicable, match="use ProximalFQI"):
        agents.ProximalBandit().fit(ce.collect(make("POMDP"), 10, 0))
    agent.fit(data)
    with pytest.raises(ValueError, match="fitted on 1 column"):
        ce.evaluate(agent, make("NonlinearBandit"))
    with pytest.raises(ValueError, match="asked for step 2"):
        ce.evaluate(agent, make("Investment"))
    with pytest.raises(ValueError, match="NaN"):
        agent.act(ce.History(np.full((1, 1, 1), np.nan), np.ones((1, 1, 1)), np.zeros((1, 1), int), np.empty((1, 0))))


def test_weak_proxies_warn_and_strong_ones_do_not():
    with pytest.warns(ce.DataWarning, match="weak proxies"):
        agents.ProximalBandit().fit(ce.collect(make("Bandit"), 2000, 0))
    with no_warnings():
        agents.ProximalBandit().fit(ce.collect(make("ContinuousBandit"), 2000, 0))


def test_learning_from_a_log_with_overrides():
    env = make("ContinuousBandit")
    data = ce.collect(env, 3000, 0, policy=lambda history: np.full((len(history), 2), 0.5))
    assert excess_regret(agents.SuperAgent().fit(data), env) < 0.01


@pytest.mark.parametrize(
    "learner", [agents.SuperAgent, agents.ProximalHistoryFQI, agents.NaiveFQI, agents.BehaviorCloning]
)
@pytest.mark.slow
def test_episodes_of_unequal_length(learner):
    env = make("Sepsis", horizon=2, skill=0.5)
    data = ce.collect(env, 1500, 0)
    assert set(data.lengths) == {1, 2}
    value = ce.evaluate(learner().fit(data), env, 10_000, 0).value
    assert value > ce.evaluate(agents.RandomPolicy().fit(data), env, 10_000, 0).value


def test_algorithm_2_on_the_two_step_study():
    env = make("POMDP", horizon=2)
    data = ce.collect(env, 4000, 0)
    paper = agents.ProximalHistoryFQI(agents.KernelBridge(50), LinearRegression(), use_z=False).fit(data)
    assert ce.optimal_value(env) - excess_regret(paper, env) > 1.2038  # The best policy without the recommendation.
    assert excess_regret(agents.ProximalHistoryFQI(z_instrument=True).fit(data), env) < 0.015


def test_baselines_are_fooled_as_theory_says():
    env = make("ContinuousBandit", epsilon=0.1)
    data = ce.collect(env, 4000, 0)
    assert abs(ce.evaluate(agents.FollowRecommendation(), env, 50_000, 0).value + 0.3192) < 0.01
    assert abs(ce.evaluate(agents.RandomPolicy().fit(data), env, 50_000, 0).value) < 0.01
    assert abs(ce.evaluate(agents.BehaviorCloning().fit(data), env, 50_000, 0).value + 0.2821) < 0.02
    toy = make("Toy", epsilon=0)  # In the log, action 1 earns -0.56 or 2.24, and action 0 earns -0.24 or 0.96.
    assert ce.exact_value(agents.NaiveFQI(use_z=False).fit(ce.population(toy)), toy) == pytest.approx(0.4)


@pytest.mark.slow
def test_latent_classes_with_gaussian_proxies():
    rng = np.random.default_rng(0)
    n = 3000
    s, u = rng.normal(size=n), rng.integers(3, size=n)
    z, w = 2 * u + s + rng.normal(size=n), 2 * u[:, None] + rng.normal(size=(n, 2))
    action = np.where(rng.random(n) < 0.6, (u + 1) % 3, rng.integers(3, size=n))
    data = ce.Dataset(s, action, (action == u) + 0.5 * rng.normal(size=n), z=z, w=w)
    agent = agents.LatentClassAgent().fit(data)
    classes = np.arange(3)[:, None]
    posterior = np.exp(-0.5 * (z - s - 2 * classes) ** 2) * (0.4 / 3 + 0.6 * (action == (classes + 1) % 3))
    assert (agent.n_classes_, agent.dependences_) == (3, ["S -> Z", "U -> A"])
    assert (agent.predict(data) == posterior.argmax(axis=0)).mean() > 0.97


@pytest.mark.parametrize("inputs", [(True, True), (True, False), (False, True)])
@pytest.mark.slow
def test_latent_classes_with_discrete_proxies(inputs):
    env = make("Bandit", epsilon=0.7)
    agent = agents.LatentClassAgent(use_recommendation=inputs[0], use_z=inputs[1]).fit(ce.collect(env, 5000, 0))
    assert ce.exact_value(agent, env) == pytest.approx(ce.optimal_value(env, *inputs))


@pytest.mark.slow
def test_a_second_class_is_found_in_a_small_sample_only_if_there_is_one():
    data = [ce.collect(make("Bandit"), 1000, seed) for seed in range(5)]
    assert sum(agents.LatentClassAgent().fit(each).n_classes_ == 2 for each in data) >= 4
    rng = np.random.default_rng(0)
    s, action, z, w = rng.integers(2, size=(4, 1000))
    data = ce.Dataset(s, action, s * action + rng.normal(size=1000), z=z, w=w)
    with pytest.warns(ce.DataWarning, match="one class"):
        unsure = agents.LatentClassAgent().fit(data)
    assert np.array_equal(unsure.predict(data), action)
    assert agents.LatentClassAgent(n_classes=1).fit(data).predict(data)[s == 1].all()


@pytest.mark.parametrize("seed", [1, 3])
def test_latent_classes_escape_a_local_optimum(seed):
    env = make("Bandit")
    data = ce.collect(env, 4000, 102510611072669)  # A search from the full model alone ends at a useless policy here.
    agent = agents.LatentClassAgent(n_classes=2, seed=seed).fit(data)
    assert ce.exact_value(agent, env) == pytest.approx(0.2)


@pytest.mark.slow
def test_confidence_keeps_an_optimal_expert_despite_weak_proxies():
    env = make("Bandit", epsilon=0.1)
    datasets = [ce.collect(env, 5000, seed) for seed in range(10)]
    cautious = [ce.exact_value(agents.SuperAgent(confidence=0.95).fit(data), env) for data in datasets]
    eager = [ce.exact_value(agents.ProximalBandit().fit(data), env) for data in datasets]
    assert np.mean(eager) < 0.19 <= np.mean(cautious)


@pytest.mark.parametrize(("name", "arguments"), [("ContinuousBandit", {"epsilon": 0.7}), ("POMDP", {"horizon": 3})])
def test_confidence_keeps_an_established_gain(name, arguments):
    env = make(name, **arguments)
    agent = agents.SuperAgent(confidence=0.95).fit(ce.collect(env, 5000, 0))
    assert excess_regret(agent, env) < 0.3 * (ce.optimal_value(env) - ce.behavior_value(env))


def test_a_rare_category_does_not_veto_an_established_gain():
    frame = clinic(3000)
    rare = frame.index[frame.arm == "drug"][:8]
    frame.loc[rare, "ward"] = "annex"
    data = ce.Dataset.from_table(frame, **ROLES)
    overridden = agents.SuperAgent(confidence=0.95).fit(data).predict(data) != frame.arm
    # The expert is wrong 7 times in 10, whichever arm they pick.
    assert overridden.groupby(frame.arm).mean().min() > 0.5


def test_super_agent_says_what_it_chose():
    found = agents.SuperAgent().fit(ce.collect(make("ContinuousBandit"), 1000, 0)).explain()
    assert found["winner"] == "sparse model"
    assert found["way"] == "proxies"
    assert "bridge" in found["model"]


@pytest.mark.slow
def test_errors_of_later_steps_do_not_pass_for_a_gain_at_earlier_ones():
    env = make("CartPole", horizon=30)
    fitted = [agents.ProximalFQI(shrink=True).fit(ce.collect(env, 120, seed)) for seed in range(2)]
    scores = [ce.evaluate(agent, gym.make_vec(env.spec.id, 40, horizon=30), 40, 0) for agent in fitted]
    assert np.mean([score.value / score.reference_value for score in scores]) > 0.9
