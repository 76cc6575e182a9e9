"""Each warning on data built to trigger it, and on data that should not."""

import json

import numpy as np
import pytest
from helpers import ROLES, clinic, make

import agents
import confounded_envs as ce
from agents.evaluation.intervals import Interval
from agents.reports.rounding import figure

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")


def diagnosed(frame):
    data = ce.Dataset.from_table(frame, **ROLES)
    return agents.diagnose(agents.SuperAgent().fit(data), data)


@pytest.fixture(scope="module")
def healthy():
    return diagnosed(clinic(1500).replace({"drug": "<script>$x^$"}))


def test_healthy_data_gives_no_warning_and_a_gain(healthy):
    assert (healthy.verdict, healthy.warnings) == ("gain", {})
    assert json.loads(json.dumps(healthy.to_dict(), allow_nan=False))["estimate"]["versus_behavior"]["low"] > 0


def test_effects_on_the_treated_and_the_controls(healthy):
    # The expert is right 3 times in 10, so a switch gains 2 E|U| (0.7 - 0.3) in either group.
    for gain in healthy.effects.values():
        assert abs(gain.value - 0.8 * np.sqrt(2 / np.pi)) < 3.5 * gain.stderr
    assert len(healthy.effects) == 2
    assert min(healthy.conditions.values()) > 0.9


def test_the_report_is_self_contained_and_keeps_text_as_text(healthy, tmp_path):
    healthy.to_html(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;" in page
    assert "<script" not in page
    assert page.count("src=") == page.count('src="data:image/png') == 6
    assert "ASSUMPTIONS THAT NO DATA CAN TEST" in str(healthy)


@pytest.mark.slow
def test_weak_proxies():
    found = diagnosed(clinic(800, proxy=0.05))
    assert "weak proxies" in found.warnings
    assert found.verdict == "no evidence of a gain"


@pytest.mark.slow
def test_an_expert_who_reads_only_the_state():
    frame = clinic(800)
    found = diagnosed(frame.assign(arm=np.where(frame.age > 60, "drug", "watch")))
    assert {"poor overlap", "uninformative recommendation"} <= set(found.warnings)
    assert found.state_accuracy > 0.98


@pytest.mark.slow
def test_a_random_expert_is_uninformative_but_overlaps():
    assert set(diagnosed(clinic(800, skill=0.5)).warnings) == {"uninformative recommendation"}


@pytest.mark.slow
def test_no_gain_is_claimed_over_a_nearly_perfect_expert():
    data = ce.collect(make("ContinuousBandit", epsilon=0.97, proxy_noise=1.5), 1500, 0)
    found = agents.diagnose(agents.SuperAgent().fit(data), data)
    assert found.verdict != "gain"
    assert found.conditions["beats the common policy"] > 0.9
    assert found.conditions["beats the expert"] < 0.1


def test_a_value_that_cannot_be_estimated_is_said_so():
    data = ce.collect(make("POMDP", horizon=14), 100, 0).replace(z=None, schema=None)
    found = agents.diagnose(agents.BehaviorCloning().fit(data), data)
    assert "2^14" in found.warnings["estimate"]
    assert "No evidence of a gain" in str(found)


def test_the_report_answers_first_and_names_models_last(healthy):
    titles = [line for line in str(healthy).splitlines() if line.isupper() and len(line) > 4]
    assert (titles[0], titles[-1]) == ("VERDICT", "MODELS")
    what, gain, doubt = healthy.to_dict()["answer"]
    assert what.startswith("Evidence of a gain: override the expert in")
    assert "raise the mean of 'outcome' by 0." in gain
    assert doubt.startswith("The main reason for doubt")


@pytest.mark.parametrize(
    ("value", "stderr", "shown"),
    [(0.41234, 0.05, "0.41"), (0.41234, 0.012, "0.412"), (1794.3, 640, "1,800"), (-0.001, 0.4, "0.0")],
)
def test_figures_have_the_digits_that_their_errors_support(value, stderr, shown):
    assert figure(Interval(value, stderr, value, value)) == shown


def test_ignoring_confounding_would_claim_something_else(healthy):
    # The expert is right 3 times in 10, so either arm for everyone gains E|U| (0.7 - 0.3).
    always = next(name for name in healthy.comparisons if name.startswith("always"))
    gain = healthy.comparisons[always]
    assert abs(gain.value - 0.4 * np.sqrt(2 / np.pi)) < 3.5 * gain.stderr
    assert healthy.naive["this policy"] < healthy.comparisons["this policy"].low


def test_held_out_gains_follow_the_predicted_ones(healthy):
    assert len(healthy.fifths) == 5
    assert all(abs(each.gain.value - each.predicted) < 4 * each.gain.stderr + 0.1 for each in healthy.fifths)
    assert healthy.budget_curve[1.0].value < healthy.budget_curve[0.6].value > healthy.budget_curve[0.1].value


@pytest.mark.slow
def test_a_direct_effect_of_z_moves_the_estimate_at_the_stated_rate():
    # Overrides that all go one way: where they go both ways alike, such an effect cancels and has no rate to check.
    found = diagnosed(clinic(1500, skill=0.95).eval("outcome = outcome + 1 * (arm == 'drug')"))
    data, gain, (size,) = found.data, found.estimate.versus_behavior, found.leak.values()
    cleaned = data.replace(reward=data.reward - size / 10 * data.z[:, 0] / data.z.std())
    before, without = (
        agents.estimate_value(found.agent, each, refit=False, common=False).versus_behavior for each in (data, cleaned)
    )
    assert before.value - without.value == pytest.approx(gain.low / 10, rel=0.25)


@pytest.mark.slow
def test_two_rows_of_a_third_action_change_no_verdict():
    frame = clinic(800)
    frame.loc[:1, "arm"] = "surgery"
    assert diagnosed(frame).verdict == "gain"
