"""Ends a worker and all that it started, once standard input closes: python reaper.py PID MARK FOLDER

It is a process of its own, so that it does so even if the runner is killed while the worker is stuck in compiled code.
"""

import os
import shutil
import signal
import sys
from contextlib import suppress

import psutil

#: A worker's descendants inherit this variable, and so are known even after they leave its process group.
MARK_VARIABLE = "SUPERRL_WORKER"


def reap(pid: int, mark: str, shared_folder: str) -> None:
    runner_was_killed = not sys.stdin.read()
    if sys.platform != "win32":
        with suppress(ProcessLookupError, PermissionError):  # macOS gives the second for a group of zombies.
            os.killpg(pid, signal.SIGKILL)
    for process in psutil.process_iter():
        with suppress(psutil.NoSuchProcess, psutil.AccessDenied):
            if process.environ().get(MARK_VARIABLE) == mark:
                process.kill()
    if runner_was_killed:
        shutil.rmtree(shared_folder, ignore_errors=True)


if __name__ == "__main__":
    reap(int(sys.argv[1]), sys.argv[2], sys.argv[3])
