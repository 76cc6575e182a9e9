"""The examples and the docs' code run, and links lead somewhere."""

import re
import runpy
import sys

import numpy as np
import pandas as pd
import pytest
import write_results
from helpers import ROOT, real_data
from transcripts import blocks, follow

import agents
import confounded_envs as ce

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")


NUMBER = r"-?\d[\d,]*\.?\d*"


def words(line):
    return re.sub(NUMBER, "#", re.sub("--+", "-", line)).split()


def figures(line):
    return [float(number.replace(",", "")) for number in re.findall(NUMBER, line)]


def same_line(shown, printed):
    """Other versions of the libraries may move a figure a little, and with it a column's width."""
    return words(shown) == words(printed) and figures(shown) == pytest.approx(figures(printed), rel=0.05, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_a_pages_code_runs_and_prints_what_it_shows(page, tmp_path, monkeypatch):
    if page.name == "integrations.md":
        pytest.importorskip("stable_baselines3")
        pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    for shown, printed in follow(page, tmp_path):
        assert [line for line in shown if not any(same_line(line, each) for each in printed.splitlines())] == []


def test_the_benchmark_pages_configuration_is_valid(tmp_path):
    from agents.bench.config import expand, load_config

    (tmp_path / "grid.toml").write_text(
        blocks(ROOT / "docs" / "benchmark.md", "toml")[0].replace("my_agents:Mine", "NaiveFQI")
    )
    assert len(expand(load_config(tmp_path / "grid.toml"), {}, False, None)) == 10 * (2 * 2 * 3 + 1)


def test_links_lead_somewhere_and_the_docs_name_everything():
    texts = {page: page.read_text(encoding="utf-8") for page in PAGES}
    links = [(page, link) for page, text in texts.items() for link in re.findall(r"\]\(([^)#:]+)[)#]", text)]
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []
    assert [name for name in (*ce.__all__, *agents.__all__) if name not in texts[ROOT / "docs" / "reference.md"]] == []
    assert [name for name in ce.ENV_IDS if name not in texts[ROOT / "docs" / "environments.md"]] == []


@pytest.mark.parametrize("page", write_results.PAGES, ids=lambda page: page.name)
def test_the_tables_are_those_of_the_stored_runs(page):
    """When this fails, run python docs/write_results.py."""
    text = page.read_text(encoding="utf-8")
    assert write_results.MARKED.search(text) and write_results.rewritten(text) == text


def run_example(name, monkeypatch, capsys, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    return capsys.readouterr().out


def test_the_demo_shows_the_idea(monkeypatch, capsys, tmp_path):
    printed = run_example("demo.py", monkeypatch, capsys, tmp_path / "demo.png")
    *others, default = map(float, re.findall(r"(\d\.\d+)$", printed, re.MULTILINE))
    assert len(others) == 3 and default < 0.8 * min(others) and (tmp_path / "demo.png").stat().st_size


@pytest.mark.slow
def test_quickstart(monkeypatch, capsys):
    behavior, common, best = map(float, re.findall(r"regret (\S+)", run_example("quickstart.py", monkeypatch, capsys)))
    assert best < common < behavior


@pytest.mark.slow
def test_a_trained_ppo_is_the_expert(monkeypatch, capsys):
    pytest.importorskip("stable_baselines3")
    expert, clone, default = map(float, re.findall(r"(\d+) steps", run_example("ppo_expert.py", monkeypatch, capsys)))
    assert 25 < expert < clone and default >= expert  # A uniform policy lasts 22 steps.


@pytest.mark.slow
def test_an_expert_reads_minigrids_map(monkeypatch, capsys):
    pytest.importorskip("minigrid")
    printed = run_example("minigrid_expert.py", monkeypatch, capsys)
    assert "uint8 images of shape (3, 3, 3)" in printed
    expert, _, learned = map(float, re.findall(r": (\S+)", printed))
    assert 0 < expert < learned


def test_a_learned_world_is_compared_with_held_out_episodes_and_trained_in():
    world = agents.load(ROOT / "tests" / "saved" / "v4" / "world.policy").environment()
    held_out, simulated = (ce.collect(world, 500, seed) for seed in (0, 1))
    memory = runpy.run_path(str(ROOT / "examples" / "learned_world.py"))["comparison"](held_out, simulated).axes[3]
    assert memory.lines[1].get_ydata()[0] == pytest.approx(0.5, abs=0.08)  # W is a coin, plus noise of the same spread.
    ppo = pytest.importorskip("stable_baselines3").PPO("MultiInputPolicy", ce.InfoInObservation(world), n_steps=64)
    assert ppo.learn(64).num_timesteps == 64


def test_the_d3rlpy_export(monkeypatch, capsys, tmp_path):
    assert "6000 steps" in run_example("d3rlpy_cql.py", monkeypatch, capsys, "export", tmp_path / "log.npz")


@pytest.mark.parametrize("name", ["icu", "rhc"])
@pytest.mark.slow
def test_the_real_data_examples(name, monkeypatch, capsys):
    assert "WHAT EACH POLICY WOULD GAIN" in run_example(
        f"{name}.py", monkeypatch, capsys, real_data(f"{name}.csv"), 500
    )


@pytest.mark.slow
def test_the_replayed_examples_read_the_publishers_columns(monkeypatch, capsys, tmp_path):
    table = pd.read_csv(real_data("support.csv"))[:2500].rename(columns={"num_co": "num.co"})
    published = table.assign(**{"d.time": np.where(table.truth == "survives", 400, 20)}).drop(
        columns=["human", "truth"]
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    published.to_csv("support2.csv", index=False)
    physicians = re.findall(r"right for (\S+)%", run_example("support.py", monkeypatch, capsys, "support2.csv", 1))[0]
    assert float(physicians) == pytest.approx(100 * (table.human == table.truth).mean(), abs=3)
    assert "the plan:" in run_example("support_pilot.py", monkeypatch, capsys, "support2.csv")


def test_the_torch_agent_learns_from_transitions():
    pytest.importorskip("torch")
    network = runpy.run_path(str(ROOT / "examples" / "torch_agent.py"))["QNetwork"]
    # Action 1 costs 1 at the first step, and leads to a second step that is worth 3.
    first = np.random.default_rng(0).integers(2, size=400)
    state, action = np.column_stack([0 * first, 1 + first]), np.column_stack([first, 0 * first])
    reward = np.column_stack([-first, 3 * first])
    data = ce.Dataset(state.ravel(), action.ravel(), reward.ravel(), lengths=np.full(400, 2))
    assert network(steps=200).fit(data).act(data.history(0)).all()


@pytest.mark.slow
def test_the_example_of_poor_overlap_gives_no_verdict(monkeypatch, capsys):
    printed = run_example("lalonde.py", monkeypatch, capsys, real_data("lalonde.csv"))
    assert "No evidence of a gain" in printed and "Warning, poor overlap" in printed


@pytest.mark.parametrize("horizon", [2, 10])
def test_the_sepsis_recipe_on_the_open_eicu_rows(horizon):
    table = pd.read_csv(real_data("eicu_demo.csv")).sort_values(["icustayid", "bloc"])
    data = runpy.run_path(str(ROOT / "examples" / "mimic_sepsis.py"))["prepare"](
        table.sample(frac=1, random_state=0), horizon
    )
    stays = table.groupby("icustayid").agg(blocs=("bloc", "size"), died=("died_in_hosp", "max")).query("blocs > 1")
    assert np.array_equal(data.lengths, np.minimum(stays.blocs - 1, horizon))
    charged = np.add.reduceat(data.reward <= -24, data.starts) > 0
    assert np.array_equal(charged, (stays.died == 1) & (stays.blocs - 1 < horizon))


@pytest.mark.slow
def test_the_sepsis_script(monkeypatch, capsys, tmp_path):
    pd.read_csv(real_data("eicu_demo.csv"))[:6000].to_csv(tmp_path / "sepsis.csv", index=False)
    assert "No evidence of a gain" in run_example("mimic_sepsis.py", monkeypatch, capsys, tmp_path / "sepsis.csv", 2)


@pytest.mark.slow
def test_where_the_person_adds_nothing_no_harm_is_done(monkeypatch, capsys):
    printed = run_example("replays.py", monkeypatch, capsys, "chexpert", real_data("chexpert.csv"), 1)
    radiologist, *_, default = map(float, re.findall(r"right for (\S+)%", printed))
    assert default > radiologist


def test_the_sections_that_modules_point_to_exist():
    sections = set(re.findall(r"^#+ (.*)", (ROOT / "docs" / "method.md").read_text(encoding="utf-8"), re.MULTILINE))
    for folder in ("regression/sparse", "models", "identification", "default"):
        for path in (ROOT / "agents" / folder).rglob("[!_]*.py"):
            named = re.findall(r'See "(.*)" in docs/method.md', path.read_text(encoding="utf-8"))
            assert set(named) <= sections, path
