"""From a policy to a pilot: value, plan, draw and read."""

import json

import numpy as np
import pandas as pd
import pytest
from flawed_tables import proxies
from scipy import stats

import agents
import confounded_envs as ce

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
ROLES = ["--state", "x1,x2", "--action", "a", "--reward", "y", "--z", "z", "--w", "w"]


def cases(n, seed, size=0.8):
    return proxies(np.random.default_rng(seed), n, size)[0].assign(
        id=np.arange(n), side=lambda x: np.where(x.x2 > 0, "high", "low")
    )


@pytest.fixture(scope="module")
def fitted():
    data = ce.Dataset.from_table(cases(2000, 0), state=["x1", "x2"], action="a", reward="y", z="z", w="w")
    return agents.SuperAgent().fit(data), data


def piloted(agent, n, size):
    table = cases(n, 1, size)
    table = table.join(agent.pilot(table, seed=0, id="id"))
    return table.assign(y=table.base + table.action * table.effect)


def test_draws_are_made_only_where_the_policy_differs(fitted):
    agent, table = fitted[0], cases(3000, 1)
    drawn, differs = agent.pilot(table, share=0.3, seed=0), agent.predict(table) != table.a
    changed = drawn.action != table.a
    assert np.array_equal(drawn.drawn, differs) and not changed[~differs].any()
    assert changed[differs].mean() == pytest.approx(0.3, abs=0.04)
    assert np.allclose(drawn.propensity, np.select([changed, differs], [0.3, 0.7], 1))


def test_a_case_gets_the_same_draw_alone_in_a_batch_and_from_a_file(fitted, tmp_path):
    agent, table = fitted[0], cases(60, 1)
    batch = agent.pilot(table, seed=5, id="id")
    assert pd.concat([agent.pilot(table[row : row + 1], seed=5, id="id") for row in range(20)]).equals(batch[:20])
    table.assign(note="later")[::-1].to_csv(tmp_path / "cases.csv", index=False)
    assert agent.pilot(tmp_path / "cases.csv", seed=5, id="id").action.tolist() == batch.action.tolist()[::-1]
    assert not agent.pilot(table, seed=6, id="id").equals(batch)


def test_a_plan_is_the_textbook_size_of_a_trial_among_those_drawn():
    rng = np.random.default_rng(0)
    x, (advice, action) = rng.integers(2, size=6000), rng.integers(2, size=(2, 6000))
    data = ce.Dataset(x, action, 0.3 * action + rng.standard_normal(6000), recommendation=advice, randomized=x == x)
    plan = agents.plan_pilot(agents.SuperAgent().fit(data), data, gain=0.05)
    # Half are drawn, and gain 0.1 each. Two equal arms need 4 (z + z')^2 / 0.1^2 between them.
    assert plan.drawn == pytest.approx(4 * (stats.norm.ppf(0.975) + stats.norm.ppf(0.8)) ** 2 / 0.01, rel=0.08)
    assert (plan.cases, plan.cases_if_all_drawn) == pytest.approx((2 * plan.drawn, 4 * plan.drawn), rel=0.08)
    assert plan.power_at(plan.cases) == pytest.approx(0.8, abs=0.001)


def test_a_yes_or_no_cannot_gain_more_than_the_share_overridden(fitted):
    agent, data = fitted
    share = (agent.predict(data) != data.action).mean()
    with pytest.raises(ValueError, match=f"at most {share:.3g}"):
        agents.plan_pilot(agent, data.replace(reward=(data.reward > 0) * 1.0), gain=share + 0.01)


def test_a_policy_that_never_overrides_has_no_pilot(fitted):
    with pytest.raises(ValueError, match="nothing to draw"):
        agents.plan_pilot(agents.FollowRecommendation().fit(fitted[1]), fitted[1])


@pytest.mark.parametrize(
    ("size", "decision", "against"), [(0.8, "adopt", "as predicted"), (0, "go on", "below"), (-0.8, "stop", "below")]
)
def test_a_running_pilot_is_read(size, decision, against, fitted, superrl):
    fitted[0].save("policy")
    piloted(fitted[0], 2500, size).to_csv("pilot.csv", index=False)
    found = json.loads(
        superrl("value", "policy", "pilot.csv", "--running", "--json", "--report", "running.html").stdout
    )
    assert (found["decision"], found["against_log"]) == (decision, against)


def test_a_useless_policy_is_seldom_adopted_however_often_one_looks():
    ones = np.ones(20, dtype=int)
    always = agents.BehaviorCloning().fit(ce.Dataset(0 * ones, ones, 0.0 * ones, n_actions=2))

    def adopted(rng):
        action = rng.integers(2, size=600)
        roles = {"recommendation": 0 * action, "propensity": np.full(600, 0.5), "n_actions": 2}
        pilot = ce.Dataset(action * 0, action, rng.exponential(size=600), **roles)
        return (agents.read_pilot(always, pilot).low > 0).any()

    assert sum(adopted(np.random.default_rng(seed)) for seed in range(60)) <= 3


@pytest.mark.slow
def test_the_whole_path_on_the_command_line(fitted, superrl):
    fitted[0].save("policy")
    cases(2000, 0).to_csv("log.csv", index=False)
    plan = json.loads(superrl("plan", "policy", "log.csv", "--gain", 0.1, "--json", "--report", "plan.html").stdout)
    cases(plan["cases"], 2).drop(columns=["y", "w"]).to_csv("new.csv", index=False)
    superrl("predict", "policy", "new.csv", "--pilot", "--id", "id", "--seed", 3, "--out", "pilot.csv")
    pilot = pd.read_csv("pilot.csv")
    assert pilot.drawn.sum() == pytest.approx(plan["drawn"], rel=0.15)
    pilot.assign(y=pilot.base + pilot.action * pilot.effect).to_csv("pilot.csv", index=False)
    found = json.loads(superrl("value", "policy", "pilot.csv", "--json").stdout)
    gain, truth = found["estimate"]["versus_behavior"], ((pilot.policy_action - pilot.a) * pilot.effect).mean()
    assert (found["way"], found["verdict"]) == ("randomised rows", "gain")
    assert abs(gain["value"] - truth) < 3 * gain["stderr"]
    roles = ["--recommendation", "a", "--action", "action", "--randomized", "drawn", "--propensity", "propensity"]
    refit = superrl(
        "fit", "pilot.csv", "--state", "x1,x2", "--reward", "y", *roles, "--out", "next", "--no-diagnostics"
    )
    assert "randomised rows" in refit.stdout


@pytest.mark.slow
def test_a_teams_own_rule_and_whom_it_harms(superrl):
    table = cases(2500, 0).assign(mine=1)
    table.to_csv("log.csv", index=False)
    found = json.loads(
        superrl("value", "log.csv", "--proposed", "mine", *ROLES, "--by", "side", "--json", "--report", "r.html").stdout
    )
    for each, (label, rows) in zip(found["subgroups"], table.groupby("side"), strict=True):
        assert (each["label"], each["override_share"]) == (label, pytest.approx(1 - rows.a.mean()))
        assert each["gain"]["low"] < ((1 - rows.a) * rows.effect).mean() < each["gain"]["high"]
    assert found["subgroups"][1]["gain"]["high"] < 0


@pytest.mark.slow
def test_a_rule_that_reads_an_unnamed_column_gets_no_verdict(superrl):
    cases(1000, 0).assign(mine=lambda rows: (rows.u > 0) * 1).to_csv("log.csv", index=False)
    assert "unexplained rule" in superrl("value", "log.csv", "--proposed", "mine", *ROLES).stdout


def test_a_policy_of_several_steps_is_valued_on_a_new_table(superrl):
    for seed in (0, 1):
        superrl("collect", "ConfoundedInvestment-v0", "--episodes", 300, "--seed", seed, "--out", f"log{seed}.dataset")
    superrl("fit", "log0.dataset", "--out", "policy", "--no-diagnostics")
    found = json.loads(superrl("value", "policy", "log1.dataset", "--json").stdout)
    assert found["verdict"] == "gain" and not found["estimate"]["refitted"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["value", "policy", "log.csv", "--running"], "needs a pilot"),
        (["value", "policy", "log.csv", "--by", "nothing"], "nothing"),
        (["value", "log.csv"], "--proposed"),
        (["plan", "policy", "log.csv", "--power", 2], "power"),
        (["predict", "policy", "log.csv", "--pilot", "--id", "side", "--out", "x.csv"], "side"),
    ],
)
def test_mistakes_are_named(arguments, message, fitted, superrl):
    fitted[0].save("policy")
    cases(300, 3).to_csv("log.csv", index=False)
    assert message in superrl(*arguments, status=2).output
