"""A fit leaves the user's process as it found it, and works in forks, in threads and under any setting of JAX."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from agents.core.threads import LEAST_ROWS, side_by_side
from agents.models.world.workers import in_worker

needs_fork = pytest.mark.skipif(sys.platform == "win32", reason="it has neither fork nor SIGKILL")
#: A worker that has begun this call says so, and then stays busy.
BUSY = """
import os, time
from agents.core.threads import LEAST_ROWS, side_by_side
from agents.models.world.workers import in_worker

class Busy:
    def __reduce__(self):
        return exec, ("import time; print('busy', flush=True); time.sleep(600)",)

side_by_side(lambda _: in_worker("networks:single", Busy()), range(2), LEAST_ROWS)
"""


def run(program, **variables):
    done = subprocess.run(
        [sys.executable, "-c", program], env=os.environ | variables, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    return done


def rates(_=None):
    return in_worker("training.gradients:learning_rates", 1.0, 2, 1, 2).tolist()


def test_overlapping_fits_give_blas_its_threads_back(monkeypatch):
    """The first to begin is also the first to end."""
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    first_began, second_began, first_ended = (threading.Event() for _ in range(3))

    def first():
        side_by_side(lambda _: (first_began.set(), second_began.wait()), range(2), LEAST_ROWS)
        first_ended.set()

    def second():
        first_began.wait()
        side_by_side(lambda _: (second_began.set(), first_ended.wait()), range(2), LEAST_ROWS)

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        before = threadpool_info()
        for future in [pool.submit(first), pool.submit(second)]:
            future.result()
        assert threadpool_info() == before


@pytest.mark.slow
def test_a_fit_without_a_world_model_starts_neither_jax_nor_a_worker():
    program = """
import subprocess, sys, gymnasium as gym, agents, confounded_envs as ce
from agents.models.world import workers
workers.PROGRAM = "raise SystemExit(1)"
agents.SuperAgent().fit(ce.collect(gym.make("ConfoundedProcess-v0", problem=4, horizon=6), 150, seed=0))
print("jax" in sys.modules)
"""
    assert run(program).stdout.strip() == "False"


@pytest.mark.slow
@needs_fork
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_pools_forked_worker_trains_after_its_parent_has():
    assert rates() == [0, 0.5, 1, 1, 0.5]
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(rates).get(timeout=300) == rates()


@pytest.mark.slow
def test_a_workers_error_reaches_the_caller_and_a_dead_worker_is_replaced():
    class Fatal:
        def __reduce__(self):
            return os._exit, (3,)

    with pytest.raises(ValueError, match="could not convert"):
        in_worker("networks:single", "text")
    with pytest.raises(RuntimeError, match="status 3"):
        in_worker("networks:single", Fatal())
    assert in_worker("networks:single", 2) == 2


@pytest.mark.slow
def test_neither_the_users_settings_nor_a_cache_that_cannot_be_written_matter(tmp_path):
    (tmp_path / "file").touch()
    program = """
import jax
from agents.models.world.workers import in_worker
before = dict(jax.config.values)
print(repr(in_worker("training.gradients:learning_rates", 1.0, 1, 0, 2)), jax.config.values == before)
"""
    settings = {"JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "tpu", "JAX_TRANSFER_GUARD": "disallow", "XLA_FLAGS": "--no"}
    cache = {"SUPERRL_JAX_COMPILATION_CACHE_DIR": str(tmp_path / "file" / "cache")}
    done = run(program, **settings, **cache, SUPERRL_JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0")
    assert (done.stdout.strip(), done.stderr) == ("array([0. , 1. , 0.5], dtype=float32) True", "")


@pytest.mark.slow
@needs_fork
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_a_fit_that_is_stopped_ends_at_once_and_leaves_no_worker(name):
    """The workers share its standard error, which closes only when the last of them has gone."""
    program = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + BUSY
    environment = os.environ | {"OMP_NUM_THREADS": "2"}
    with subprocess.Popen([sys.executable, "-c", program], env=environment, stderr=subprocess.PIPE, text=True) as fit:
        assert fit.stderr.readline().startswith("busy")
        fit.send_signal(getattr(signal, name))
        fit.communicate(timeout=60)
    assert fit.returncode == -getattr(signal, name)


@pytest.mark.slow
@needs_fork
def test_boosted_trees_are_fitted_and_read_in_a_fork_after_the_user_ran_lightgbm_on_several_threads():
    program = """
import multiprocessing, lightgbm, numpy as np
from agents.regression.boosting import BoostedTrees

X = np.random.default_rng(0).normal(size=(500, 2))

def fitted(column):
    return BoostedTrees.cross_fit(X, X[:, column], np.ones(500), np.arange(500) % 2)[0]

def errors(trees):
    return [np.std(trees.predict(X) - X[:, 0]), np.std(fitted(1).predict(X) - X[:, 1])]

with multiprocessing.get_context("fork").Pool(1) as pool:
    trees = pool.apply(fitted, [0])
lightgbm.train({"num_threads": 2, "verbose": -1}, lightgbm.Dataset(X, X[:, 0]), 3)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(max(pool.apply_async(errors, [trees]).get(timeout=60)))
"""
    assert float(run(program, OMP_NUM_THREADS="2").stdout) < 0.3
