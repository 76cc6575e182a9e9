import json

import pandas as pd
import pytest
from click.testing import CliRunner
from helpers import clinic, real_data

import confounded_envs as ce
from agents.bench import icu, reproduce
from agents.bench.config import load_config
from agents.cli import main

ROLES = ["--state", "age,ward", "--action", "arm", "--reward", "outcome", "--z", "score", "--w", "lab"]


def test_from_an_environment_to_regret(superrl):
    env = ["ConfoundedPOMDP-v0", "--set", "horizon=2"]
    superrl("collect", *env, "--out", "data")
    superrl("fit", "data", "--out", "policy", "--no-diagnostics")
    assert json.loads(superrl("evaluate", "policy", *env, "--json").stdout)["regret"] < 0.03
    assert json.loads(superrl("predict", "policy", "data", "--out", "a.csv", "--json").stdout)["rows"] == 4000
    assert "unknown" in superrl("evaluate", "behavior", "ConfoundedSepsis-v0").stdout


def test_from_a_table_to_actions(superrl, tmp_path):
    frame = clinic(800).assign(note="=SUM(A1)", id=[f"{i:05}" for i in range(800)])
    frame.loc[0, "age"] = None
    frame.to_csv("in.csv", index=False)
    result = superrl("fit", "in.csv", *ROLES, "--out", "policy", "--report", "r.html", "--confidence", 0.95, "--json")
    assert json.loads(result.stdout)["verdict"] == "gain"
    assert "warning: 'age': 1 missing" in result.stderr
    assert "Evidence of a gain" in (tmp_path / "r.html").read_text(encoding="utf-8")
    superrl("predict", "policy", "in.csv", "--out", "out.csv")
    out = pd.read_csv("out.csv", dtype={"id": str})
    pd.testing.assert_frame_equal(out.drop(columns="policy_action"), frame.assign(note="'=SUM(A1)"))
    assert (out.policy_action[out.score > 1] == "drug").all()


@pytest.mark.slow
def test_envs_shows_assumptions(superrl):
    listed = json.loads(superrl("envs", "--json").stdout)
    assert [each["id"] for each in listed] == list(ce.ENV_IDS)
    broken = json.loads(superrl("envs", "ConfoundedToy-v0", "--set", "z_to_reward=1", "--json").stdout)
    assert listed[0]["assumptions"]["valid_z"] and not broken[0]["assumptions"]["valid_z"]
    assert "## Arguments" in superrl("envs", "ConfoundedCartPole-v0").stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv", *ROLES, "--out", "p"], "No such file or directory: absent.csv"),
        (["fit", "in.csv", *ROLES, "--o0", "ag", "--out", "p"], "did you mean 'age'"),
        (["fit", "in.csv", *ROLES, "--out", "in.csv"], "would replace"),
        (["fit", "in.csv", *ROLES, "--out", "no/p"], "does not exist"),
        (["fit", "in.csv", *ROLES, "--out", "p", "--confidence", 95], "confidence must be a number from 0.5"),
        (["fit", "in.csv", "--out", "p"], "name the action column"),
        (["predict", "in.csv", "in.csv", "--out", "o.csv"], "not a saved policy"),
        (["collect", "ConfoundedPOMPD-v0", "--out", "d"], "did you mean 'ConfoundedPOMDP-v0'"),
        (["envs", "ConfoundedCartPole-v0", "--set", "wind=1"], "wind"),
        (["collect", "ConfoundedToy-v0", "--set", "epsilon", "--out", "d"], "NAME=VALUE"),
        (["bench", "cor"], "did you mean 'core'"),
        (["bench", "in.csv"], "not valid TOML"),
        (["report", "."], "no benchmark results"),
        (["reproduce", "--icu-data", "in.csv"], "no column 'male'"),
    ],
)
def test_a_mistake_exits_with_status_2_and_one_message(arguments, message, superrl):
    clinic(50).to_csv("in.csv", index=False)
    result = superrl(*arguments, status=2)
    assert message in result.stderr.splitlines()[-1]
    assert result.stdout == ""


@pytest.mark.slow
def test_reproduce(superrl, monkeypatch):
    suite = load_config("paper")
    for block in suite["environments"]:
        block["agents"].remove("SuperAgent")
    suite["environments"][-1]["parameters"] = {"horizon": [10]}
    monkeypatch.setattr(reproduce, "load_config", lambda name: suite)
    arguments = ["reproduce", "--quick", "--seeds", 1, "--out", "runs"]
    tables = json.loads(superrl(*arguments, "--json").stdout)
    assert all(row["ours"] == pytest.approx(row["paper"]) for row in tables["toy"])
    last = tables["ConfoundedContinuousBandit-v0"][-1]
    assert (last["paper"], last["least possible"]) == (0.06, pytest.approx(0.0515, abs=2e-4))
    assert last["ours"] == pytest.approx(0.06, abs=0.03)
    again = superrl(*arguments)
    assert "0 of 22 runs to do" in again.stderr
    assert again.stdout.count("TABLE ") == 5


@pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
@pytest.mark.slow
def test_the_icu_file(superrl):
    path = real_data("icu.csv")
    roles = ["--state", "age,male,sofa_score,open_bin", "--action", "recommended_icu", "--reward", "survival"]
    superrl("fit", path, *roles, "--z", "news_score", "--w", "periarrest", "--out", "p", "--no-diagnostics")
    assert json.loads(superrl("predict", "p", path, "--out", "a.csv", "--json").stdout)["rows"] == 13_011
    assert ce.Dataset.from_table(path, **icu.ROLES, group_identical=True).group.max() + 1 == 8222


def test_output_that_its_encoding_cannot_hold_is_escaped(tmp_path, monkeypatch):
    """As it is on Windows, once it is redirected."""
    monkeypatch.chdir(tmp_path)
    clinic(200).replace({"drug": "dose ≥ 5"}).to_csv("in.csv", index=False)
    for arguments in (
        ["fit", "in.csv", *ROLES, "--agent", "BehaviorCloning", "--out", "≥", "--no-diagnostics"],
        ["predict", "≥", "in.csv", "--out", "out.csv"],
    ):
        result = CliRunner(charset="cp1252").invoke(main, arguments)
        assert result.exit_code == 0 and r"\u2265" in result.stdout
    assert "dose ≥ 5" in set(pd.read_csv("out.csv").policy_action)


def test_fit_takes_the_direction_of_a_yes_or_no(superrl):
    clinic(200).assign(outcome=lambda rows: rows.outcome.gt(0).map({True: "Yes", False: "No"})).to_csv("in.csv")
    fit = ["fit", "in.csv", *ROLES, "--agent", "NaiveFQI", "--no-diagnostics", "--out", "policy"]
    assert "minimize or maximize" in superrl(*fit, status=2).stderr
    superrl(*fit, "--maximize")
