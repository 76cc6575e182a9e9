"""KernelBridge beside ApproxRKHSIVCV, the solver that the paper used.

    python benchmarks/kernel_speed.py [PATH]

PATH is a copy of the GitHub repository rui-miao/ProxITR. Without one, only KernelBridge is measured. Both get 25
components, 6 folds, 30 penalties, and 9 bandwidths at the deciles of the distances between rows.
"""

import importlib.util
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

import agents

ROWS = 10_000
DATASETS = 5


def problem(seed: int, curved: bool) -> tuple[np.ndarray, ...]:
    """X, y, the instruments and the true bridge at X."""
    s, u, w_noise, z_noise, noise = np.random.default_rng(seed).standard_normal((5, ROWS))
    if curved:
        w = u + 0.5 * w_noise
        z = u + 0.5 * z_noise
        mean = np.sin(u) + np.cos(s)
        bridge = np.sin(w) * np.exp(0.125) + np.cos(s)
    else:
        w = s + 3 * u + w_noise
        z = 3 * s + u + z_noise
        mean = u / 2
        bridge = (w - s) / 6
    return np.column_stack([w, s]), mean + 0.5 * noise, np.column_stack([z, s]), bridge


def ours(X: np.ndarray) -> agents.KernelBridge:
    sample = X[:500] / np.subtract(*np.quantile(X, [0.75, 0.25], axis=0))
    deciles = np.quantile(pdist(sample), np.arange(1, 10) / 10)
    penalties = np.geomspace(0.1, 1e5, 30) * (5 / ROWS**0.4) ** 2 / (2 * ROWS)  # The peer's grid, in our units.
    return agents.KernelBridge(25, bandwidth=deciles / deciles[4], penalty=penalties, folds=6)


def load_peer(folder: str) -> Any:
    spec = importlib.util.spec_from_file_location("peer", Path(folder) / "src" / "rkhs_scaler.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return lambda X: module.ApproxRKHSIVCV(n_components=25, n_gamma_hs=10, n_alphas=30, cv=6)


if __name__ == "__main__":
    solvers = {"KernelBridge": ours} | ({"ApproxRKHSIVCV": load_peer(sys.argv[1])} if sys.argv[1:] else {})
    for curved in (False, True):
        results = {name: [] for name in solvers}
        for seed in range(DATASETS):
            X, y, instruments, truth = problem(seed, curved)
            for name, make in solvers.items():
                started = time.perf_counter()
                fitted = make(X).fit(X, y, instruments)
                seconds = time.perf_counter() - started
                results[name].append((seconds, np.sqrt(np.mean((fitted.predict(X).ravel() - truth) ** 2))))
        means = {name: np.mean(rows, axis=0) for name, rows in results.items()}
        for name, (seconds, error) in means.items():
            ratio = seconds / means["KernelBridge"][0]
            print(
                f"{'curved' if curved else 'linear'} bridge, {name}: {seconds:.2f} s ({ratio:.1f}x), error {error:.3f}"
            )
