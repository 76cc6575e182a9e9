"""What must hold however a run ends: no process is left, and no result is stale."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time

import psutil
import pytest
from helpers import ROOT

import agents

TOY = {"seeds": 1, "sizes": [10], "episodes": 200, "environments": [{"id": "ConfoundedToy-v0"}]}
COMMAND = [sys.executable, "-m", "agents.cli", "bench", "grid.toml", "--out", "out", "--workers", "1"]
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")]


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def running(pid):
    try:
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def words_in(path):
    return path.read_text().split() if path.exists() else []


def test_failures_are_recorded_the_rest_go_on_and_no_process_is_left(tmp_path):
    given = {name: f"bench_agents:{name}" for name in ("Raises", "illegal", "follow", "Forks")}
    for ending in ("hang", "crash", "return"):
        given[ending] = {"class": "bench_agents:Spawns", "pids": str(tmp_path / ending), "ending": ending}
    with pytest.warns(UserWarning, match="4 of 7 runs failed. The first is Raises's: RuntimeError"):
        frame = agents.run_benchmark(TOY, tmp_path / "out", agents=given, workers=1, time_limit=3)
    assert list(frame.status) == ["error", "error", "ok", "ok", "timeout", "crashed", "ok"]
    assert "illegal action 99" in frame.error[1]
    assert "status 3" in frame.error[5]
    pids = [pid for ending in ("hang", "crash", "return") for pid in words_in(tmp_path / ending)]
    assert len(pids) == 12
    wait_for(lambda: not any(map(running, pids)))


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize("stop", ["SIGKILL", "SIGTERM", "SIGINT"])
def test_a_stopped_benchmark_leaves_nothing_behind_and_resumes(stop, tmp_path):
    stop = getattr(signal, stop)
    (tmp_path / "grid.toml").write_text(
        'seeds = 6\nsizes = [10]\nagents.mine = "bench_agents:Logs"\n[[environments]]\nid = "ConfoundedToy-v0"\n'
    )
    variables = {"PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'tests'}", "TMPDIR": str(tmp_path)}
    options = {"cwd": tmp_path, "env": os.environ | variables}

    def obey_ctrl_c():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(COMMAND, preexec_fn=obey_ctrl_c, **options) as process:
        try:
            wait_for(lambda: words_in(tmp_path / "pids") and len(list(tmp_path.glob("out/runs/*.json"))) == 3)
            assert list(tmp_path.glob("superrl-*/*.pickle"))
            pids = [child.pid for child in psutil.Process(process.pid).children(recursive=True)]
            assert set(map(int, words_in(tmp_path / "pids"))) <= set(pids)
            process.send_signal(stop)
            assert process.wait(60) == (130 if stop == signal.SIGINT else -stop)
        finally:
            process.kill()
    wait_for(lambda: not any(map(running, pids)))
    wait_for(lambda: not list(tmp_path.glob("superrl-*")))  # No log is left behind.
    if stop == signal.SIGKILL:
        finished = subprocess.run([*COMMAND, "--json"], capture_output=True, check=True, **options)
        assert [row["status"] for row in json.loads(finished.stdout)] == ["ok"] * 6
        assert words_in(tmp_path / "seeds") == list("0123345")
        assert set(words_in(tmp_path / "threads")) == {"1"}


def test_failed_runs_give_a_status_other_than_0_until_they_succeed(superrl, tmp_path):
    """Each agent's fault lies in a file that is loaded late, and no edit changes a file's size or time."""
    sources = {
        "crashes": ("import os; os._exit(0)", "import os; os.getpid()"),
        "unparsed": ("ACTION = (", "ACTION = 1"),
        "by_path": ("assert 0", "assert 1"),
    }
    (tmp_path / "late.py").write_text(
        "import importlib, runpy\n"
        "def policy(history, name):\n"
        "    runpy.run_path('by_path.py') if name == 'by_path' else importlib.import_module(name)\n"
        "    return 0\n"
    )
    entries = "".join(f'agents.{name} = {{ class = "late:policy", name = "{name}" }}\n' for name in sources)
    (tmp_path / "grid.toml").write_text(f'seeds = 1\nsizes = [10]\n{entries}[[environments]]\nid = "ConfoundedToy-v0"')
    for version, statuses in enumerate([["crashed", "error", "error"], ["ok"] * 3]):
        for name, texts in sources.items():
            (tmp_path / f"{name}.py").write_text(texts[version])
            os.utime(tmp_path / f"{name}.py", (1e9, 1e9))
        result = superrl("bench", "grid.toml", "--workers", 1, "--json", status=1 - version)
        assert [row["status"] for row in json.loads(result.stdout)] == statuses
        assert ("3 of 3 runs failed" in result.stderr) == (version == 0)


def test_a_script_needs_no_main_guard_and_may_be_a_daemon(tmp_path):
    script = (
        "import multiprocessing, agents\n"
        "multiprocessing.current_process().daemon = True\n"
        f"print(*agents.run_benchmark({TOY}, 'out', agents={{'noisy': 'bench_agents:Noisy'}}).status)\n"
    )
    (tmp_path / "script.py").write_text(script)
    variables = os.environ | {"PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'tests'}"}
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert done.stdout == "ok\n", done.stderr
    assert set(done.stderr.split()) == {"thinking"}


def test_rivals_that_use_openmp_finish_after_the_runner_has_used_it_on_several_threads(tmp_path):
    """A worker that was a fork of the runner would hang."""
    grid = TOY | {"sizes": [200], "environments": [{"id": "ConfoundedContinuousBandit-v0"}]}
    given = {name: f"agents.bench.rivals:{name}" for name in ("CloneWithAdvice", "LatentCounts")}
    script = (
        "import agents, sklearn.ensemble\n"
        "sklearn.ensemble.HistGradientBoostingClassifier(max_iter=1).fit([[0], [1]] * 50, [0, 1] * 50)\n"
        f"print(*agents.run_benchmark({grid}, 'out', agents={given}, workers=1, time_limit=60).status)\n"
    )
    variables = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "2"}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert done.stdout == "ok ok\n", done.stderr


@pytest.mark.parametrize("release", ["v1", "v2", "v3", "v4"])
def test_an_earlier_releases_folder_is_resumed(release, tmp_path):
    shutil.copytree(ROOT / "tests" / "saved" / release / "results", tmp_path / "out")
    before = {path: path.read_bytes() for path in (tmp_path / "out" / "runs").iterdir()}
    run = json.loads((tmp_path / "out" / "plan.json").read_text())["runs"][0]
    block = {"id": run["env"], "fixed": run["parameters"]} | {key: run[key] for key in ("family",) if key in run}
    grid = {"seeds": 1, "sizes": [run["size"]], "episodes": run["episodes"], "environments": [block]}
    frame = agents.run_benchmark(grid, tmp_path / "out", agents={run["agent"]: run["spec"]})
    assert frame.status.tolist() == ["ok"]
    assert {path: path.read_bytes() for path in (tmp_path / "out" / "runs").iterdir()} == before
    assert len(json.loads((tmp_path / "out" / "plan.json").read_text())["runs"]) == len(before)
