"""A doubt that the estimate is biased withdraws a gain, and a loss is not lost."""

import numpy as np
import pandas as pd
import pytest
from helpers import clinic, read

import agents
import confounded_envs as ce
from agents.evaluation.appraisal import appraise
from agents.evaluation.options import Options
from agents.evaluation.verdict import verdict_of

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
NO_EVIDENCE = "no evidence of a gain"


def trial(effect, rows=600, seed=0):
    """The expert always advises 0, and the drawn action 1 adds ``effect``."""
    rng = np.random.default_rng(seed)
    state, noise = rng.normal(size=(2, rows))
    action = rng.integers(2, size=rows)
    outcomes = {"y": effect * action + noise, "harm": action + noise / 3}
    return pd.DataFrame({"x": state, "advice": 0, "a": action, **outcomes})


def as_trial(table, **roles):
    usual = {"state": "x", "action": "a", "recommendation": "advice", "reward": "y", "randomized": True}
    return ce.Dataset.from_table(table, **usual | roles)


@pytest.fixture(scope="module")
def treats():
    return agents.SuperAgent().fit(as_trial(trial(1)))


@pytest.mark.parametrize(("effect", "verdict"), [(1, NO_EVIDENCE), (-1, "loss")])
def test_a_harmed_guard_withdraws_a_gain_and_leaves_a_loss(treats, effect, verdict):
    found = agents.diagnose(treats, as_trial(trial(effect, seed=1), guard="harm:lower:0.1"))
    assert found.verdict == verdict
    assert found.to_dict()["answer"][0].startswith("Do not use")


def test_a_loss_is_said_where_a_trial_had_no_adviser():
    agent = agents.SuperAgent().fit(as_trial(trial(1), recommendation=None))
    found = agents.diagnose(agent, as_trial(trial(-1, seed=1), recommendation=None))
    assert found.verdict == "loss"
    assert found.to_dict()["answer"][0].startswith("Evidence of a loss")


def test_a_value_on_the_rows_that_chose_the_policy_is_not_trusted(treats):
    assert "not refitted" in agents.estimate_value(treats, as_trial(trial(1)), refit=False).caveats[0]
    assert agents.estimate_value(treats, as_trial(trial(1, seed=1)), refit=False).trusted


def test_another_outcome_of_the_same_cases_gives_no_verdict(treats):
    found = agents.diagnose(treats, as_trial(trial(1).eval("twin = 2 * y"), reward="twin"))
    assert found.estimate.versus_behavior.low > 0
    assert (found.verdict, next(iter(found.warnings))) == (NO_EVIDENCE, "in sample")


@pytest.mark.parametrize(("scale", "verdict"), [(10, "gain"), (0.1, NO_EVIDENCE)])
def test_costs_in_other_units_decide_no_verdict(scale, verdict):
    """Overrides gain ``scale`` in the other outcome. Less their cost of 0.3, a gain of 0.1 would pass for a loss."""
    agent = agents.SuperAgent(override_cost=0.3).fit(as_trial(trial(1)))
    found = agents.diagnose(agent, as_trial(trial(1, seed=1).eval(f"other = {scale} * y"), reward="other"))
    assert (found.verdict, next(iter(found.warnings))) == (verdict, "units of the costs")


def test_a_healthier_trial_beside_a_log_makes_no_gain():
    """No action does anything, and the trial's cases are better off by 1."""
    table = trial(0, rows=1600).assign(drawn=np.arange(1600) < 800)
    table = table.assign(y=table.y + table.drawn, advice=table.a.where(~table.drawn))
    found = agents.diagnose(agents.SuperAgent().fit(data := as_trial(table, randomized="drawn")), data)
    assert found.estimate.versus_behavior.low > 0
    assert (found.verdict, next(iter(found.warnings))) == (NO_EVIDENCE, "unlike populations")


def test_arms_that_the_stated_chances_cannot_explain_reach_the_estimate():
    table = trial(0).assign(p=0.5)
    estimate = agents.estimate_value(lambda history: 1, as_trial(table.assign(x=table.x + table.a), propensity="p"))
    assert "not drawn as stated" in " ".join(estimate.caveats)


def test_a_copied_proxy_keeps_the_advice_and_gives_no_verdict():
    table = clinic(400).assign(score=lambda rows: 32 + 1.8 * rows.lab)
    with pytest.warns(ce.DataWarning, match="'score' in Z is a copy of 'lab'"):
        agent = agents.SuperAgent().fit(read(table))
    assert (agent.predict(table) == table.arm).all()
    found = agents.diagnose(agent, read(table))
    assert (found.verdict, next(iter(found.warnings))) == (NO_EVIDENCE, "copied proxy")
    assert "independent errors" in str(found)


def test_proxies_that_are_missing_together_are_no_copies():
    table = clinic(1000)
    table["score"], table["lab"] = (pd.qcut(table[name], 4, labels=list("abcd")) for name in ("score", "lab"))
    table.loc[:99, ["score", "lab"]] = None
    assert "copy" not in " ".join(agents.estimate_value(lambda history: 1, read(table), folds=2).caveats)


def test_a_gain_that_another_way_denies_is_withdrawn():
    """The action does nothing to the reward. It adds to W, which fools the proxies, and not the mediator."""
    rng = np.random.default_rng(0)
    u, x, z_noise, w_noise, a_noise, m_noise, noise = rng.normal(size=(7, 3000))
    action = (u + 2 * a_noise > 0) * 1
    table = pd.DataFrame({"x": x, "z": u + z_noise, "w": u + w_noise / 2, "a": action, "m": action + m_noise})
    roles = {"state": "x", "action": "a", "reward": "y", "z": "z", "w": "w", "mediator": "m"}
    data = ce.Dataset.from_table(table.assign(w=table.w + action, y=u + noise / 2), **roles)
    found = agents.diagnose(agents.SuperAgent().fit(data), data)
    assert found.estimate.versus_behavior.low > 0
    assert (found.verdict, next(iter(found.warnings))) == (NO_EVIDENCE, "ways disagree")


@pytest.mark.parametrize(("retained", "verdict"), [(0, "gain"), (0.9, NO_EVIDENCE)])
def test_a_persistent_confounder_withdraws_the_verdict_of_a_method_that_takes_it_to_be_fresh(retained, verdict):
    """Action 1 adds 1 at each of three steps, and the expert takes it half of the time."""
    u, x, z_noise, w_noise, a_noise, noise = np.random.default_rng(0).normal(size=(6, 1000, 3))
    for t in (1, 2):
        u[:, t] = retained * u[:, t - 1] + np.sqrt(1 - retained**2) * u[:, t]
    action = (u + 2 * a_noise > 0) * 1
    proxies = {"z": (u + z_noise).ravel(), "w": (u + w_noise / 2).ravel()}
    data = ce.Dataset(x.ravel(), action.ravel(), (action + u + noise / 2).ravel(), lengths=[3] * 1000, **proxies)
    found = appraise({"policy": lambda history: 1}, data, Options(method="doubly_robust"))
    gain = found.estimate.versus_behavior
    assert gain.low > 0
    assert verdict_of(gain, found.doubts) == verdict
    assert [doubt.name for doubt in found.doubts] == ["persistent confounder"] * (retained > 0)


def test_a_bug_in_a_valuation_is_not_reported_as_a_fact_about_the_log():
    class Broken(agents.SuperAgent):
        def fit(self, data):
            if len(data) < 600:
                raise ValueError("shapes do not match")
            return super().fit(data)

    data = as_trial(trial(1))
    with pytest.raises(ValueError, match="shapes do not match"):
        agents.diagnose(Broken().fit(data), data)


@pytest.mark.parametrize("wild", [1, 3])
def test_wild_values_of_a_guard_do_not_hide_its_harm(treats, wild):
    table = trial(1, seed=1)
    table.loc[table.index[table.a == 0][:wild], "harm"] = 5000.3
    found = agents.diagnose(treats, as_trial(table, guard="harm:lower:0.1"))
    assert found.estimate.versus_behavior.low > 0
    assert found.verdict == NO_EVIDENCE and "unsettled guard" in found.warnings


@pytest.mark.parametrize(("events", "verdict"), [(6, NO_EVIDENCE), (200, "gain")])
def test_an_unsettled_guard_leaves_a_gain_only_if_its_interval_can_be_trusted(treats, events, verdict):
    table = trial(1, seed=1)
    table["harm"] = (table.groupby("a").cumcount() < events / 2) * 1
    found = agents.diagnose(treats, as_trial(table, guard="harm:lower:0.001"))
    assert found.verdict == verdict and "the margin is a rise of 0.001" in found.warnings["unsettled guard"]


@pytest.mark.slow
@pytest.mark.parametrize("is_trial", [False, True])
def test_a_stray_action_leaves_the_gain_of_the_others(is_trial):
    rng = np.random.default_rng(0)
    u, x, z, w, noise = rng.normal(size=(5, 800))
    treated = rng.normal(size=800) < u * (not is_trial)
    table = pd.DataFrame({"x": x, "z": u + 0.6 * z, "w": u + 0.6 * w, "y": treated * (u + 2 * x) - u + noise})
    table["a"] = np.where(treated, "drug", "watch")
    table.loc[np.flatnonzero(treated)[:8], "a"] = "D"
    roles = {"randomized": True, "control": "watch"} if is_trial else {"z": "z", "w": "w"}
    data = ce.Dataset.from_table(table, state="x", action="a", reward="y", **roles)
    with pytest.warns(ce.DataWarning, match="'D' was tried in only 8 rows") as caught:
        agent = agents.SuperAgent().fit(data)
    assert not any("weak" in str(each.message) for each in caught)
    assert agents.diagnose(agent, data).verdict == "gain"
