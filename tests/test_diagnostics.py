"""Each warning on data built to trigger it, and on data that should not."""

import json

import numpy as np
import pytest
from helpers import ROLES, clinic, make

import agents
import confounded_envs as ce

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
    assert page.count("src=") == page.count('src="data:image/png') == 4
    assert "ASSUMPTIONS THAT NO DATA CAN TEST" in str(healthy)


def test_weak_proxies():
    found = diagnosed(clinic(800, proxy=0.05))
    assert "weak proxies" in found.warnings
    assert found.verdict == "no evidence of a gain"


def test_an_expert_who_reads_only_the_state():
    frame = clinic(800)
    found = diagnosed(frame.assign(arm=np.where(frame.age > 60, "drug", "watch")))
    assert {"poor overlap", "uninformative recommendation"} <= set(found.warnings)
    assert found.state_accuracy > 0.98


def test_a_random_expert_is_uninformative_but_overlaps():
    assert set(diagnosed(clinic(800, skill=0.5)).warnings) == {"uninformative recommendation"}


def test_no_gain_is_claimed_over_a_nearly_perfect_expert():
    data = ce.collect(make("ContinuousBandit", epsilon=0.97, proxy_noise=1.5), 1500, 0)
    found = agents.diagnose(agents.SuperAgent().fit(data), data)
    assert found.verdict != "gain"
    assert found.conditions["beats the common policy"] > 0.9
    assert found.conditions["beats the expert"] < 0.1


def test_a_value_that_cannot_be_estimated_is_said_so():
    data = ce.collect(make("TabularPOMDP", horizon=14), 300, 0)
    found = agents.diagnose(agents.SuperAgent().fit(data), data)
    assert "2^14" in found.warnings["estimate"]
    assert "No evidence of a gain" in str(found)
