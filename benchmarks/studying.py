"""What the statistical studies share."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TypeVar

import click
import gymnasium as gym
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from confounded_envs import support

RESULTS = Path(__file__).parent / "results"
Result = TypeVar("Result")
store_option = click.option("--store", "is_stored", is_flag=True, help="Replace the published result.")


@cache
def make(name: str, **arguments: object) -> gym.Env:
    return gym.make(f"Confounded{name}-v0", **arguments)


def store(name: str, table: pd.DataFrame) -> None:
    """Keep a study's result, for ``docs/write_results.py``."""
    table.to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.5g")


def quietly(job: Callable[[int], Result], seed: int) -> Result:
    with support.quietly():
        return job(seed)


def over_datasets(job: Callable[[int], object], count: int, first: int = 1000) -> np.ndarray:
    """``job(seed)`` on every core. Seeds and problems below 1,000 are for development, so these start there."""
    return np.array(
        Parallel(n_jobs=-1)(delayed(quietly)(job, seed) for seed in range(first, first + count)), dtype=float
    )
