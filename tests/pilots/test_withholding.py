"""A policy's own action is not handed out against its verdict, or in a case unlike any in its log."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT

import agents
import confounded_envs as ce

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
ROLES = {"state": ["age", "ward", "cost", "site"], "action": "given", "reward": "score", "randomized": True}
FLAGS = ["--state", "age,ward", "--action", "given", "--reward", "score", "--randomized", "--recommendation", "advice"]
UNPROVEN = "no evidence of a gain"


def trial(n, seed=0):
    """The drug raises everyone's score by 2, and their chance of dying by 0.3. It is never advised."""
    rng = np.random.default_rng(seed)
    drug = rng.random(n) < 0.5
    inputs = {"age": rng.integers(40, 96, n), "ward": rng.choice(["east", "west"], n), "site": 7}
    outcomes = {"score": 2 * drug + rng.normal(size=n), "died": (rng.random(n) < 0.05 + 0.3 * drug) * 1}
    actions = {"advice": "watch", "given": np.where(drug, "drug", "watch")}
    return pd.DataFrame(inputs | outcomes | actions | {"cost": rng.lognormal(0, 2, n)})


@pytest.fixture(scope="module")
def data():
    return ce.Dataset.from_table(trial(600), recommendation="advice", **ROLES)


@pytest.fixture(scope="module")
def agent(data):
    return agents.SuperAgent().fit(data)


def with_verdict(agent, verdict):
    judged = copy.copy(agent)
    judged.verdict_ = verdict
    return judged


@pytest.mark.slow
def test_fit_stores_its_verdict_and_predict_obeys_it(superrl):
    trial(600).to_csv("log.csv", index=False)
    superrl("fit", "log.csv", *FLAGS, "--guard", "died:lower:0.01", "--out", "policy", "--json")
    assert agents.load("policy").verdict_ == "harmed guard"
    for flags in ([], ["--unproven"], ["--pilot"], ["--gains"]):
        assert "harmed guard" in superrl("predict", "policy", "log.csv", "--out", "a.csv", *flags, status=2).stderr
    assert json.loads(superrl("value", "policy", "log.csv", "--json").stdout)["override_share"] == 1
    superrl("fit", "log.csv", *FLAGS, "--out", "policy", "--report", "r.html")
    assert agents.load("policy").verdict_ == "gain"
    superrl("fit", "log.csv", *FLAGS, "--out", "policy", "--no-diagnostics")
    assert agents.load("policy").verdict_ is None


def test_a_fit_that_is_interrupted_leaves_no_policy_without_a_verdict(superrl, monkeypatch, tmp_path):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(agents, "diagnose", interrupt)
    trial(200).to_csv("log.csv", index=False)
    superrl("fit", "log.csv", *FLAGS, "--agent", "SuperAgent", "--out", "policy", status=130)
    assert not (tmp_path / "policy").exists()


@pytest.mark.parametrize("verdict", ["loss", "harmed guard"])
def test_a_rejected_policy_is_refused_until_it_is_fitted_again(verdict, agent, data):
    rejected, table = with_verdict(agent, verdict), trial(20)
    for use in (rejected.predict, rejected.pilot, rejected.gains, lambda rows: rejected.predict(rows, unproven=True)):
        with pytest.raises(ValueError, match=verdict):
            use(table)
    assert np.array_equal(rejected.act(data.history(0)), agent.act(data.history(0)))
    assert agents.diagnose(rejected, data).override_share == 1
    assert (rejected.fit(data).predict(table) == "drug").all()


def test_an_unproven_policy_overrides_only_in_a_pilot_or_when_told_to(agent, data, superrl):
    unproven, table = with_verdict(agent, UNPROVEN), trial(40)
    with pytest.warns(ce.DataWarning, match="advice is kept in the 40 rows"):
        assert (unproven.predict(table) == "watch").all()
    assert (unproven.predict(data) == "watch").all()
    assert agents.plan_pilot(unproven, data, gain=1) == agents.plan_pilot(agent, data, gain=1)
    unproven.save("policy")
    table.to_csv("new.csv", index=False)
    for flags, action in (([], "watch"), (["--gains"], "watch"), (["--unproven"], "drug"), (["--pilot"], "drug")):
        superrl("predict", "policy", "new.csv", "--out", "a.csv", *flags)
        assert (pd.read_csv("a.csv").policy_action == action).all()
    assert pd.read_csv("a.csv").drawn.all()


def test_a_policy_that_does_not_read_the_advice_keeps_it_if_there_is_any(data):
    blind, table = agents.SuperAgent(use_recommendation=False).fit(data), trial(2).assign(age=[60, 600])
    assert blind.predict(table).tolist() == ["drug", "watch"]
    assert (with_verdict(blind, UNPROVEN).predict(table) == "watch").all()
    with pytest.raises(ValueError, match="row 1 is unlike any in the log"):
        blind.predict(table.drop(columns="advice"))
    with pytest.raises(ValueError, match=r"no advice.*--unproven"):
        with_verdict(blind, UNPROVEN).predict(trial(2).drop(columns="advice"))


@pytest.mark.parametrize(
    ("column", "value"), [("ward", "north"), ("age", 720), ("age", 5), ("site", 8), ("cost", 1e7)], ids=str
)
def test_an_unlike_case_keeps_the_advice_alone_and_in_a_batch(column, value, agent):
    table = trial(30, seed=1)
    table.loc[3, column] = value
    is_usual = table.index != 3
    with pytest.warns(ce.DataWarning, match=column):
        assert np.array_equal(agent.predict(table), np.where(is_usual, "drug", "watch"))
    assert agent.predict(table[3:4]).tolist() == ["watch"]
    assert np.array_equal(agent.gains(table)["drug"].notna(), is_usual)
    drawn = agent.pilot(table)
    assert np.array_equal(drawn.drawn, is_usual) and drawn.action[3] == "watch"


def test_ordinary_tails_and_a_skewed_column_are_overridden(agent):
    """One new cost in 601 passes the log's highest, and an age of 100 is past its oldest."""
    assert (agent.predict(trial(6000, seed=1).assign(site=np.float32(7.0000005))) == "watch").sum() <= 6
    assert (agent.predict(trial(5, seed=1).assign(age=100)) == "drug").all()


def test_a_rollout_meets_the_same_policy_as_predict(agent):
    far = ce.Dataset.from_table(trial(4).assign(age=[50, 500, 60, -500]), like=agent.schema_)
    assert np.array(agent.schema_.labels)[agent.act(far.history(0))].tolist() == ["drug", "watch"] * 2


def test_an_episode_keeps_the_advice_from_its_first_far_step():
    x = np.random.default_rng(0).normal(size=90)
    always = agents.BehaviorCloning().fit(ce.Dataset(x, np.ones(90, dtype=int), x, lengths=[3] * 30, n_actions=2))
    new = ce.Dataset([0, 99, 0, 0, 0, 0], [0] * 6, [0] * 6, lengths=[3, 3], n_actions=2)
    assert always.predict(new).tolist() == [1, 0, 0, 1, 1, 1]


def test_an_earlier_releases_policy_keeps_the_advice_too():
    folder = ROOT / "tests" / "saved" / "v4"
    table = pd.read_csv(folder / "pilot.csv").assign(age=lambda rows: rows.age * 365)
    assert (agents.load(folder / "rule.policy").predict(table) == table.arm).all()


@pytest.mark.slow
def test_a_pilots_report_counts_no_gain_for_cases_that_keep_the_advice(agent, superrl):
    table = trial(1200, seed=1).assign(ward=["east", "north"] * 600)
    table = table.join(agent.pilot(table, seed=0))
    noise = np.random.default_rng(0).normal(size=1200)
    table.assign(score=2 * (table.action == "drug") + noise).to_csv("pilot.csv", index=False)
    agent.save("policy")
    gain = json.loads(superrl("value", "policy", "pilot.csv", "--json").stdout)["estimate"]["versus_behavior"]
    assert gain["value"] == pytest.approx(1, abs=0.2)


def test_diagnose_stores_only_a_rejection_on_the_agents_own_log(agent, data, tmp_path):
    judged = copy.copy(agent)
    elsewhere, own = (
        ce.Dataset.from_table(trial(600, seed), recommendation="advice", guard="died:lower:0.01", **ROLES)
        for seed in (1, 0)
    )
    gain, harm = agents.diagnose(judged, data), agents.diagnose(judged, elsewhere)
    assert (gain.verdict, harm.guards[0].status, judged.verdict_) == ("gain", "harmed", None)
    gain.store_verdict()
    assert (judged.verdict_, judged.predicted_gain_) == ("gain", gain.estimate.versus_behavior.value)
    agents.diagnose(judged, own)
    judged.save(tmp_path / "policy")
    with pytest.raises(ValueError, match="harmed guard"):
        agents.load(tmp_path / "policy").predict(trial(20))
    with pytest.raises(ValueError, match="harmed guard"):
        agents.plan_pilot(judged, data, gain=1)


def test_a_guard_that_would_never_be_checked_is_refused(superrl):
    trial(100).to_csv("log.csv", index=False)
    flags = [*FLAGS, "--guard", "died:lower:0.01", "--no-diagnostics", "--out", "policy"]
    assert "leave out --no-diagnostics" in superrl("fit", "log.csv", *flags, status=2).stderr
