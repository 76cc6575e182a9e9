"""The referee judges the policy that is saved, and says what it left out."""

from unittest.mock import Mock

import numpy as np
import pytest
from helpers import clinic, make, no_warnings
from sklearn.linear_model import Ridge

import agents
import confounded_envs as ce
from agents.core.errors import NotApplicable
from agents.models.fitted_q import steps
from agents.models.one_step.model import OneStep

quiet = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")


def trial(n=3000):
    """The advice is always 0. Action 1 adds 1 to the reward."""
    rng = np.random.default_rng(0)
    state, action = rng.normal(size=n), rng.integers(2, size=n)
    reward = action + 0.3 * rng.normal(size=n)
    return ce.Dataset(state, action, reward, recommendation=0 * action, randomized=True, propensity=0.5)


@pytest.mark.parametrize(("budget", "gain"), [(None, 1.0), (0.2, 0.2)])
def test_the_predicted_gain_is_that_of_the_policy_within_its_budget(budget, gain):
    assert agents.SuperAgent(budget=budget).fit(trial()).predicted_gain_ == pytest.approx(gain, abs=0.05)


def test_a_rule_with_large_leaves_is_judged_as_the_rule_that_the_whole_log_allows():
    """Action 1 now helps where the state is positive, and hurts elsewhere, so the best rule gains a half."""
    data = trial()
    data = data.replace(reward=data.reward - 2 * data.action * (data.observation[:, 0] < 0))
    assert agents.SuperAgent(depth=1, min_leaf=1200).fit(data).predicted_gain_ == pytest.approx(0.5, abs=0.08)


def test_the_predicted_gain_leaves_out_the_overrides_that_a_test_dropped():
    data = trial(300)
    data = data.replace(reward=data.reward - 0.93 * data.action)
    agent = agents.SuperAgent(confidence=0.999).fit(data)
    assert not agent.predict(data).any() and agent.predicted_gain_ == 0


@quiet
@pytest.mark.slow
def test_a_rule_over_several_steps_is_judged_as_a_rule():
    taxi = make("Taxi")
    score = ce.evaluate(agents.SuperAgent(depth=2).fit(ce.collect(taxi, 200, seed=0)), taxi, 300, seed=1)
    assert score.value + 2 * score.stderr > ce.behavior_value(taxi)


def two_overrides(blur, n=1500):
    """Action 1 at both steps earns 3 in one kind of case, and 12 in the other. The advice is always 0."""
    rng = np.random.default_rng(0)
    action, kind, u = rng.integers(2, size=(n, 2)), rng.integers(2, size=n), rng.integers(2, size=2 * n)
    state = np.column_stack([np.repeat(kind, 2), np.column_stack([0 * kind, 1 + action[:, 0]]).ravel()])
    reward = np.column_stack([0 * kind, np.where(kind, 12, 3) * action.prod(axis=1)]) + 0.3 * rng.normal(size=(n, 2))
    log = {"recommendation": np.zeros(2 * n), "randomized": True, "lengths": np.full(n, 2), "z": u, "w": u}
    return ce.Dataset(state + blur * rng.normal(size=state.shape), action.ravel(), reward.ravel(), **log), kind


@quiet
@pytest.mark.parametrize("blur", [0, 0.01])
def test_a_plan_counts_the_cost_of_its_later_overrides(blur):
    """At 2 each, the two overrides lose 1 in the first kind of case, and gain 8 in the other."""
    data, kind = two_overrides(blur)
    first = agents.SuperAgent(override_cost=2).fit(data).predict(data)[data.starts]
    assert first[kind == 0].mean() < 0.1 and first[kind == 1].mean() > 0.9


@quiet
@pytest.mark.parametrize("settings", [{}, {"depth": 1}, {"budget": 0.5}])
def test_advice_that_is_too_rare_to_judge_is_followed(settings, tmp_path):
    rng = np.random.default_rng(0)
    u, state, z, w, noise = rng.normal(size=(5, 600))
    advice = np.where(np.arange(600) < 4, 2, noise > 0)
    data = ce.Dataset(state, advice, (advice == 1) + u + 10 * (advice == 2), z=u + 0.5 * z, w=u + 0.5 * w)
    agent = agents.SuperAgent(**settings).fit(data)
    assert ("if the advice is 2: follow" in agent.explain().get("rule", "")) == ("depth" in settings)
    agent.save(tmp_path / "policy")
    taken = agents.load(tmp_path / "policy").predict(data)
    assert np.array_equal(taken == 2, advice == 2) and (taken != advice).any()


@quiet
@pytest.mark.parametrize("seed", [1, 2])
def test_proxies_of_pure_noise_leave_the_advice_alone(seed):
    rng = np.random.default_rng(seed)
    u, state, z, w = rng.integers(2, size=(4, 2000))
    advice = np.where(rng.random(2000) < 0.85, u, 1 - u)
    data = ce.Dataset(state, advice, (advice == u) + u + rng.normal(size=2000), z=z, w=w)
    agent = agents.SuperAgent().fit(data)
    assert np.array_equal(agent.predict(data), advice)
    assert "W is not related" in agent.explain()["left_out"]["latent classes"]


@pytest.mark.parametrize(("name", "options"), [("ContinuousBandit", {}), ("Investment", {"horizon": 2})])
def test_a_users_regressor_that_fails_is_warned_of_and_listed(name, options):
    data = ce.collect(make(name, **options), 400, seed=0)
    with pytest.warns(ce.DataWarning, match="your regressor was left out.*alpha"):
        agent = agents.SuperAgent(regressor=Ridge(alpha=-1)).fit(data)
    assert "alpha" in agent.explain()["left_out"]["your regressor"]
    with no_warnings():
        assert "your regressor" in str(agents.SuperAgent(regressor=Ridge()).fit(data).explain()["candidates"])


def test_a_users_regressor_that_cannot_enter_is_warned_of():
    with pytest.warns(ce.DataWarning, match="your regressor was left out, because it has no place"):
        agents.SuperAgent(regressor=Ridge()).fit(trial(100))


def test_a_candidate_that_nobody_could_judge_does_not_stand(monkeypatch):
    monkeypatch.setattr(OneStep, "judges", Mock(side_effect=NotApplicable("too few rows")))
    with pytest.warns(ce.DataWarning, match="could not be judged: too few rows"):
        agent = agents.SuperAgent().fit(trial(300))
    assert not agent.predict(trial(300)).any()


def test_a_bug_in_a_model_is_not_taken_for_a_log_that_does_not_suit(monkeypatch):
    monkeypatch.setattr(OneStep, "judges", Mock(side_effect=ValueError("shapes do not align")))
    with pytest.raises(ValueError, match="shapes do not align"):
        agents.SuperAgent().fit(trial(300))


def test_a_log_that_is_too_long_says_how_much_was_fitted(monkeypatch):
    monkeypatch.setattr(steps, "MAX_POOLED_ROWS", 400)
    with pytest.warns(ce.DataWarning, match="only 400 of the log's 1,000 rows"):
        agents.SuperAgent().fit(ce.collect(make("Investment", horizon=2), 500, seed=0))


@pytest.mark.parametrize("name", ["sklearn.ensemble:StackingRegressor", "sklearn.preprocessing:StandardScaler"])
def test_a_class_that_is_no_regressor_is_a_users_mistake(name, superrl):
    clinic(50).to_csv("log.csv")
    roles = ["--state", "age", "--action", "arm", "--reward", "outcome", "--z", "score", "--w", "lab"]
    assert name in superrl("fit", "log.csv", *roles, "--out", "policy", "--regressor", name, status=2).output


@pytest.mark.parametrize("final_reward", [True, False])
def test_the_bold_plan_needs_rewards_on_the_way(final_reward):
    data = ce.collect(make("Process", problem=1, horizon=5, final_reward=final_reward), 200, seed=0)
    assert ("bold afterstates" in agents.SuperAgent().fit(data).explain()["left_out"]) == final_reward
