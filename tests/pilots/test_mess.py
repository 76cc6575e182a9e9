"""A pilot under a ward's ordinary mess. ``benchmarks/pilot_study.py`` measures the rates."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pilot_study
import pytest

import agents
import confounded_envs as ce
from agents.identification.trial.scrutiny import imbalances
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


@pytest.mark.slow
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


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda rows, is_policy: rows[~is_policy | (rows.days < 16)], "fewer cases than chance"),
        (lambda rows, is_policy: rows.assign(days=rows.days.mask(is_policy & (rows.u > 1), -99)), "declare it"),
    ],
    ids=["deleted rows", "a missing code"],
)
def test_a_spoiled_file_gives_no_decision(spoil, reason, agent):
    table = pilot_study.piloted(TIDY, 3000, 0, 0, seed=0)
    found = agents.read_pilot(agent, spoil(table, table.action != table.advice))
    assert found.decision == "go on" and reason in found.obstacles[0]


def test_a_pilot_says_nothing_of_another_policy(pilot):
    other = agents.SuperAgent(budget=0.1).fit(pilot_study.logged(pilot, TIDY, np.random.default_rng(0)))
    with pytest.raises(ValueError, match="another policy"):
        agents.read_pilot(other, pilot)


@pytest.mark.parametrize(("form", "now"), [("%d/%m/%Y", "10/04/2026"), ("%Y%m%d", "2026-04-10")])
def test_dates_are_read_as_they_were_written(form, now, agent, pilot):
    """Ten cases come in each day from 1 January, and 10 April is the hundredth day."""
    days = pd.Timestamp("2026-01-01") + pd.to_timedelta(pilot.id // 10, "D")
    options = {"date_format": form} if "/" in form else {}
    dated = pilot.assign(entered=days.dt.strftime(form))
    assert len(agents.read_pilot(agent, dated, entered="entered", takes=30, now=now, **options).gain) == 700


def final_report(superrl, agent, table, *flags):
    agent.save("policy")
    table.to_csv("pilot.csv", index=False)
    return json.loads(superrl("value", "policy", "pilot.csv", *flags, "--json").stdout)


@pytest.mark.slow
def test_a_guard_counts_the_dead_who_have_no_outcome(agent, superrl):
    table = pilot_study.piloted(TIDY, 1500, pilot_study.EFFECT, 0.2, seed=0)
    found = final_report(
        superrl, agent, table.assign(days=table.days.mask(table.died == 1)), "--guard", "died:lower:0.01"
    )
    (guard,) = found["guards"]
    assert guard["status"] == "harmed" and guard["low"] < 0.2 * table.drawn.mean() < guard["high"]
    assert "wrong propensity" not in found["warnings"]


@pytest.mark.slow
def test_a_guard_with_no_event_follows_the_rule_of_three(agent, pilot, superrl):
    (guard,) = final_report(superrl, agent, pilot.assign(died="No"), "--guard", "died:lower:0.001")["guards"]
    overridden = (pilot.action != pilot.advice).sum()
    assert guard["status"].startswith("not yet") and guard["high"] >= 0.95 * 3 / overridden * pilot.drawn.mean()


def test_with_outcomes_for_drawn_cases_only_a_report_has_the_gain_and_no_mean(agent, superrl):
    table = pilot_study.piloted(TIDY, 1500, pilot_study.EFFECT, 0.2, seed=0)
    outcomes = table.assign(status=np.where(table.died, "Dead", "Alive"))[["days", "status"]]
    sparse = table.assign(**outcomes[table.drawn])
    found = final_report(superrl, agent, sparse, "--guard", "status=Dead:lower:0.01", "--report", "r.html")
    gain, (guard,) = found["estimate"]["versus_behavior"], found["guards"]
    assert gain["low"] < (pilot_study.EFFECT * table.x2 * (table.proposed - table.advice)).mean() < gain["high"]
    assert guard["low"] < 0.2 * table.drawn.mean() < guard["high"]
    assert found["estimate"]["value"] is found["estimate"]["behavior"] is None
    assert not (found["comparisons"] or found["average_effects"])
    for page in (superrl("value", "policy", "pilot.csv").stdout, Path("r.html").read_text(encoding="utf-8")):
        assert not re.search(r"\b1[3-6]\.\d+ to 1[3-6]\.\d+", page)  # The mean stay is near 15.


def test_a_bare_randomized_marks_every_row_of_a_pilot_with_no_record(agent, pilot, superrl):
    drawn = pilot[pilot.drawn].drop(columns=["pilot_record", "drawn"]).assign(all=False)
    assert final_report(superrl, agent, drawn, "--randomized", "--running")["drawn"] == len(drawn)
    assert sum(arm["randomized"] for arm in final_report(superrl, agent, drawn, "--randomized")["arms"]) == len(drawn)
    assert "both a word" in superrl("value", "policy", "pilot.csv", "--randomized", "all", status=2).stderr


def test_costs_are_not_taken_off_another_outcome(superrl):
    rng = np.random.default_rng(0)
    agent = agents.SuperAgent(override_cost=0.5).fit(pilot_study.logged(pilot_study.patients(rng, 2000), TIDY, rng))
    table = pilot_study.patients(rng, 1000)
    table = table.join(agent.pilot(table, seed=0)).assign(days=1.0, alive=rng.random(1000) < 0.9)
    gain = final_report(superrl, agent, table, "--reward", "alive", "--maximize")["estimate"]["versus_behavior"]
    assert abs(gain["value"]) < 3 * gain["stderr"] < 0.5 * table.drawn.mean()


@pytest.mark.parametrize("is_pilot", [True, False], ids=["a pilot", "a trial with a mask"])
def test_arms_are_balanced_where_the_actions_on_offer_differ_by_case(is_pilot):
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    offered = np.where(x > 0, 3, 2)
    action = rng.integers(2, size=2000) * (offered - 1) if is_pilot else rng.integers(offered)
    roles = (
        {"propensity": np.full(2000, 0.5)}
        if is_pilot
        else {"propensity": 1 / offered, "allowed": np.arange(3) < offered[:, None]}
    )
    (found,) = imbalances(ce.Dataset(x, action, rng.normal(size=2000), recommendation=0 * action, **roles))
    assert found.p_value > 0.01
