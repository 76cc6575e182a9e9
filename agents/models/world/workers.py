"""The processes in which a world model is trained.

JAX hangs in a fork, obeys the user's own settings, and crashes if Python exits while it compiles. So it runs only in
workers: new Python processes that are kept for the next call, and end when their parent does. They are started with
``subprocess``, since ``multiprocessing`` would run the user's script again, and refuses to start from a pool's worker.

A worker sees none of the user's ``JAX_*`` variables. It takes ``SUPERRL_JAX_*`` in their place.
"""

from __future__ import annotations

import atexit
import io
import os
import pickle
import pkgutil
import queue
import subprocess
import sys
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import Any

import joblib
import platformdirs

from agents.core.threads import stop_if_abandoned

#: Ctrl-C is for the parent to handle. Answers get the pipe to themselves, and whatever is printed goes to stderr.
PROGRAM = f"""
import os, signal
signal.signal(signal.SIGINT, signal.SIG_IGN)
answers = os.dup(1)
os.dup2(2, 1)
from {__name__} import serve
serve(answers)
"""
#: Where the cache cannot be read or written, JAX only warns, and compiles.
CACHE_WARNINGS = [f"-Wignore:Error {doing} persistent compilation cache entry" for doing in ("reading", "writing")]
CACHE_BYTES = 2**28
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NPROC")  # JAX reads the last.


def _environment() -> dict[str, str]:
    users = ("JAX_", "XLA_", "PYTHONWARNINGS", "PYTHONINSPECT")
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(users)}
    asked = {name.removeprefix("SUPERRL_"): inherited[name] for name in inherited if name.startswith("SUPERRL_JAX_")}
    paths = [*map(os.path.abspath, sys.path), str(Path(__file__).parents[3])]
    ours = {
        "PYTHONPATH": os.pathsep.join(paths),
        "JAX_PLATFORMS": "cpu",
        "JAX_COMPILATION_CACHE_DIR": str(platformdirs.user_cache_path("confounded-envs", appauthor=False) / "jax"),
        "JAX_COMPILATION_CACHE_MAX_SIZE": str(CACHE_BYTES),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.2",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    }
    return inherited | dict.fromkeys(THREAD_VARIABLES, "1") | ours | asked


class _Worker:
    def __init__(self) -> None:
        command = [sys.executable, "-P", *CACHE_WARNINGS, "-c", PROGRAM]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=_environment())
        assert isinstance(self.process.stdin, io.BufferedWriter) and isinstance(self.process.stdout, io.BufferedReader)
        self.requests = self.process.stdin
        self.answers = self.process.stdout

    def answer(self, request: bytes) -> object:
        """A thread waits on the pipes, so that this one can be interrupted."""
        with ThreadPoolExecutor(1) as thread:
            try:
                future = thread.submit(self._exchange, request)
                while not wait([future], timeout=0.1).done:
                    stop_if_abandoned()
                return future.result()
            except BaseException:
                self.process.kill()
                self.process.wait()
                raise

    def _exchange(self, request: bytes) -> object:
        try:
            pickle.dump(request, self.requests)
            self.requests.flush()
            return pickle.load(self.answers)
        except (BrokenPipeError, EOFError) as error:
            raise RuntimeError(f"the process that trains the world ended with status {self.process.wait()}") from error

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        self.answers.close()
        with suppress(BrokenPipeError):
            self.requests.close()

    def disown(self) -> None:
        """In a fork, whose copies of the pipes would keep the worker alive. Their buffers may be locked for good."""
        self.requests.raw.close()
        self.answers.raw.close()
        self.process.poll()


class _Pool:
    """As many workers as there are calls at once, up to one for each core."""

    def __init__(self) -> None:
        self.workers: set[_Worker] = set()
        self.idle: queue.LifoQueue[_Worker | None] = queue.LifoQueue()
        for _ in range(joblib.cpu_count()):
            self.idle.put(None)

    def answer(self, request: bytes) -> object:
        worker = self.idle.get()
        try:
            stop_if_abandoned()
            if worker is None or worker.process.poll() is not None:
                worker = self._replaced(worker)
            return worker.answer(request)
        finally:
            self.idle.put(worker)

    def _replaced(self, ended: _Worker | None) -> _Worker:
        if ended:
            self.workers.discard(ended)
            ended.close()
        self.workers.add(worker := _Worker())
        return worker


def _start_afresh() -> None:
    global _pool
    for worker in _pool.workers:
        worker.disown()
    _pool = _Pool()


@atexit.register
def _close_all() -> None:
    for worker in list(_pool.workers):
        worker.close()


_pool = _Pool()
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_start_afresh)


def in_worker(function: str, *arguments: object) -> Any:
    """Calls ``"module:function"`` of this folder. The arguments are copied, so pass a seed, and not a generator."""
    answer = _pool.answer(pickle.dumps((f"{__package__}.{function}", arguments)))
    if isinstance(answer, Exception):
        raise answer
    return answer


def serve(descriptor: int) -> None:
    """A worker's life. Its standard input closes when the parent goes, however that happens."""
    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                requests.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    with open(descriptor, "wb") as answers:
        while True:
            pickle.dump(_answer_to(requests.get()), answers)
            answers.flush()


def _answer_to(request: bytes) -> object:
    try:
        function, arguments = pickle.loads(request)
        return pkgutil.resolve_name(function)(*arguments)
    except Exception as error:
        error.add_note(f"In the process that trains the world:\n{traceback.format_exc()}")
        return error
