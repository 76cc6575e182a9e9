import json
import os
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import agents
from agents.bench.config import SUITES, expand, load_config
from agents.bench.reporting.intervals import mean_interval
from agents.bench.reporting.results import improvement, interquartile_mean, ranked_scores

pytestmark = pytest.mark.filterwarnings("ignore:.* runs failed")
MARKUP = "=<script>document.title='hacked'</script> $x^$ & |_b_|"
SMALL = {
    "seeds": 2,
    "episodes": 2000,
    "agents": {
        MARKUP: "ProximalBandit",
        "follow": "bench_agents:follow",
        "same": "FollowRecommendation",
        "noisy": "bench_agents:Noisy",
    },
    "environments": [
        {"id": "ConfoundedContinuousBandit-v0", "parameters": {"epsilon": [0.6, 0.9]}, "sizes": [100, 200]}
    ],
}


def results(frame):
    return frame.drop(columns="fit_seconds")


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("small")
    return folder, agents.run_benchmark(SMALL, folder, agents={"raises": "bench_agents:Raises"}, workers=1)


@pytest.mark.slow
def test_agents_in_a_cell_share_data_and_noise(small):
    values = small[1].pivot(index=["parameters", "size", "seed"], columns="agent", values="value")
    assert values.follow.equals(values.same)
    assert values.follow.nunique() == 8
    record = json.loads(next((small[0] / "runs").iterdir()).read_text())
    assert record["versions"]["numpy"] == np.__version__


@pytest.mark.slow
def test_results_do_not_depend_on_the_workers(small, tmp_path):
    again = agents.run_benchmark(SMALL, tmp_path, agents={"raises": "bench_agents:Raises"}, workers=2)
    pd.testing.assert_frame_equal(results(again), results(small[1]), check_exact=True)


@pytest.mark.slow
def test_results_do_not_depend_on_the_engine(small, tmp_path):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        again = agents.run_benchmark(
            SMALL, tmp_path, agents={"raises": "bench_agents:Raises"}, scheduler=cluster.scheduler_address
        )
    pd.testing.assert_frame_equal(results(again), results(small[1]), check_exact=True)


@pytest.mark.slow
def test_a_changed_configuration_is_refused(small):
    with pytest.raises(ValueError, match=r"another configuration .* episodes"):
        agents.run_benchmark({**SMALL, "episodes": 3000}, small[0], agents={"raises": "bench_agents:Raises"})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 3}, "did you mean 'seeds'"),
        ({"agents": {"a": "SuperAgnt"}}, "did you mean 'SuperAgent'"),
        ({"agents": {"a": "no_such_module:A"}}, "cannot import"),
        ({"environments": [{"id": "ConfoundedToy-v0", "parameters": {"epsilon": [2]}}]}, "epsilon must be"),
        ({"agents": {"a": {"class": "SuperAgent", "dept": 2}}}, "did you mean 'depth'"),
        (
            {"agents": {"a": {"class": "ProximalFQI", "bridge": {"class": "SieveBridge", "base": 1}}}},
            "did you mean 'basis'",
        ),
        ({"agents": {"a": {"class": "bench_agents:made", "action": 1}}}, "already made"),
        ({"environments": []}, "at least one"),
    ],
)
def test_mistakes_stop_before_any_run(change, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        agents.run_benchmark({**SMALL, **change}, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_suites_load_and_four_of_them_have_every_environment():
    import confounded_envs as ce

    runs = {name: expand(load_config(name), {}, True, None) for name in SUITES}
    assert {run.env for run in runs["core"] + runs["wide"] + runs["blessing"] + runs["realism"]} == set(ce.ENV_IDS)


def frame_of(values, agent="a", env="e"):
    status = np.where(np.isnan(values), "error", "ok")
    columns = {"env": env, "parameters": "{}", "size": 1, "seed": range(len(values)), "agent": agent, "status": status}
    return pd.DataFrame({**columns, "family": env, "value": values, "normalised": values})


def test_statistics_against_scipy_and_by_hand():
    values = np.random.default_rng(0).normal(size=400)
    assert interquartile_mean(ranked_scores(frame_of(values)))[0] == pytest.approx(stats.trim_mean(values, 0.25))
    mean, low, high = mean_interval(values)
    assert [mean - low, high - mean] == pytest.approx([1.96 * stats.sem(values)] * 2, rel=0.1)
    uneven = pd.concat([frame_of(np.zeros(30)), frame_of(np.ones(2), env="f")])
    assert interquartile_mean(ranked_scores(uneven))[0] == pytest.approx(0.5)
    pair = pd.concat([frame_of(np.array([1, 2, 3, np.nan])), frame_of(np.array([0.0, 0, 3, -5]), agent="b")])
    assert improvement(pair, "a", "b")[0] == (1 + 1 + 0.5 + 0) / 4
    assert ranked_scores(pair).score.iloc[3] == -5


@pytest.mark.slow
def test_the_report_shows_failures_and_keeps_names_as_text(small, tmp_path):
    table, markdown, latex, page = agents.write_report(small[0], tmp_path)
    runs = pd.read_csv(table)
    assert (len(runs), runs.agent[0]) == (40, f"'{MARKUP}")
    assert runs[runs.agent == "follow"].normalised.mean() == pytest.approx(0.5, abs=0.05)  # 2 epsilon - 1.
    assert "| raises | " in markdown.read_text() and "8 of 8" in markdown.read_text()
    assert r"\<script\>" in markdown.read_text()
    assert r"\$x\textasciicircum{}\$ \& \textbar{}\_b\_" in latex.read_text()
    html = page.read_text()
    assert "<script" not in html
    assert html.count("<img") == 8  # Four of the scorecard, the shares, two of regrets, and the fit times.
    assert all(title in html for title in ("against sample size", "against each dial", "Fit time", "Failures"))


@pytest.mark.slow
def test_the_page_in_a_real_browser(small, tmp_path):
    browser = shutil.which("chromium") or pytest.skip("chromium is not installed")
    page = agents.write_report(small[0], tmp_path)[3]
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-background-networking"]
    flags += ["disable-component-update", "disable-sync", f"user-data-dir={tmp_path / 'profile'}", "dump-dom"]
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    dom = subprocess.run(
        [browser, *(f"--{flag}" for flag in flags), page.as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    assert "<title>Benchmark results</title>" in dom
    assert "=&lt;script&gt;document.title='hacked'&lt;/script&gt;" in dom
    assert dom.count("<img") == dom.count('src="data:image/png') == 8


TOY = {"seeds": 1, "sizes": [10], "episodes": 200, "environments": [{"id": "ConfoundedContinuousBandit-v0"}]}


@pytest.mark.slow
def test_what_fit_returns_is_scored_and_any_function_is_a_policy(tmp_path):
    given = {
        "fitted": "bench_agents:Frozen",
        **{f"plain {a}": {"class": "bench_agents:anything", "action": a} for a in (0, 1)},
    }
    fitted, zero, one = agents.run_benchmark(TOY, tmp_path, agents=given, workers=1).value
    assert fitted == one != zero


@pytest.mark.slow
def test_torch_is_seeded_even_if_it_is_imported_late(tmp_path):
    pytest.importorskip("torch")
    config = {**TOY, "seeds": 2, "agents": {"net": "bench_agents:Torchy"}}
    together = agents.run_benchmark(config, tmp_path, workers=1)
    for path in (tmp_path / "runs").iterdir():
        if json.loads(path.read_text())["run"]["seed"] == 1:
            path.unlink()
    assert agents.run_benchmark(config, tmp_path, workers=1).value.equals(together.value)


@pytest.mark.slow
def test_a_folder_grows_and_only_what_was_edited_runs_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "grown").mkdir()
    (tmp_path / "grown" / "__init__.py").write_text(
        "import importlib\ndef policy(history):\n    return importlib.import_module('grown.deep').ACTION\n"
    )
    (tmp_path / "grown" / "deep.py").write_text("ACTION = 0\n")
    config = {**TOY, "agents": {"follow": "FollowRecommendation"}}
    first = agents.run_benchmark(config, "out", agents={"mine": "grown:policy"}, workers=2).set_index("agent")
    (tmp_path / "grown" / "deep.py").write_text("ACTION = 1\n")
    second = agents.run_benchmark({**config, "seeds": 2}, "out", agents={"mine": "grown:policy"}, workers=2)
    again = second[second.seed == 0].set_index("agent")
    assert again.fit_seconds["follow"] == first.fit_seconds["follow"]
    assert again.value["mine"] != first.value["mine"]
    assert again.gain_share["follow"] == 0

    path = next((tmp_path / "out" / "runs").iterdir())
    path.write_text(path.read_text().replace(f'"numpy": "{np.__version__}"', '"numpy": "1.0"'))
    assert len(agents.run_benchmark(config, "out")) == 1
    table, markdown, *_ = agents.write_report("out")
    assert len(pd.read_csv(table)) == 4
    assert f"mix versions: numpy 1.0 and {np.__version__}" in markdown.read_text()
