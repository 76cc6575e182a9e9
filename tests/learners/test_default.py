"""Candidates, the referee and the limits."""

import json

import numpy as np
import pytest
from helpers import clinic, gain_share, make, no_warnings, read, true_gain
from sklearn.ensemble import RandomForestRegressor

import agents
import confounded_envs as ce

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
MAZE = {"states": 30, "actions": 4, "horizon": 15, "levels": 2, "discrete_proxies": True}


def overridden(agent, env, episodes=1500):
    changes = []

    def watched(history):
        answer = agent.act(history)
        kept = (
            answer == history.recommendation
            if answer.ndim == 1
            else answer[np.arange(len(answer)), history.recommendation]
        )
        changes.append(1 - kept)
        return answer

    ce.evaluate(watched, env, episodes, 0)
    return np.concatenate(changes).mean()


@pytest.mark.parametrize("problem", range(3))
def test_a_maze_from_300_episodes(problem):
    env = make("Maze", problem=problem, **MAZE)
    assert gain_share(agents.SuperAgent().fit(ce.collect(env, 300, 0)), env, 3000) > 0.5


@pytest.mark.slow
def test_the_cliff_is_crossed_without_slips():
    env = make("CliffWalking")
    assert ce.evaluate(agents.SuperAgent().fit(ce.collect(env, 200, 0)), env, 30, 0).value > -22


@pytest.mark.slow
def test_a_final_reward_is_not_extrapolated_past_where_episodes_ended():
    env = make("Process", problem=109, final_reward=True, horizon=20, bias=1.4)
    assert gain_share(agents.SuperAgent().fit(ce.collect(env, 400, 0)), env, 2000) > -0.1


@pytest.mark.parametrize(
    ("problem", "arguments", "episodes", "seed"),
    [
        (2011, {}, 500, 1011),
        pytest.param(327, {"idle": 45, "horizon": 9, "final_reward": False}, 1000, 327, marks=pytest.mark.slow),
    ],
)
def test_a_pooled_q_does_not_lead_the_policy_out_of_an_experts_log(problem, arguments, episodes, seed):
    env = make("Process", problem=problem, **arguments)
    assert gain_share(agents.SuperAgent().fit(ce.collect(env, episodes, seed)), env, 1000) > 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 3])
def test_critics_that_do_not_fit_keep_the_policy_near_the_log(seed):
    env = make("Pendulum")
    agent = agents.SuperAgent().fit(ce.collect(env, 25, seed))
    assert agent.explain()["winner"] in ("removing slips", "following the advice")
    assert overridden(agent, env, 3) < 0.25


def test_explain_lists_the_candidates_as_json():
    env = make("Investment", horizon=3)
    agent = agents.SuperAgent().fit(ce.collect(env, 1500, 0))
    choices = json.loads(json.dumps(agent.explain()))
    records = {each["name"]: each for each in choices["candidates"]}
    assert set(records) == {"removing slips", "cautious afterstates", "bold afterstates"}
    assert set(choices) == {"winner", "reason", "way", "candidates", "left_out", "model", "uses_history"}
    winner = records[choices["winner"]]
    assert abs(winner["gain"] - true_gain(agent, env, 10_000)) < 4 * winner["stderr"] + 0.05


def test_weak_proxies_follow_the_advice_and_say_so():
    data = read(clinic(800, proxy=0))
    with pytest.warns(ce.DataWarning, match="weak proxies.*follows the advice"):
        agent = agents.SuperAgent().fit(data)
    assert np.array_equal(agent.predict(data), np.array(data.schema.labels)[data.recommendation])


@pytest.mark.parametrize("name", ["Clinic", "Investment"])
def test_a_users_regressor_is_a_candidate_and_is_saved(name, tmp_path):
    data = ce.collect(make(name), 300, 0)
    agent = agents.SuperAgent(regressor=RandomForestRegressor(3, max_depth=3)).fit(data)
    assert "your regressor" in [each["name"] for each in agent.explain()["candidates"]]
    agent.save(tmp_path / "policy")
    assert np.array_equal(agents.load(tmp_path / "policy").predict(data), agent.predict(data))


def delayed_trial(n=600, cut=0.0):
    """Action 1 costs 1 at the first step, and makes the second worth 3. The advice is always 0."""
    rng = np.random.default_rng(0)
    action = rng.integers(2, size=(n, 2))
    state = np.column_stack([np.zeros(n), action[:, 0]])
    reward = np.column_stack([-action[:, 0], 3 * action[:, 0]]) + 0.3 * rng.standard_normal((n, 2))
    lost = (action[:, 0] == 1) & (rng.random(n) < cut)
    kept = np.column_stack([np.ones(n, dtype=bool), ~lost])
    rows = {"recommendation": 0 * action[kept], "randomized": kept[kept], "lengths": 2 - lost, "truncated": lost}
    return ce.Dataset(state[kept], action[kept], reward[kept], **rows)


@pytest.mark.parametrize(("discount", "first"), [(1.0, 1), (0.2, 0)])
def test_a_discount_turns_the_choice_where_it_should(discount, first):
    data = delayed_trial()
    assert (agents.SuperAgent(discount=discount).fit(data).act(data.history(0)) == first).all()


def test_a_truncated_episode_is_bootstrapped():
    data = delayed_trial(1000, cut=0.8)  # Read as ended, action 1 would be worth -1 + 0.2 * 3.
    assert agents.SuperAgent().fit(data).act(data.history(0)).all()


def test_confidence_over_several_steps_keeps_a_real_gain_and_no_other():
    data = delayed_trial()
    assert agents.SuperAgent(confidence=0.95).fit(data).act(data.history(0)).all()
    noise = data.replace(reward=np.random.default_rng(1).standard_normal(len(data.reward)))
    assert not agents.SuperAgent(confidence=0.95).fit(noise).predict(noise).any()


def test_gains_over_several_steps_count_the_rewards_to_come():
    data = delayed_trial()
    assert agents.SuperAgent().fit(data).gains(data)[1][data.starts].mean() == pytest.approx(2, abs=0.2)


@pytest.fixture(scope="module")
def investment():
    env = make("Investment", horizon=4)
    return env, ce.collect(env, 1200, 0)


def test_a_budget_over_several_steps(investment):
    env, data = investment
    agent = agents.SuperAgent(budget=0.1).fit(data)
    assert 0.05 < overridden(agent, env) < 0.115
    assert true_gain(agent, env, 5000) > 0


def test_a_cost_of_overriding_over_several_steps(investment):
    env, data = investment
    assert overridden(agents.SuperAgent(override_cost=50).fit(data), env) == 0


def test_a_rule_over_several_steps_asks_about_the_step():
    data = delayed_trial()
    data = data.replace(
        observation=0 * data.observation + data.t[:, None] * 0,
        reward=np.where(data.t, -1, 1) * data.action + 0.1 * data.reward,
    )
    agent = agents.SuperAgent(depth=1).fit(data)
    assert "step" in agent.explain()["rule"]
    assert np.array_equal(agent.predict(data), 1 - data.t)


def test_a_rule_keeps_to_its_columns_and_its_least_leaf():
    data = read(clinic(800))
    agent = agents.SuperAgent(depth=2, rule_columns=["age"], use_recommendation=False, min_leaf=300).fit(data)
    assert "score" not in agent.explain()["rule"] and "ward" not in agent.explain()["rule"]
    assert agent.explain()["rule"].count("if") <= 2
    with pytest.raises(ValueError, match="need depth"):
        agents.SuperAgent(min_leaf=5).fit(data)


def test_each_cases_interval_holds_its_mean_gain():
    rng = np.random.default_rng(0)
    x, (advice, action) = rng.standard_normal(3000), rng.integers(2, size=(2, 3000))
    data = ce.Dataset(x, action, action * x + rng.standard_normal(3000), recommendation=advice, randomized=x == x)
    with no_warnings():
        found = agents.SuperAgent().fit(data).gains(data, level=0.99)
    own = found.xs(1, axis=1, level=1)[advice == 0]
    assert ((own.low <= x[advice == 0]) & (x[advice == 0] <= own.high)).mean() > 0.9
    assert (own.high - own.low).median() < 0.5
