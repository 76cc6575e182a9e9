"""The demand benchmark of Xu, Kanagawa and Gretton (2021): the standard test of a bridge.

    python benchmarks/demand_study.py [DATASETS] [--store]

Each bridge fits h(price, W) on 5,000 rows, with instruments (price, Z). The error is the mean square, over ten prices
from 10 to 30, of its average over W less the true mean sales at that price.
"""

import click
import numpy as np
import pandas as pd
from studying import over_datasets, store, store_option

import agents

PRICES = np.linspace(10, 30, 10)
BRIDGES = [agents.AutoBridge, agents.KernelBridge]


def market(n: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """The effect of demand, W, Z and the price."""
    u = rng.uniform(0, 10, n)
    noise = rng.standard_normal((4, n))
    g = 2 * ((u - 5) ** 4 / 600 + np.exp(-4 * (u - 5) ** 2) + u / 10 - 2)
    z = np.column_stack([2 * np.sin(np.pi * u / 5) + noise[0], 2 * np.cos(np.pi * u / 5) + noise[1]])
    return g, 7 * g + 45 + noise[2], z, 35 + (z[:, 0] + 3) * g + z[:, 1] + noise[3]


def mean_sales(price: np.ndarray, w: np.ndarray, g: np.ndarray) -> np.ndarray:
    return price * np.minimum(np.exp((w - price) / 10), 5) - 5 * g


def errors(seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    g, w, z, price = market(5000, rng)
    sales = mean_sales(price, w, g) + rng.standard_normal(len(w))
    all_g, all_w, _, _ = market(1_000_000, rng)
    truth = np.array([mean_sales(each, all_w, all_g).mean() for each in PRICES])
    found = []
    for bridge in BRIDGES:
        fitted = bridge().fit(np.column_stack([price, w]), sales, np.column_stack([price, z]))
        curve = [fitted.predict(np.column_stack([np.full(len(w), each), w])).mean() for each in PRICES]
        found.append(float(np.mean((curve - truth) ** 2)))
    return found


@click.command()
@click.argument("datasets", default=20)
@store_option
def main(datasets: int, is_stored: bool) -> None:
    table = pd.DataFrame(over_datasets(errors, datasets), columns=[bridge.__name__ for bridge in BRIDGES])
    print(table.quantile([0.25, 0.5, 0.75]).round(1))
    if is_stored:
        store("demand", table)


if __name__ == "__main__":
    main()
