"""Two workers beside one, on a grid that keeps the processor busy. The workers' start-up is included."""

import tempfile

from measuring import best_times

import agents

GRID = {"seeds": 32, "agents": {"super": "SuperAgent"}, "environments": [{"id": "ConfoundedInvestment-v0"}]}


def run(workers: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        agents.run_benchmark(GRID, folder, workers=workers)


if __name__ == "__main__":
    one, two = best_times(lambda: run(1), lambda: run(2), repeats=1)
    print(f"one worker {one:.1f} s, two {two:.1f} s: {one / two:.2f} times as fast (target 1.6)")
