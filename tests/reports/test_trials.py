"""Trials whose answer a statistician knows, and what a report says of where a gain comes from."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from helpers import real_data
from scipy import special

import agents
import confounded_envs as ce
from agents.cli import main
from agents.evaluation.arms import independent_tests
from agents.regression.sample import Sample
from agents.regression.sparse.column_basis import Factors, Kind, constant
from agents.regression.sparse.search import TermSearch, products

pytestmark = pytest.mark.filterwarnings("ignore")
TRIAL = {"action": "arm", "reward": "y", "randomized": True, "control": "placebo"}


def trial(count, effect, seed=0, arms=("placebo", "drug")):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.normal(size=count).round(2), "idle": rng.normal(size=count).round(2)})
    table["sex"] = rng.choice(["F", "M"], count)
    table["arm"] = rng.choice(arms, count)
    table["effect"] = effect(table)
    return table.assign(y=table.x + table.effect * (table.arm == "drug") + rng.normal(size=count))


def report_on(table, by=None, roles=TRIAL, **settings):
    data = ce.Dataset.from_table(table, state=["x", "idle", "sex"], **roles)
    return agents.diagnose(agents.SuperAgent(**settings).fit(data), data, by=by)


@pytest.mark.parametrize(("arms", "bound"), [(2, 2.21), (3, 2.35), (5, 2.51)])
def test_the_allowance_for_choosing_an_arm_is_dunnetts(arms, bound):
    """His table for equal arms, two-sided at 5%."""
    assert -special.ndtri(0.025 / independent_tests(arms, 0.5, 0.95)) == pytest.approx(bound, abs=0.006)


def test_one_arm_for_everyone_gets_the_analysis_of_covariance():
    table = trial(3000, lambda table: 0.3, arms=("placebo", "drug", "sham"))
    found = report_on(table)
    design = np.column_stack([table.arm == "drug", table.arm == "sham", table.x, np.ones(len(table))])
    slopes, squares = np.linalg.lstsq(design, table.y, rcond=None)[:2]
    error = np.sqrt(squares[0] / len(table) * np.linalg.inv(design.T @ design)[0, 0])
    gain = found.estimate.versus_behavior
    assert found.only_action == "drug"
    assert gain.value == pytest.approx(slopes[0], abs=0.2 * error)
    assert gain.value - gain.low == pytest.approx(2.21 * error, rel=0.05)
    assert found.average_effects["drug"] == gain == found.comparisons["always drug"]
    assert found.tailoring.gain.value == 0
    assert found.reliances == []
    assert "use 'drug' for everyone" in str(found)


@pytest.fixture(scope="module")
def tailored():
    table = trial(3000, lambda table: np.where(table.x > 0, 1.0, -0.5))
    table.loc[::50, "y"] = np.nan
    return table, report_on(table, {"sex": table.sex}, depth=1)


def test_tailoring_is_a_second_figure(tailored):
    """The best rule adds 0.25 to the drug for everyone, whose effect is that of least squares."""
    table, found = tailored
    table = table.dropna()
    drug = table.arm == "drug"
    design = np.column_stack([drug, drug * (table.effect - table.effect.mean()), table.x, np.ones(len(table))])
    effect = np.linalg.lstsq(design, table.y, rcond=None)[0][0]
    assert found.average_effects["drug"].value == pytest.approx(effect, abs=0.01)
    assert found.tailoring.best_arm == "drug"
    assert 0 < found.tailoring.gain.low < 0.25 < found.tailoring.gain.high


def test_leaves_show_their_cases_and_their_gains(tailored):
    table, found = tailored
    taken = found.agent.predict(table[table.y.notna()])
    kept, changed = found.leaves
    assert (kept.order, kept.cases, kept.gain.value) == ("take placebo", (taken == "placebo").sum(), 0)
    assert (changed.order, changed.cases) == ("take drug", (taken == "drug").sum())
    assert 0.8 < changed.gain.low < 1.0 < changed.gain.high < 1.2


def test_the_gain_depends_on_the_column_that_the_effect_does(tailored):
    """With x shuffled, half get the drug at random, which gains 0.125 in place of 0.5."""
    (reliance,) = tailored[1].reliances
    assert reliance.column == "x"
    assert reliance.changed == pytest.approx(0.5, abs=0.05)
    assert 0 < reliance.loss.low < 0.375 < reliance.loss.high


def test_subgroups_by_name_by_row_and_by_flag_agree(tailored, tmp_path):
    table, found = tailored
    counts = table[table.y.notna()].sex.value_counts().to_dict()
    assert {each.label: each.episodes for each in found.subgroups} == counts
    assert agents.diagnose(found.agent, found.data, by="sex").subgroups == found.subgroups
    table[:400].to_csv(tmp_path / "trial.csv", index=False)
    flags = "--state x --action arm --reward y --randomized --by sex --json --out"
    result = CliRunner().invoke(main, ["fit", str(tmp_path / "trial.csv"), *flags.split(), str(tmp_path / "policy")])
    counts = table[:400].dropna().sex.value_counts().to_dict()
    assert {each["label"]: each["episodes"] for each in json.loads(result.stdout)["subgroups"]} == counts


def test_groups_cost_each_term_its_own_information():
    """Sites share half of the variance. A contrast within them has the variance 0.5 / n, and one between 50.5 / n."""
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(200), 100)
    terms = np.array([np.tile([-1.0, 1.0], 10_000), np.where(site % 2, 1.0, -1.0)])
    y = np.sqrt(0.5) * (rng.normal(size=200)[site] + rng.normal(size=len(site)))
    factors = constant(len(site)).join(Factors.alternatives(terms, Kind.ACTION))
    search = TermSearch(factors, Sample(np.ones(len(site)), site), products([1, 2]), products([])).fit(y, 0)
    variances = np.diag(search.posterior.root.T @ search.posterior.root)[1:] * len(site)
    assert variances == pytest.approx([0.5, 50.5], rel=0.25)


@pytest.mark.parametrize("is_drawn_within", [True, False])
def test_sites_cost_a_trial_only_what_they_must(is_drawn_within):
    """Sites add a variance of 1. Drawn within them, the error is that of 6,000 patients, and else of 100 sites."""
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(100), 60)
    drug = rng.integers(2, size=6000) if is_drawn_within else site % 2
    y = 0.25 * drug + rng.normal(size=100)[site] + rng.normal(size=6000)
    table = pd.DataFrame({"site": site, "arm": np.where(drug, "drug", "placebo"), "y": y})
    data = ce.Dataset.from_table(table, state=[], group="site", **TRIAL)
    gain = agents.estimate_value(lambda history: data.schema.labels.index("drug"), data).versus_behavior
    assert gain.stderr == pytest.approx(2 / np.sqrt(6000 if is_drawn_within else 100), rel=0.2)
    assert gain.low < 0.25 < gain.high


def test_a_printed_rule_names_where_it_does_not_hold():
    table = trial(1500, lambda table: 1.0)
    table["eligible"] = table.idle < 1
    table["arm"] = table.arm.where(table.eligible, "placebo")
    data = ce.Dataset.from_table(table, state=["x"], allowed={"drug": "eligible"}, **TRIAL)
    lines = agents.SuperAgent(depth=1).fit(data).explain()["rule"].splitlines()
    exception = "but do not take drug where eligible does not allow it"
    assert lines == ["always: take drug", exception, "in its place: take placebo"]


@pytest.mark.parametrize("has_advice", [False, True])
def test_a_gap_that_hides_who_entered_the_trial_makes_no_gain(has_advice):
    """No action does anything. Those with a high x do better and enter the trial more often, and half lack their x."""
    rng = np.random.default_rng(0)
    x = rng.choice([-1.0, 1.0], 8000)
    advice, coin = rng.integers(2, size=(2, len(x)))
    drawn = rng.random(len(x)) < 0.4 + 0.25 * x
    table = pd.DataFrame({"x": np.where(rng.random(len(x)) < 0.5, np.nan, x), "y": x + 0.5 * rng.normal(size=len(x))})
    table = table.assign(arm=np.where(drawn, coin, advice), drawn=drawn)
    table["advice"] = np.where(drawn & (not has_advice), np.nan, advice)
    roles = {"action": "arm", "reward": "y", "randomized": "drawn", "recommendation": "advice"}
    data = ce.Dataset.from_table(table, state=["x"], **roles)
    gain = agents.estimate_value(lambda history: 1, data, folds=2).versus_behavior
    assert abs(gain.value) < 0.06  # Read as recorded, it is 0.2 or more.


@pytest.mark.parametrize(("direct_effect", "is_refuted"), [(0.0, False), (-0.5, True)])
def test_instruments_may_move_different_recorded_cases(direct_effect, is_refuted):
    rng = np.random.default_rng(0)
    u, x, first, second = rng.uniform(-1, 1, (4, 6000))
    arm = (rng.random(len(u)) < 0.5 + 0.15 * u + 0.3 * np.where(np.abs(x) > 0.5, first, second)) * 1
    y = u + arm * (6 * np.abs(x) - 3) + direct_effect * second + 0.5 * rng.normal(size=len(u))
    table = pd.DataFrame({"x": x, "first": first, "second": second, "arm": arm, "y": y})
    data = ce.Dataset.from_table(table, state="x", action="arm", reward="y", instrument=["first", "second"])
    caveats = agents.estimate_value(lambda history: 1, data, folds=2).caveats
    assert any("imply different effects" in caveat for caveat in caveats) == is_refuted


@pytest.mark.parametrize("written", ["%Y/%m/%d", "%Y.%m.%d", "%Y/%m/%d %H:%M"])
def test_dates_that_start_with_their_year_need_no_format(written):
    table = trial(40, lambda table: 0.0).assign(day=pd.date_range("1970-01-01", periods=40).strftime(written))
    assert ce.Dataset.from_table(table, state=["day"], **TRIAL).observation[:, 0].tolist() == list(range(40))


def real_report(name, state, **roles):
    data = ce.Dataset.from_table(real_data(name), state=state.split(), randomized=True, **roles)
    return agents.diagnose(agents.SuperAgent().fit(data), data)


@pytest.mark.slow
def test_aspirin_lowers_poor_outcomes_after_a_stroke():
    found = real_report("ist.csv", "RCONSC AGE STYPE", action="RXASP", reward="poor", minimize=True, control="N")
    assert found.only_action == "Y"
    assert found.estimate.versus_behavior.value == pytest.approx(0.0125, abs=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("group", [None, "schoolidk"])
def test_small_classes_gain_in_star(group):
    roles = {"action": "stark", "reward": "mathk", "control": "regular", "group": group}
    found = real_report("star_k.csv", "gender ethnicity lunchk schoolk", **roles)
    assert (found.verdict, found.only_action) == ("gain", "small")
    assert found.estimate.versus_behavior.value == pytest.approx(8.9 if group else 7.7, abs=0.7)  # Within schools.


@pytest.mark.slow
def test_survival_curves_are_those_of_the_saved_arm():
    roles = {"action": "rx", "reward": "time", "event": "status", "until": 1825, "control": "Lev"}
    found = real_report("colon.csv", "sex age", **roles)
    assert [each.value for each in found.survival[1825]] == pytest.approx([0.535, 0.634], abs=0.015)
