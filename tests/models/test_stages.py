"""Trials in a few stages."""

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
