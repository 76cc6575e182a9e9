"""A pilot under a ward's ordinary mess. ``benchmarks/pilot_study.py`` measures the rates."""

import json

import numpy as np
import pandas as pd
import pilot_study
import pytest

import agents
import confounded_envs as ce
from agents.pilots.sequences import betting_bound

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
TIDY = frozenset()


@pytest.fixture(scope="module")
def agent():
    return pilot_study.policy()


@pytest.fixture(scope="module")
def pilot():
    return pilot_study.piloted(TIDY, 1500, pilot_study.EFFECT, 0, seed=0)


def test_a_reading_survives_what_happens_to_a_file(agent, pilot, tmp_path):
    expected = agents.read_pilot(agent, pilot).to_dict()
    assert expected["decision"] == "adopt"
    edited = pilot.assign(x2=0, drawn=True).rename(columns={"pilot_record": "notes"}).sort_values("days")
    pd.concat([edited, edited[:30]]).to_excel(tmp_path / "pilot.xlsx", index=False)
    with pytest.warns(ce.DataWarning, match="repeated in 30 rows"):
        found = agents.read_pilot(agent, tmp_path / "pilot.xlsx").to_dict()
    for name in ("decision", "cases", "drawn", "gain", "low", "high"):
        assert found[name] == pytest.approx(expected[name])


def test_a_record_that_was_changed_is_refused(agent, pilot):
    with pytest.raises(ValueError, match="has been changed"):
        agents.read_pilot(agent, pilot.assign(pilot_record=pilot.pilot_record.str.replace("_a_", "_p_")))


def test_draws_cannot_be_foreseen_and_like_cases_entered_singly_get_both_arms(agent, pilot):
    case = pilot[pilot.drawn][:1][["x1", "x2", "z", "advice"]]
    assert {agent.pilot(case).action.item() for _ in range(30)} == {0, 1}


def test_refusals_dilute_the_effect_of_the_draw_and_not_that_among_compliers(agent):
    table = pilot_study.piloted(frozenset({"refusals"}), 6000, pilot_study.EFFECT, 0, seed=0)
    found = agents.read_pilot(agent, table)
    complies = table.drawn & (table.u <= 0)
    saved = pilot_study.EFFECT * table.x2 * (table.proposed - table.advice)
    assert found.low[-1] < (saved * complies).mean() < found.high[-1] < saved.mean()
    assert found.among_compliers.low < saved[complies].mean() < found.among_compliers.high
    policy, advice = found.arms
    assert (policy.complied / policy.drawn, advice.complied) == (
        pytest.approx(complies.sum() / table.drawn.sum(), abs=0.05),
        advice.drawn,
    )


def test_only_cases_that_are_old_enough_count(agent, pilot):
    """The last case enters on day 149.9, so those up to day 119.9 are 30 days old."""
    found = agents.read_pilot(agent, pilot_study.as_known(pilot, len(pilot)), entered="entered", takes=29.95)
    assert len(found.gain) == 1200
    assert sum(arm.pending for arm in found.arms) == pilot.drawn[1200:].sum()


def test_outcomes_that_one_arm_lacks_give_no_decision(agent):
    table = pilot_study.piloted(TIDY, 3000, 0, 0, seed=0)
    found = agents.read_pilot(
        agent, table.assign(days=table.days.mask((table.action != table.advice) & (table.days > 17)))
    )
    assert found.decision == "go on" and found.gain[-1] > 0 and "missing" in found.reasons[0]


@pytest.mark.parametrize(
    ("deaths", "margin", "decision"), [(0, 0.08, "adopt"), (0, 0.001, "go on"), (0.4, 0.01, "stop")]
)
def test_a_guard_holds_back_or_stops_a_gain(deaths, margin, decision, agent, superrl):
    table = pilot_study.piloted(TIDY, 1500, pilot_study.EFFECT, deaths, seed=0)
    table.to_csv("pilot.csv", index=False)
    agent.save("policy")
    printed = superrl("value", "policy", "pilot.csv", "--running", "--guard", f"died:lower:{margin}").stdout
    found = agents.read_pilot(agent, table, guard=f"died:lower:{margin}")
    assert (found.decision, str(found)) == (decision, printed.strip())
    assert found.guards[0].change.low < deaths * table.drawn.mean() < found.guards[0].change.high


@pytest.mark.parametrize("mess", [("cautious", "skewed"), ("refusals", "varied")], ids=" and ".join)
def test_a_useless_policy_is_seldom_adopted(mess):
    assert sum(pilot_study.useless_is_adopted(frozenset(mess), seed) for seed in range(15)) <= 1


def test_the_betting_bound_keeps_its_level_on_a_rare_loss():
    """A score of mean 0 that is 0.05 nineteen times in twenty. Its first draws would convince a normal interval."""
    rng = np.random.default_rng(0)
    paths = np.where(rng.random((200, 150)) < 0.05, -0.95, 0.05)
    crossed = [(betting_bound(path, np.full(150, -0.95), 1.0, 0.95, np.zeros(1)) > 0).any() for path in paths]
    assert np.mean(crossed) <= 0.025


def trial_with_no_adviser(n=3000):
    """Mail raises the chance of a sale by 0.3 where x > 0, and that of leaving by 0.2 for everyone."""
    rng = np.random.default_rng(0)
    x, mailed = rng.normal(size=n), rng.integers(2, size=n)
    outcomes = {"sale": rng.random(n) < 0.2 + 0.3 * mailed * (x > 0), "left": rng.random(n) < 0.1 + 0.2 * mailed}
    return pd.DataFrame({"x": x, "arm": np.where(mailed, "mail", "none"), **outcomes})


def test_with_no_adviser_the_control_is_the_incumbent_and_a_harmed_guard_withdraws_the_verdict(superrl):
    trial_with_no_adviser().to_csv("trial.csv", index=False)
    roles = ["--state", "x", "--action", "arm", "--reward", "sale", "--randomized", "--control", "none"]
    fit = ["fit", "trial.csv", *roles, "--budget", 0.3, "--out", "policy", "--json"]
    found = json.loads(superrl(*fit).stdout)
    share = (agents.load("policy").predict("trial.csv") == "mail").mean()
    gain = found["estimate"]["versus_behavior"]
    assert found["verdict"] == "gain" and 0.2 < share <= 0.3 and gain["low"] < 0.3 * share < gain["high"]
    assert json.loads(superrl("plan", "policy", "trial.csv", "--json").stdout)["cases"] > 0

    found = json.loads(superrl(*fit, "--guard", "left:lower:0.01").stdout)
    assert found["verdict"] != "gain" and "harmed guard" in found["warnings"]
    assert found["guards"][0]["low"] < 0.2 * share < found["guards"][0]["high"]


def test_advice_that_is_only_the_draw_is_no_advice():
    table = trial_with_no_adviser().assign(advice=lambda rows: rows.arm)
    roles = {"state": "x", "action": "arm", "reward": "sale", "randomized": True, "control": "none"}
    with pytest.warns(ce.DataWarning, match="no adviser"):
        agent = agents.SuperAgent().fit(ce.Dataset.from_table(table, recommendation="advice", **roles))
    assert (agent.predict(table[table.x > 0.3]) == "mail").mean() > 0.95
