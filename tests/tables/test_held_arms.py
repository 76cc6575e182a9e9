"""Trials whose arm is drawn once, and held through the visits."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import agents
import confounded_envs as ce
from agents.cli import main
from agents.core.incumbent import as_read

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
ROLES = {"state": "marker", "action": "arm", "reward": "score", "episode": "id", "time": "visit", "randomized": True}


def visits(slope=0.0, n=600):
    """At each of four visits, the drug adds 0.5, and the slope times the first marker."""
    rng = np.random.default_rng(0)
    drug = rng.integers(2, size=(n, 1))
    marker = rng.standard_normal((n, 4))
    score = rng.standard_normal((n, 1)) + drug * (0.5 + slope * marker[:, :1]) + rng.standard_normal((n, 4))
    patient, visit = np.divmod(np.arange(4 * n), 4)
    arm = np.array(["placebo", "drug"])[drug[patient, 0]]
    return pd.DataFrame({"id": patient, "visit": visit, "marker": marker.ravel(), "arm": arm, "score": score.ravel()})


def test_the_gain_is_the_arms_effect_on_the_total():
    with pytest.warns(ce.DataWarning, match="drawn once"):
        data = ce.Dataset.from_table(visits(), **ROLES)
    assert "one decision" in data.notes[-1]
    agent = agents.SuperAgent().fit(data)
    gain = agents.estimate_value(agent, data).versus_behavior
    assert 0 < gain.low < 4 * 0.5 < gain.high


def test_each_patient_gets_one_arm_by_the_first_visit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = visits(slope=1).sample(frac=1, random_state=0)
    table.to_csv("trial.csv", index=False)
    table.drop(columns=["arm", "score"]).to_csv("new.csv", index=False)
    flags = [word for role, name in ROLES.items() if name is not True for word in (f"--{role}", name)]
    for command in (
        ["fit", "trial.csv", *flags, "--randomized", "--out", "p"],
        ["predict", "p", "new.csv", "--out", "o.csv"],
    ):
        result = CliRunner().invoke(main, command)
        assert result.exit_code == 0, result.output
    out = pd.read_csv("o.csv")
    assert (out.groupby("id").policy_action.nunique() == 1).all()
    first = out[out.visit == 0]
    assert ((first.policy_action == "drug") == (first.marker > -0.5)).mean() > 0.9

    agent = agents.load("p")
    assert (agent.predict(first[["marker"]]) == first.policy_action).all()
    data = ce.Dataset.from_table(table, like=agent.schema_)
    assert (agent.act(data.history(3)) == agent.act(data.history(0))).all()
    assert (agent.predict(data) == out.policy_action.to_numpy()[data.table_rows]).all()
    with pytest.raises(ValueError, match="first row"):
        agent.pilot(table)


def test_a_policy_that_changes_arms_is_not_valued():
    with pytest.raises(ValueError, match="changes arms"):
        agents.estimate_value(lambda history: history.t % 2, ce.Dataset.from_table(visits(), **ROLES))


def test_a_few_crossovers_count_with_their_draw_but_fresh_draws_stay_steps():
    table = visits()
    crossed = table.assign(arm=table.arm.mask((table.id < 40) & (table.visit > 1), "drug"))
    assert as_read(ce.Dataset.from_table(crossed, **ROLES)).horizon == 1
    for share in (0.5, 0.03):
        arm = np.where(np.random.default_rng(0).random(len(table)) < share, "drug", "placebo")
        assert as_read(ce.Dataset.from_table(table.assign(arm=arm), **ROLES)).horizon == 4


def test_those_who_drop_out_after_a_poor_visit_are_completed():
    table = visits(n=4000)
    leaves = table.id.isin(table.id[(table.visit == 0) & (table.score < 0) & (table.id % 2 == 0)])
    data = ce.Dataset.from_table(table.assign(left=leaves * 1)[~leaves | (table.visit < 2)], **ROLES, dropout="left")
    assert as_read(data).reward.mean() == pytest.approx(4 * table.score.mean(), abs=0.1)


def test_a_missed_outcome_costs_no_patient():
    table = visits()
    missed = table.assign(score=table.score.mask(np.random.default_rng(1).random(len(table)) < 0.1))
    data = as_read(ce.Dataset.from_table(missed, **ROLES))
    by_patient = missed.groupby("id").score.mean().to_numpy()
    assert len(data) == len(by_patient)
    for arm in (data.action == 0, data.action == 1):
        assert data.reward[arm].mean() == pytest.approx(4 * by_patient[arm].mean(), abs=0.02)


@pytest.mark.parametrize("absent", [(1, 2), (0, 1, 2, 3), (3,)])
def test_a_visit_with_no_row_is_read_as_a_blank_one(absent):
    table = visits().eval("score = score + 100")
    is_absent = table.visit.isin(absent) & (np.random.default_rng(1).random(len(table)) < 0.15)
    blank = as_read(ce.Dataset.from_table(table.assign(score=table.score.mask(is_absent)), **ROLES))
    short = as_read(ce.Dataset.from_table(table[~is_absent], **ROLES))
    assert short.reward == pytest.approx(blank.reward)
    assert "had no row" in " ".join(short.notes)


def test_absent_visits_are_filled_in_on_any_days_and_beside_dropouts():
    table = visits().eval("score = score + 100")
    rng = np.random.default_rng(1)
    table = table[(table.visit == 0) | (rng.random(len(table)) > 0.15)]
    days = table.assign(visit=30 * table.visit + rng.integers(10, size=len(table)))
    dropouts = table.assign(left=(table.id % 9 == 0) * 1).query("left == 0 or visit < 3")
    for data in (ce.Dataset.from_table(days, **ROLES), ce.Dataset.from_table(dropouts, **ROLES, dropout="left")):
        assert np.abs(as_read(data).reward - 401).max() < 25


def test_visits_after_an_episode_truly_ended_are_not_filled_in():
    table = visits().query("visit <= id % 4")
    finished = as_read(ce.Dataset.from_table(table, **ROLES, dropout=False))
    assert finished.reward == pytest.approx(table.groupby("id").score.sum())
    events = table.assign(score=((table.visit == table.id % 4) & (table.visit < 3)) * 1)
    assert as_read(ce.Dataset.from_table(events, **ROLES)).reward.mean() == 0.75


def test_arms_that_miss_unequally_get_no_verdict():
    table = visits().query("not (arm == 'drug' and visit == 1 and id % 5 == 0)")
    data = ce.Dataset.from_table(table, **ROLES, dropout=False)
    assert "missing outcomes" in agents.diagnose(agents.SuperAgent().fit(data), data).warnings


def switched(table, who):
    """Those patients take the other arm from the third visit on."""
    other = table.arm.map({"drug": "placebo", "placebo": "drug"})
    return table.assign(arm=table.arm.mask(table.id.isin(table.id[who]) & (table.visit > 1), other))


def horizon(table, **roles):
    return as_read(ce.Dataset.from_table(table, **ROLES | roles)).horizon


def test_controls_who_cross_over_after_poor_visits_count_with_their_draw():
    table = visits()
    crossed = switched(table, (table.arm == "placebo") & (table.visit == 1) & (table.score < 0))
    data = as_read(ce.Dataset.from_table(crossed, **ROLES))
    assert (np.array(data.schema.labels)[data.action] == table.arm[::4]).all()
    assert "intention to treat" in data.notes[-1]


def test_many_switches_both_ways_with_no_recorded_cause_are_refused():
    table = visits()
    with pytest.raises(ValueError, match="drawn again or crossed over"):
        horizon(switched(table, table.id % 10 < 3))


def test_a_small_pool_that_is_drawn_again_makes_a_stage():
    table = visits(n=1000)
    assert horizon(switched(table, (table.visit == 2) & (table.marker < -1.2) & (table.id % 2 == 0))) == 4


@pytest.mark.parametrize("who", ["arm == 'placebo' and marker < 0", "score < -1.5"])
def test_switches_that_could_be_either_are_refused_until_declared(who):
    table = visits(n=1000)
    pool = table.eval(who) & (table.visit == (2 if "marker" in who else 1))
    changed = switched(table, pool & (table.id % 2 == 0))
    with pytest.raises(ValueError, match="drawn again or crossed over"):
        horizon(changed)
    assert horizon(changed.assign(drawn=(table.visit == 0) * 1), randomized="drawn") == 1
    is_drawn = (table.visit == 0) | (table.id.isin(table.id[pool]) & (table.visit == 2))
    assert horizon(changed.assign(chance=np.where(is_drawn, 0.5, 1)), propensity="chance") == 4
    assert horizon(changed.assign(drawn=is_drawn * 1), randomized="drawn") == 4
