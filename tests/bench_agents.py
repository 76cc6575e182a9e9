"""Agents that the benchmark tests load by name."""

import dataclasses
import multiprocessing
import os
import subprocess
import sys
from pathlib import Path

import numpy as np


def follow(history):
    return history.recommendation


def illegal(history):
    return 99


class Raises:
    def fit(self, data):
        raise RuntimeError("<img src=x onerror=\"document.title='hacked'\">")


class Noisy:
    """Prints, and draws from the global generator."""

    def act(self, history):
        print("thinking")
        return np.random.randint(2, size=len(history))  # noqa: NPY002


class Logs:
    """Notes each fit in the current folder. The first time that it has seed 3, it starts processes and hangs."""

    def __init__(self, seed):
        self.seed = seed

    def fit(self, data):
        for name, word in (("seeds", self.seed), ("threads", os.environ["OPENBLAS_NUM_THREADS"])):
            with open(name, "a") as file:
                print(word, file=file)
        if self.seed == 3 and not Path("pids").exists():
            Spawns("pids", "hang").fit(data)

    act = staticmethod(follow)


def anything(seen, action=0):
    return action


@dataclasses.dataclass(frozen=True)
class Frozen:
    action: int = 0

    def fit(self, data):
        return Frozen(1)

    def act(self, history):
        return self.action


made = Frozen()


class Torchy:
    """Imports torch only when it is fitted."""

    def fit(self, data):
        import torch

        self.threshold = torch.randn(1).item()

    def act(self, history):
        return history.z[:, 0] > self.threshold


class Spawns:
    """Starts a plain process, one in a session of its own, and one without the worker's variables."""

    def __init__(self, pids, ending):
        self.pids, self.ending = Path(pids), ending

    def fit(self, data):
        sleeper = [sys.executable, "-S", "-c", "import time; time.sleep(200)"]
        children = [subprocess.Popen(sleeper, **each) for each in ({}, {"start_new_session": True}, {"env": {}})]
        self.pids.write_text(" ".join(map(str, [os.getpid(), *(child.pid for child in children)])))
        if self.ending == "crash":
            os._exit(3)
        if self.ending == "hang":
            sum(range(10**10))  # It holds the interpreter's lock, as compiled code may.

    act = staticmethod(follow)


class Forks:
    """Does its work in a process of its own, as ``multiprocessing`` starts one anywhere else."""

    def fit(self, data):
        assert multiprocessing.get_start_method() == multiprocessing.get_all_start_methods()[0]
        with multiprocessing.Pool(1) as pool:
            self.action = pool.apply(abs, (-1,))

    def act(self, history):
        return self.action
