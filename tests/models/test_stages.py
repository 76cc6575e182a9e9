"""Trials in a few stages."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import agents
import confounded_envs as ce

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
ROLES = {"state": ["x", "score"], "action": "arm", "reward": "y", "randomized": True}


def trial(first_effect, n=3000):
    """Switching adds 0.5 for everyone. Therapy adds ``first_effect(x)``, which shows only in the final outcome."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((n, 3)), columns=["x", "score_1", "score_2"])
    table["arm_1"] = rng.choice(["pills", "therapy"], n)
    table["arm_2"] = rng.choice(["augment", "switch"], n)
    effects = (table.arm_1 == "therapy") * first_effect(table.x) + 0.5 * (table.arm_2 == "switch")
    return table.assign(y=table.score_2 + effects + rng.standard_normal(n))


@pytest.mark.parametrize(("effect", "least"), [(lambda x: x, 0.96), (lambda x: x**2 - 1, 0.9)])
def test_the_first_arm_is_tailored_to_an_outcome_that_comes_after_the_second(effect, least):
    table = trial(effect)
    chosen = agents.SuperAgent().fit(ce.Dataset.from_table(table, **ROLES)).predict(table)
    assert ((chosen[:, 0] == "therapy") == (effect(table.x) > 0)).mean() >= least
    assert (chosen[:, 1] == "switch").mean() > 0.99


def test_the_gain_is_over_the_best_fixed_regime():
    data = ce.Dataset.from_table(trial(lambda x: x + 0.5), **ROLES)
    agent = agents.SuperAgent().fit(data)
    assert agent.explain()["best_fixed_regime"] == ["therapy", "switch"]
    found = agents.estimate_value(agent, data)
    assert found.behavior.low < 1 < found.behavior.high
    assert 0 < found.versus_behavior.low < 0.198 < found.versus_behavior.high  # The mean of max(-x - 0.5, 0).


def test_with_nothing_to_tailor_everyone_gets_the_best_fixed_regime():
    table = trial(lambda x: 0.5, n=1000)
    data = ce.Dataset.from_table(table, **ROLES)
    agent = agents.SuperAgent().fit(data)
    found = agents.diagnose(agent, data)
    found.store_verdict()
    assert found.verdict == "no evidence of a gain"
    assert (agent.predict(table) == ["therapy", "switch"]).all()


def test_responders_who_were_not_drawn_again_keep_their_arm():
    rng = np.random.default_rng(0)
    n = 2000
    first = rng.integers(2, size=n)
    responds = rng.random(n) < 0.4
    second = np.where(responds, first, rng.integers(2, size=n))
    outcome = -first + 2 * second + rng.standard_normal(n)
    observation, action, reward = (np.column_stack([*pair]).ravel() for pair in
                                   ((0 * first, responds), (first, second), (0 * first, outcome)))  # fmt: skip
    data = ce.Dataset(observation, action, reward, lengths=np.full(n, 2), randomized=True)
    chosen = agents.SuperAgent().fit(data).predict(data)[1::2]
    assert (chosen == np.where(responds, first, 1)).all()
    untried = agents.estimate_value(lambda history: history.t, data)
    assert any("never drawn" in caveat for caveat in untried.caveats)


def test_an_advisers_knowledge_is_kept_where_it_helps():
    """The advice shows a hidden sign. Following it earns 1 at the first stage, and loses 1 at the second."""
    rng = np.random.default_rng(0)
    n = 1500
    advice, drawn = rng.integers(2, size=(2, n, 2))
    is_drawn = rng.random((n, 2)) < 0.5
    action = np.where(is_drawn, drawn, advice)
    reward = np.column_stack([np.zeros(n), (action == advice) @ [1, -1] + rng.standard_normal(n)])
    rows = {"recommendation": advice.ravel(), "randomized": is_drawn.ravel(), "lengths": np.full(n, 2)}
    data = ce.Dataset(rng.standard_normal(2 * n), action.ravel(), reward.ravel(), **rows)
    agent = agents.SuperAgent().fit(data)
    assert ((agent.predict(data).reshape(n, 2) == advice) == [True, False]).mean() > 0.99
    gain = agents.estimate_value(agent, data, common=False).versus_behavior
    assert gain.low < 1 < gain.high


def reported(table, state, **settings):
    data = ce.Dataset.from_table(table, **ROLES | {"state": state})
    agent = agents.SuperAgent(**settings).fit(data)
    found = agents.diagnose(agent, data)
    found.store_verdict()
    return agent, found, " ".join(found.to_dict()["answer"])


def test_with_nothing_to_tailor_the_headline_is_the_best_regime_against_the_control():
    _, found, answer = reported(trial(lambda x: 1, n=600), ["x", "score"])
    assert found.control == "pills, then augment"
    for regime, truth in {"therapy, then switch": 1.5, "therapy, then augment": 1, "pills, then switch": 0.5}.items():
        effect = found.average_effects[regime]
        assert effect.low < truth < effect.high
        assert effect.high - effect.low > 2 * 2.2 * effect.stderr  # Dunnett's bound for three is 2.35, and not 1.96.
    assert answer.startswith("Use the best fixed regime 'therapy, then switch', with no tailoring. Against 'pills")
    assert "0 to 0" not in answer


def smart(responders_arms, n=1200):
    """A raises the chance of a response. Switching beats augmenting, and tapering beats the responders' other arm."""
    rng = np.random.default_rng(0)
    first = rng.choice(["A", "B"], n)
    responds = rng.random(n) < np.where(first == "A", 0.6, 0.3)
    second = np.where(responds, rng.choice(responders_arms, n), rng.choice(["augment", "switch"], n))
    outcome = 3 * responds + np.isin(second, ["switch", "taper"]) + rng.standard_normal(n)
    return pd.DataFrame({"arm_1": first, "responds_1": 0, "responds_2": responds * 1, "arm_2": second, "y": outcome})


@pytest.mark.parametrize("arms", [["continue"], ["continue", "taper"]])
def test_a_regime_is_named_by_what_predict_gives_each_group(arms):
    table = smart(arms)
    agent, found, answer = reported(table, ["responds"])
    chosen = agent.predict(table)
    assert (chosen[:, 0] == "A").all()
    assert (chosen[:, 1] == np.where(table.responds_2, arms[-1], "switch")).all()
    assert all(arm in found.regimes.best for arm in ("switch", arms[-1])) and found.regimes.best in answer
    assert found.regimes.control == "A, then augment (or continue where that is not open)"
    effect = found.average_effects[found.regimes.best]
    assert effect.low < 0.4 + 0.6 * ("taper" in arms) < effect.high


def test_a_rule_that_predict_does_not_use_says_so():
    table = trial(lambda x: x, n=600)
    agent, found, _ = reported(table, ["x", "score"], depth=2)
    assert found.verdict == "gain" and "unproven" not in str(found)
    unproven = replace(found, verdict="no evidence of a gain")
    unproven.store_verdict()
    assert (agent.predict(table) != agent.predict(table, unproven=True)).any()
    assert "This rule is unproven, so predict follows the best fixed regime" in " ".join(str(unproven).split())


def controls_drawn_again(n=1500):
    """Three in ten controls do not respond, and are drawn again. The drug adds 3 for them."""
    rng = np.random.default_rng(0)
    first, coin = rng.integers(2, size=(2, n))
    fails = (first == 0) & (rng.random(n) < 0.3)
    table = pd.DataFrame({"arm_1": first, "arm_2": np.where(fails, coin, first), "fails_1": 0, "fails_2": fails * 1})
    table = table.assign(drawn_1=1, drawn_2=fails * 1, chance_1=0.5, chance_2=np.where(fails, 0.5, 1))
    return table.assign(x=rng.standard_normal(n), y=3 * fails * coin + rng.standard_normal(n))


@pytest.mark.parametrize("declared", [{"propensity": "chance"}, {"randomized": "drawn"}])
def test_a_second_draws_effect_counts_only_for_those_who_had_it(declared):
    def diagnosed(state):
        data = ce.Dataset.from_table(controls_drawn_again(), **ROLES | declared | {"state": state})
        return agents.diagnose(agents.SuperAgent().fit(data), data)

    found = diagnosed(["x", "fails"])
    effect = found.average_effects[found.regimes.best]
    assert found.regimes.verdict == "gain" and effect.low < 0.3 * 3 < effect.high
    blind = diagnosed(["x"])
    assert "who was drawn" in blind.warnings and blind.regimes.verdict != "gain"
