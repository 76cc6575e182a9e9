"""Publishing a suite's runs, and pairing a user's with them."""

import importlib
import json
import shutil
from dataclasses import replace

import pandas as pd
import pytest
from publish import publish_runs

import agents
import confounded_envs as ce
from agents.bench import config, jobs, rivals, runner, stored
from agents.bench.records import Record
from agents.bench.specs import resolve
from agents.bench.stored import path_of, stored_runs_for

SUITE = """
version = 1
seeds = 1
sizes = [20]
episodes = 200
agents = { follow = "FollowRecommendation", random = "RandomPolicy" }

[[environments]]
id = "ConfoundedMaze-v0"
fixed = { states = 5, horizon = 2, persistence = 0 }
admitted = [1000, 1002]

[[environments]]
id = "ConfoundedToy-v0"
quick = { episodes = 100 }
"""
MINE = "mine=bench_agents:anything"


@pytest.fixture
def done(tmp_path, monkeypatch):
    """Stands small published suites in for blessing and wide. It lists the agents of the runs done since."""
    agents_run = []

    def in_this_process(runs, *_):
        """It is much quicker."""
        for run in runs:
            agents_run.append(run.agent)
            yield Record(run=run, status="ok", result=vars(resolve(run.call)(run)()), versions=versions, code={})

    monkeypatch.setattr(runner, "on_this_machine", in_this_process)
    monkeypatch.setattr(jobs, "challenges_for", lambda run: {})
    monkeypatch.setattr("agents.bench.report.Page.write_html", lambda page, path: None)
    monkeypatch.setattr(config, "SUITE_FOLDER", tmp_path)
    shutil.copytree(stored.FOLDER, tmp_path / "published", ignore=shutil.ignore_patterns("*.gz"))
    monkeypatch.setattr(stored, "FOLDER", tmp_path / "published")
    for suite in ("blessing", "wide"):
        (tmp_path / f"{suite}.toml").write_text(SUITE)
    versions = {"numpy": "1.0"}
    for name in ("follow", "random"):
        agents.run_benchmark("blessing", tmp_path / name, only=name, workers=1)
    for suite in ("blessing", "wide"):
        publish_runs(suite, [tmp_path / "follow", tmp_path / "random"])
    versions = {"numpy": "2.0"}
    agents_run.clear()
    return agents_run


def bench(superrl, *flags):
    """What it prints, and then the report with its table."""
    printed = superrl("bench", "blessing", "--out", "out", "--workers", 1, *flags).stdout
    superrl("report", "out")
    with open("out/report.md") as report:
        return " ".join(printed.split()), report.read(), pd.read_csv("out/runs.csv")


def test_only_the_users_agent_runs_and_is_paired_with_the_stored(done, superrl):
    printed, report, table = bench(superrl, "--agent", "mine=bench_agents:follow")
    assert done == ["mine"] * 3
    assert table.groupby("agent").stored.mean().to_dict() == {"mine": 0, "follow": 1, "random": 1}
    assert table[table.stored].fit_seconds.isna().all()
    assert "mine follow (stored) 0.000 0.50 3" in printed  # The same policy, on the same noise.
    for text in (printed, report):
        assert "3 of 3 of your logs match" in text
        assert "superrl bench blessing --only random" in text
        assert "numpy 1.0" in text
        assert "mix versions" not in text


@pytest.mark.parametrize(
    ("flags", "own", "paired"),
    [(["--quick"], 3, 2), (["--seeds", 2], 6, 3), (["--problems", "1001:1005"], 1, 1), (["--problems", "0:1"], 2, 0)],
)
def test_only_the_same_cells_are_paired(done, superrl, flags, own, paired):
    printed, report, table = bench(superrl, "--agent", MINE, *flags)
    assert done == ["mine"] * own
    assert table.stored.sum() == 2 * paired
    said = f"{own - paired} of your {own} runs have no stored runs"
    assert (said in printed) == (said in report) == (own > paired)


@pytest.mark.parametrize("flags", [["--only", "follow"], ["--agent", "follow=bench_agents:anything"]])
def test_a_stored_agent_gives_up_its_name(done, superrl, flags):
    table = bench(superrl, *flags)[2]
    assert done == ["follow"] * 3
    assert table.groupby("agent").stored.mean().to_dict() == {"follow": 0, "follow (stored)": 1, "random": 1}


def test_wide_still_gives_every_agent_a_row_in_every_cell(done, tmp_path):
    frame = agents.run_benchmark("wide", tmp_path / "out", agents={"mine": "RandomPolicy"}, seeds=2, workers=1)
    assert frame.agent.value_counts().to_dict() == {"mine": 6, "follow": 6, "random": 6}
    assert done.count("follow") == 3


def test_a_log_that_differs_is_said_to(done, superrl, monkeypatch, tmp_path):
    usual = jobs.log_for
    monkeypatch.setattr(jobs, "log_for", lambda run: usual(run if run.parameters else replace(run, data_seed=1)))
    printed, report, table = bench(superrl, "--agent", MINE)
    assert table[~table.stored].same_log.tolist() == [True, True, False]
    for text in (printed, report):
        assert "1 of your runs differs from its stored fingerprint, in ConfoundedToy-v0" in text
    with pytest.warns(ce.DataWarning, match="differs from its stored fingerprint"):
        agents.run_benchmark("blessing", tmp_path / "out", agents={"mine": "bench_agents:anything"})


def test_another_version_of_the_suite_is_not_paired(done, superrl, tmp_path):
    bench(superrl, "--agent", MINE)
    path_of("blessing").write_bytes(replace(stored_runs_for("blessing"), version=2).to_bytes())
    (tmp_path / "blessing.toml").write_text(SUITE.replace("version = 1", "version = 2"))
    superrl("report", "out")
    assert "no stored runs of that version" in (tmp_path / "out" / "report.md").read_text()
    assert not pd.read_csv("out/runs.csv").stored.any()
    assert "version 1 of blessing" in superrl("bench", "blessing", "--out", "out", status=2).stderr


def test_the_published_leaderboard_needs_no_run(done, superrl):
    assert "random (stored)" in superrl("bench", "blessing", "--stored").stdout
    rows = json.loads(superrl("bench", "blessing", "--stored", "--only", "follow", "--json").stdout)
    assert [row["gain_share"] for row in rows] == [0, 0, 0]
    superrl("report", "blessing")
    assert len(pd.read_csv("results/blessing-stored/runs.csv")) == 6
    assert done == []


@pytest.fixture
def without_torch(done, tmp_path, monkeypatch):
    """The small blessing gains a rival with stored runs, and then torch goes."""
    (tmp_path / "blessing.toml").write_text(SUITE.replace('"RandomPolicy"', '"agents.bench.rivals:CQL"'))
    with monkeypatch.context() as patch:
        patch.setitem(vars(rivals), "CQL", agents.RandomPolicy)
        agents.run_benchmark("blessing", tmp_path / "rival", only="random")
        publish_runs("blessing", [tmp_path / "rival"])
    usual = importlib.import_module

    def import_module(name, *arguments):
        return usual("no_torch_here" if name == "torch" else name, *arguments)

    monkeypatch.setattr(importlib, "import_module", import_module)
    done.clear()
    return done


def test_a_rival_that_needs_torch_is_taken_from_the_stored_runs(without_torch, superrl):
    result = superrl("bench", "blessing", "--out", "out")
    assert without_torch == ["follow"] * 3
    assert "random cannot run here, as this needs torch" in result.stderr
    assert "taken from the stored runs" in result.stderr
    assert "random (stored)" in result.stdout and "follow (stored)" not in result.stdout
    superrl("report", "out")
    with pytest.warns(ce.DataWarning, match="taken from the stored runs"):
        frame = agents.run_benchmark("blessing", "out")
    for table in (frame, pd.read_csv("out/runs.csv")):
        assert table.groupby("agent").stored.sum().to_dict() == {"follow": 0, "random": 3}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["blessing", "--seeds", 2], "No stored run fits 3 of their runs"),
        (["blessing", "--problems", "0:1"], "add --only follow"),
        (["blessing", "--only", "random"], 'pip install ".[torch]"'),
        (["blessing.toml"], 'pip install ".[torch]"'),
    ],
)
def test_with_no_torch_and_no_stored_run_that_fits_nothing_runs(without_torch, superrl, words, message):
    assert message in superrl("bench", *words, status=2).stderr
    assert without_torch == []


def test_publishing_refuses_what_is_unfinished_foreign_or_from_another_log(done, tmp_path):
    before = path_of("blessing").read_bytes()
    agents.run_benchmark("blessing", tmp_path / "foreign", only="follow", problems="0:0", workers=1)
    with pytest.raises(ValueError, match="a run that the suite does not"):
        publish_runs("blessing", [tmp_path / "foreign"])
    path = next((tmp_path / "follow" / "runs").iterdir())
    record = json.loads(path.read_text())
    record["log"]["hash"] = "other"
    path.write_text(json.dumps(record))
    with pytest.raises(ValueError, match="another log"):
        publish_runs("blessing", [tmp_path / "follow"])
    shutil.rmtree(tmp_path / "follow" / "runs")
    with pytest.raises(ValueError, match="not finished"):
        publish_runs("blessing", [tmp_path / "follow"])
    assert path_of("blessing").read_bytes() == before
