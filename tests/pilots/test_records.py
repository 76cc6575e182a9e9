"""A pilot's draws are never lost, belong to one fitted policy, and are read on an outcome whose direction is known."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pilot_study
import pytest
from helpers import ROOT
from sklearn.tree import DecisionTreeRegressor

import agents
import confounded_envs as ce
from confounded_envs.tables.write_file import SUFFIXES, write_table

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
TIDY = frozenset()
V4 = ROOT / "tests" / "saved" / "v4"
FLAGS = ["--state", "x1,x2", "--action", "advice", "--z", "z", "--w", "w", "--reward", "days", "--minimize"]


@pytest.fixture(scope="module")
def agent():
    return pilot_study.policy()


@pytest.fixture(scope="module")
def pilot():
    return pilot_study.piloted(TIDY, 600, pilot_study.EFFECT, 0.3, seed=0)


@pytest.fixture(scope="module")
def log():
    rng = np.random.default_rng(0)
    return pilot_study.logged(pilot_study.patients(rng, 800), TIDY, rng)


def write_workbook(table, path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"note": ["see the next sheet"]}).to_excel(book, sheet_name="notes")
        table.to_excel(book, sheet_name="draws")


SAVERS = {f"pilot{suffix}": lambda table, path: write_table(table, path) for suffix in SUFFIXES}
SAVERS |= {f"bare{x}": lambda table, path: write_table(table.drop(columns="pilot_record"), path) for x in SUFFIXES}
SAVERS |= {
    "second sheet.xlsx": write_workbook,
    "renamed.txt": lambda table, path: table[["pilot_record"]].to_csv(path, header=["notes"], encoding="utf-16"),
    "ragged.csv": lambda table, path: Path(path).write_text(table.to_csv() + '"' + "," * 50),
}


@pytest.mark.parametrize("name", SAVERS)
def test_no_command_writes_over_a_pilot(name, agent, pilot, superrl):
    SAVERS[name](pilot[:20], name)
    before = Path(name).read_bytes()
    for command in (
        ["predict", "policy", "new.csv", "--pilot", "--out"],
        ["predict", "policy", "new.csv", "--out"],
        ["collect", "ConfoundedToy-v0", "--out"],
        ["fit", "new.csv", *FLAGS, "--out"],
        ["fit", "new.csv", *FLAGS, "--out", "other", "--report"],
        ["value", "policy", "new.csv", "--report"],
        ["plan", "policy", "new.csv", "--report"],
    ):
        assert "holds a pilot's draws" in superrl(*command, name, status=2).stderr
    assert Path(name).read_bytes() == before


def test_other_outputs_are_replaced_but_no_input_and_no_policy(agent, pilot, superrl):
    agent.save("policy")
    agent.save("other")
    Path("parts").mkdir()
    pilot[["x1", "x2", "z", "advice"]].to_parquet("parts/0.parquet")
    pilot.to_csv("pilot.csv", index=False)
    for _ in range(2):
        superrl("predict", "policy", "parts", "--out", "actions.parquet")
        superrl("value", "policy", "pilot.csv", "--running", "--report", "r.html")
    assert "would replace" in superrl("predict", "policy", "parts", "--out", "parts/0.parquet", status=2).stderr
    assert "saved policy" in superrl("predict", "policy", "parts", "--out", "other", status=2).stderr


def test_a_pilot_with_no_record_is_not_drawn_again(agent, pilot, superrl):
    agent.save("policy")
    pilot.drop(columns="pilot_record").assign(policy_action=0).to_csv("old.csv", index=False)
    assert "no pilot's record" in superrl("predict", "policy", "old.csv", "--pilot", "--out", "a.csv", status=2).stderr


def test_a_refit_keeps_the_policy_that_drew_a_pilot(agent, pilot, superrl):
    agent.save("rule.policy")
    pilot.to_csv("pilot.csv", index=False)
    refit = superrl("fit", "pilot.csv", *FLAGS, "--agent", "NaiveFQI", "--out", "rule.policy", "--no-diagnostics")
    (kept,) = Path().glob("rule-*.policy")
    assert kept.name in refit.stderr
    assert "another policy" in superrl("value", "rule.policy", "pilot.csv", "--running", status=2).stderr
    superrl("value", kept, "pilot.csv", "--running")


def test_a_record_belongs_to_one_fit(log, pilot, tmp_path):
    drew = agents.SuperAgent(depth=2).fit(log)
    table = pilot[["x1", "x2", "z", "advice", "days"]]
    table = table.join(drew.pilot(table))
    judged = copy.copy(drew)
    judged.verdict_ = "loss"
    judged.save(tmp_path / "policy")
    for same in (agents.load(tmp_path / "policy"), pickle.loads(pickle.dumps(drew)), copy.copy(drew).fit(log)):
        assert agents.read_pilot(same, table).drawn == table.drawn.sum()
    for setting in ({"rule_columns": ["x1"]}, {"override_cost": 0.2}):
        other = agents.SuperAgent(depth=2, **setting).fit(log)
        with pytest.raises(ValueError, match="another policy"):
            agents.read_pilot(other, table)
        with pytest.raises(ValueError, match="another policy"):
            other.pilot(table)


@pytest.mark.slow
def test_fits_differ_even_where_only_compiled_code_holds_the_difference(log):
    first, second = (agents.NaiveFQI(DecisionTreeRegressor(splitter="random")).fit(log) for _ in range(2))
    assert first.identity_ != second.identity_


def test_an_earlier_record_is_checked_against_the_policys_actions(tmp_path):
    agents.load(V4 / "rule.policy").save(tmp_path / "again")
    drew, table = agents.load(tmp_path / "again"), pd.read_csv(V4 / "pilot.csv")
    corrected = table.assign(score=table.score.mask(table.index < 2, -table.score))
    for rows in (corrected, table[["outcome", "pilot_record"]]):
        assert agents.read_pilot(drew, rows).drawn == table.drawn.sum()
    roles = {"state": ["age", "ward"], "z": "score", "w": "lab", "action": "arm", "reward": "outcome"}
    other = agents.NaiveFQI().fit(ce.Dataset.from_table(table, minimize=True, **roles))
    other.identity_, other.schema_ = drew.identity_, drew.schema_  # Earlier policies of one log could share it.
    with pytest.raises(ValueError, match="would have proposed otherwise"):
        agents.read_pilot(other, table)


def test_a_pilot_with_no_record_is_checked_against_them_too(agent, log, pilot):
    table = pilot.drop(columns="pilot_record")
    roles = {"state": ["x1", "x2"], "z": "z", "action": "action", "recommendation": "advice", "reward": "days"}
    data = ce.Dataset.from_table(table, randomized="drawn", propensity="propensity", minimize=True, **roles)
    for source in (table, data):
        assert agents.read_pilot(agent, source).drawn == pilot.drawn.sum()
        with pytest.raises(ValueError, match="another policy"):
            agents.read_pilot(agents.FollowRecommendation().fit(log), source)


def test_records_beside_the_wrong_rows_give_no_decision(agent, pilot):
    found = agents.read_pilot(agent, pilot.assign(pilot_record=pilot.pilot_record.to_numpy()[::-1]))
    assert found.decision == "go on" and "sorted on its own" in found.obstacles[0]


@pytest.mark.parametrize("dropped", [[], ["days"]], ids=["beside its own", "alone"])
def test_another_outcome_needs_its_direction(dropped, agent, pilot, superrl):
    table = pilot.drop(columns=dropped)
    with pytest.raises(ValueError, match="which way is better for 'died'"):
        agents.read_pilot(agent, table, reward="died")
    found = agents.read_pilot(agent, table, reward="died", minimize=True)
    assert (found.decision, found.predicted) == ("stop", None)
    assert agents.read_pilot(agent, table, reward="died", good=0).decision == "stop"
    agent.save("policy")
    table.to_csv("pilot.csv", index=False)
    for command in (["value"], ["value", "--running"], ["plan"]):
        assert (
            "--minimize or --maximize" in superrl(*command, "policy", "pilot.csv", "--reward", "died", status=2).stderr
        )


def test_no_decision_turns_on_costs_whose_units_are_unknown(agent):
    """Each override saves about 1.2 days, and costs 10."""
    pilot = pilot_study.piloted(TIDY, 1500, pilot_study.EFFECT, 0, seed=0)
    costly = copy.copy(agent).set_params(override_cost=10)
    renamed = {"reward": "stay", "minimize": True}
    assert agents.read_pilot(costly, pilot).decision == "stop"
    assert agents.read_pilot(costly, pilot.assign(stay=pilot.days), **renamed).decision == "adopt"
    found = agents.read_pilot(costly, pilot.rename(columns={"days": "stay"}), **renamed)
    assert found.decision == "go on" and "turns on costs" in found.obstacles[0]


def test_a_cap_does_not_turn_a_missing_code_into_an_outcome(agent, pilot):
    coded = pilot.assign(days=pilot.days.mask((pilot.action != pilot.advice) & (pilot.u > 0), -999))
    found = agents.read_pilot(agent, coded, cap=(0, 30))
    assert found.decision == "go on" and "--missing 'days=-999'" in found.obstacles[0]


@pytest.mark.parametrize("seed", [None, 0], ids=["timed", "by the index"])
def test_rows_that_vanished_from_a_batch_count_as_lost(seed, agent, monkeypatch):
    """No effect, and the overridden failures are gone. They are too few for the arms alone to show it."""
    table = pilot_study.patients(np.random.default_rng(0), 1000)
    monkeypatch.setattr("agents.agent.drawing.keyed_uniforms", lambda keys, _: np.arange(1000) * 0.618034 % 1)
    table = table.join(agent.pilot(table, seed=seed, id="id")).assign(days=(table.id % 7 == 0) * 1)
    joined = table[(table.action == table.advice) | (table.days == 0)]
    found = agents.read_pilot(agent, joined)
    assert found.low[-1] + found.missing_doubt > 0 and not found.obstacles
    assert found.decision == "go on" and "of their rows" in found.reasons[0]


def test_an_honest_part_of_a_pilot_is_not_doubted(agent, pilot):
    for part in (pilot[pilot.drawn], pilot[:400], pilot[pilot.id % 2 == 0], pilot[pilot.drawn | (pilot.u > 0)]):
        assert agents.read_pilot(agent, part).missing_doubt == 0
    cases = pilot[["x1", "x2", "z", "advice", "days"]]
    grown = cases.join(agent.pilot(cases[::10]).pilot_record)
    assert agents.read_pilot(agent, cases.join(agent.pilot(grown))).missing_doubt == 0


@pytest.mark.parametrize("dropped", [[], ["id", "u", "w", "entered"]], ids=["with an id", "with none"])
def test_copied_rows_of_a_pilot_with_no_record_count_once(dropped, agent, pilot):
    table = pilot.drop(columns=["pilot_record", *dropped]).round()
    table = table.assign(**pilot[["x1", "x2", "z", "propensity"]])
    for copies in (table, table[:300]):
        with pytest.warns(ce.DataWarning, match=f"repeated in {len(copies)} rows"):
            found = agents.read_pilot(agent, pd.concat([table, copies]))
        assert found.to_dict() == agents.read_pilot(agent, table).to_dict()


def test_like_cases_of_a_pilot_with_no_record_all_count(agent, pilot):
    cases = pilot[["x1", "x2", "z", "advice"]].round()
    table = cases.join(agent.pilot(cases.assign(id=pilot.id), seed=0, id="id")).assign(days=pilot.died)
    assert table.drop(columns="pilot_record").duplicated().sum() > 100
    assert len(agents.read_pilot(agent, table.drop(columns="pilot_record")).gain) == len(table)


def test_a_cap_that_runs_backwards_is_refused_in_plain_numbers(agent, pilot):
    with pytest.raises(ValueError, match=r"not from 5 to 1$"):
        agents.read_pilot(agent, pilot, cap=(5, 1))
