"""Timing and memory helpers for the scripts in this folder."""

import subprocess
import sys
import time
from collections.abc import Callable


def best_times(*jobs: Callable[[], object], repeats: int = 3) -> list[float]:
    """The shortest time of each job. The jobs take turns, so that a busy machine slows them alike."""
    times = [float("inf")] * len(jobs)
    for _ in range(repeats):
        for index, job in enumerate(jobs):
            started = time.perf_counter()
            job()
            times[index] = min(times[index], time.perf_counter() - started)
    return times


def peak_megabytes(code: str) -> float:
    """The peak resident memory of a fresh Python process that runs ``code``. Linux only."""
    report = "print([line for line in open('/proc/self/status') if 'VmHWM' in line][0].split()[1])"
    finished = subprocess.run([sys.executable, "-c", f"{code}\n{report}"], capture_output=True, text=True, check=True)
    return int(finished.stdout.split()[-1]) / 1024
