"""Agents that the benchmark tests load by name."""

import dataclasses
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np


def follow(history):
    return history.recommendation


def illegal(history):
    return 99


class Raises:
    def fit(self, data):
        raise RuntimeError("<img src=x onerror=\"document.title='hacked'\">")


class Hangs:
    def fit(self, data):
        time.sleep(600)


class Crashes:
    def fit(self, data):
        os._exit(3)


class Noisy:
    """Prints, and draws from the global generator."""

    def act(self, history):
        print("thinking")
        return np.random.randint(2, size=len(history))  # noqa: NPY002


class Logs:
    """Notes each fit, and holds at seed 3 for as long as the file ``hold`` exists."""

    def __init__(self, folder, seed):
        self.folder, self.seed = Path(folder), seed

    def fit(self, data):
        with open(self.folder / "log", "a") as file:
            print(self.seed, os.getpid(), os.environ["OPENBLAS_NUM_THREADS"], file=file)
        while self.seed == 3 and (self.folder / "hold").exists():
            time.sleep(0.05)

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
    """Starts a process in a session of its own, and one in the same, and then holds the interpreter's lock."""

    def __init__(self, folder):
        self.folder = Path(folder)

    def fit(self, data):
        sleeper = [sys.executable, "-c", "import time; time.sleep(120)"]
        pids = [os.getpid(), *(subprocess.Popen(sleeper, start_new_session=own).pid for own in (False, True))]
        (self.folder / "pids").write_text(" ".join(map(str, pids)))
        sum(range(10**11))
