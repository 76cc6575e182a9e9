"""The report, as a busy reader meets it."""

import re
from dataclasses import replace

import numpy as np
import pytest
from flawed_tables import barred_patients
from helpers import clinic, read

import agents
import confounded_envs as ce
from agents.reports.brief import MAX_LINES, brief
from agents.reports.rounding import figure
from confounded_envs.support import progress_display

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")


@pytest.fixture(scope="module")
def found():
    data = read(clinic(1500).assign(outcome=lambda rows: -rows.outcome), minimize=True)
    return agents.diagnose(agents.SuperAgent(depth=2).fit(data), data)


@pytest.mark.slow
def test_with_a_report_the_terminal_gets_little(superrl, tmp_path):
    clinic(1500).to_csv("log.csv", index=False)
    roles = ["--state", "age,ward", "--action", "arm", "--reward", "outcome", "--z", "score", "--w", "lab"]
    shown = superrl("fit", "log.csv", *roles, "--depth", 3, "--out", "policy", "--report", "report.html")
    assert len(shown.output.splitlines()) <= MAX_LINES
    assert all(part in shown.stdout for part in ("VERDICT", "THE RULE", "report.html"))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<h2>Verdict" in page and "<summary>How the table was read" in page


def test_many_warnings_are_cut_short_and_say_where_the_rest_is(found):
    lines = brief(replace(found, warnings={str(k): "Some doubt." for k in range(80)}), "page.html").splitlines()
    assert (len(lines), lines[-1]) == (MAX_LINES, "The rest is in page.html.")


def test_it_is_in_the_readers_words_and_a_gain_has_one_sign(found):
    text = str(found)
    assert found.verdict == "gain" and "ward is " in text
    assert not re.search(r"ward=|\(s\)|episode|^it ", text, re.MULTILINE)
    gain = figure(found.estimate.versus_behavior)
    assert (
        f"lower the mean of 'outcome' by {gain}" in " ".join(text.split()) and f"-{gain}" not in text.split("under")[0]
    )
    assert "policy less" not in text


def test_no_evidence_beside_an_interval_that_leaves_out_zero_says_why(found):
    withdrawn = replace(found, verdict="no evidence of a gain", warnings={"weak proxies": "The proxies are weak."})
    assert "gives no verdict, for this reason: the proxies are weak" in " ".join(str(withdrawn).split())


def test_where_an_action_was_never_tried_is_said_in_words():
    table, roles = barred_patients(np.random.default_rng(0), 2000, 0.5)
    table = table.assign(diabetes=np.where(table.x3 < 0.6, "No", "Yes"))
    data = ce.Dataset.from_table(table, state=["x2", "diabetes"], action="a", reward="y", **roles)
    with pytest.warns(ce.DataWarning, match="never tried where diabetes is Yes"):
        agents.SuperAgent().fit(data)


@pytest.mark.parametrize(("first_seconds", "lines"), [(0, 1), (1000, 0)])
def test_only_a_long_fit_shows_its_progress(first_seconds, lines, monkeypatch, capsys):
    monkeypatch.setattr(progress_display, "FIRST_SECONDS", first_seconds)
    monkeypatch.setattr(progress_display, "LATER_SECONDS", 1000)
    agents.SuperAgent().fit(read(clinic(300)))
    assert len(capsys.readouterr().err.splitlines()) == lines
