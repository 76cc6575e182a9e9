"""Readable rules, costs, budgets, each case's gain, and tuning."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import clinic, make, read, true_gain
from sklearn.model_selection import GridSearchCV

import agents
import confounded_envs as ce
from agents.core.tree import Question
from agents.default.trees.search import SPLIT_PRICE, best_tree

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
ENV = make("Mediator")
DATA = ce.collect(ENV, 4000, 0)


def exhaustive(scores, answers, depth, price):
    leaf = scores.sum(axis=0).max()
    if not depth:
        return leaf
    sides = (
        sum(exhaustive(scores[rows], answers[rows], depth - 1, price) for rows in (said, ~said)) for said in answers.T
    )
    return max(leaf, max(sides) - price)


@pytest.mark.parametrize(("depth", "seed"), list(itertools.product([1, 2, 3], range(3))))
def test_the_search_finds_the_best_tree(depth, seed):
    rng = np.random.default_rng(seed)
    inputs, scores = rng.integers(3, size=(150, 3)) * 1.0, rng.normal(size=(150, 3)) * [0, 1, 1]
    columns = [[Question((column,), cut, "", "") for cut in (0.5, 1.5)] for column in range(3)]
    answers = np.array([question(inputs) for column in columns for question in column]).T
    tree, price = (
        best_tree(scores, inputs, lambda cuts: columns, [0, 1, 2], depth),
        SPLIT_PRICE * scores.max(axis=1).sum(),
    )
    found = scores[np.arange(150), tree(inputs)].sum() - price * (len(tree.leaves()) - 1)
    assert found == pytest.approx(exhaustive(scores, answers, depth, price), abs=1e-3)


@pytest.mark.slow
def test_a_rule_that_no_single_question_hints_at_is_found_and_printed_in_the_users_words():
    frame = clinic(2500, skill=0.5)
    helps = (frame.age > 65) != (frame.ward == "north")
    frame["outcome"] = frame.lab / 2 + (frame.arm == "drug") * (2 * helps - 1)
    agent = agents.SuperAgent(depth=2).fit(read(frame))
    rule = agent.explain()["rule"]
    assert "ward is north" in rule and "take drug" in rule and "age > 6" in rule
    assert ((agent.predict(frame) == "drug") == helps).mean() > 0.95


@pytest.mark.slow
def test_a_rule_uses_the_advice_and_is_valued_beside_the_free_policy(tmp_path):
    agent = agents.SuperAgent(depth=2).fit(DATA)
    assert true_gain(agent, ENV) > 0.95 * true_gain(ce.optimal_policy(ENV), ENV)
    found = agents.diagnose(agent, DATA)
    assert found.comparisons["this policy"].value == pytest.approx(
        found.comparisons["unrestricted policy"].value, abs=0.03
    )
    assert "follow the advice" in str(found) or "the advice is" in str(found)
    found.to_html(tmp_path / "report.html")
    assert "Plot: The rule" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("confidence", [None, 0.95])
def test_a_rule_can_lower_any_advised_dose(confidence, tmp_path):
    # The expert gives the old one dose too many, whichever dose they need.
    rng = np.random.default_rng(0)
    needed, age, drawn = rng.integers(4, size=4000), rng.uniform(30, 90, 4000), rng.random(4000) < 0.6
    advice = needed + (age > 60)
    dose = np.where(drawn, rng.integers(5, size=4000), advice)
    outcome = rng.normal(-np.abs(dose - needed), 0.3)
    frame = pd.DataFrame({"age": age, "advice": 10 * advice, "dose": 10 * dose, "drawn": drawn, "outcome": outcome})
    roles = {"action": "dose", "reward": "outcome", "recommendation": "advice", "randomized": "drawn"}
    agent = agents.SuperAgent(depth=1, confidence=confidence).fit(ce.Dataset.from_table(frame, state=["age"], **roles))
    assert "go one below the advice" in agent.explain()["rule"]
    agent.save(tmp_path / "rule.policy")
    assert (agents.load(tmp_path / "rule.policy").predict(frame) == 10 * needed).mean() > 0.97


def test_gains_are_the_true_ones():
    data = ce.collect(make("ContinuousBandit", epsilon=0.5), 4000, 0)
    gains = agents.SuperAgent().fit(data).gains(data.to_frame().set_axis(range(4000, 0, -1)))
    assert (list(gains.columns), gains.index[0]) == ([0, 1], 4000)
    assert not gains.to_numpy()[np.arange(4000), data.action].any()
    hidden = ce.collect(make("ContinuousBandit", epsilon=0.5), 4000, 0, keep_hidden=True).u[:, 0]
    # Action 1 earns U more than action 0, so a calibrated gain regresses on the truth with a slope of 1.
    assert np.polyfit(gains[1] - gains[0], hidden, 1) == pytest.approx([1, 0], abs=0.12)


def test_costs_shift_the_gains_and_the_value():
    free, costly = (
        agents.SuperAgent().fit(DATA),
        agents.SuperAgent(override_cost=0.3, action_costs={"1": 0.2}).fit(DATA),
    )
    paid = 0.3 + 0.2 * (1 - 2 * DATA.action)
    other = np.arange(4000), 1 - DATA.action
    net = costly.gains(DATA).to_numpy()[other]
    assert net == pytest.approx(free.gains(DATA).to_numpy()[other] - paid)
    overridden = costly.predict(DATA) != DATA.action
    assert net[overridden].min() > 0 and overridden[net > 0.15].all()
    gross, charged = (agents.estimate_value(policy, DATA, refit=False, folds=2) for policy in (costly.act, costly))
    assert gross.versus_behavior.value - charged.versus_behavior.value == pytest.approx((paid * overridden).mean())
    with pytest.raises(ValueError, match="not one of the actions"):
        agents.SuperAgent(action_costs={"drug": 1}).fit(DATA)


@pytest.mark.parametrize(("name", "depth"), [("Mediator", None), ("Mediator", 2), ("Toy", None)])
def test_a_budget_holds_on_new_rows_and_is_used(name, depth):
    env = make(name, epsilon=0.9) if name == "Toy" else ENV
    agent, new = agents.SuperAgent(budget=0.1, depth=depth).fit(ce.collect(env, 4000, 0)), ce.collect(env, 50_000, 1)
    assert 0.07 < (agent.predict(new) != new.action).mean() <= 0.1
    free = agents.SuperAgent().fit(ce.collect(env, 4000, 0))
    assert true_gain(agent, env) / 0.1 > true_gain(free, env) / (free.predict(new) != new.action).mean()


def test_confidence_prunes_a_tree_that_is_not_established():
    data = ce.collect(make("ContinuousBandit", epsilon=0.97, proxy_noise=1.5), 1000, 0)
    assert agents.SuperAgent(depth=2, confidence=0.95).fit(data).explain()["rule"] == "always: follow the advice"
    assert true_gain(agents.SuperAgent(depth=2, confidence=0.95).fit(DATA), ENV) > 0.15


@pytest.mark.slow
def test_cross_validation_prefers_the_policy_that_reads_the_advice():
    search = GridSearchCV(agents.SuperAgent(), {"use_recommendation": [False, True]}, cv=2, error_score="raise").fit(
        DATA
    )
    assert search.best_params_ == {"use_recommendation": True}
    assert search.best_score_ == pytest.approx(ce.optimal_value(ENV), abs=0.1)
    with pytest.warns(ce.DataWarning, match="fitted on some of these episodes"):
        search.best_estimator_.score(DATA[:500])


def test_what_carries_over_to_several_steps():
    data = ce.collect(make("Investment", horizon=3), 600, 0)
    assert not agents.SuperAgent(action_costs={1: 100}).fit(data).predict(data).any()
    gains = agents.SuperAgent().fit(data).gains(data)
    assert gains.shape == (1800, 2) and not gains.to_numpy()[np.arange(1800), data.action].any()
    with pytest.raises(ValueError, match="sensitivity is for one decision"):
        agents.SuperAgent(sensitivity=2).fit(data)


@pytest.mark.slow
def test_an_override_is_charged_whichever_candidate_wins():
    data = ce.collect(make("Bandit", epsilon=0.9), 600, 1)
    free, costly = (agents.SuperAgent(override_cost=cost).fit(data) for cost in (0.0, 0.3))
    assert free.explain()["winner"] == costly.explain()["winner"] == "latent classes"
    other = np.arange(2) != data.action[:, None]
    np.testing.assert_allclose(costly.gains(data).to_numpy()[other], free.gains(data).to_numpy()[other] - 0.3)
