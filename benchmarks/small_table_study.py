"""Does SuperAgent lose to the expert on small tables, where little can be gained?

    python benchmarks/small_table_study.py [PROBLEMS] [--development] [--store]

Each kind of table has that many problems. A share is the gain over the expert, as a part of the best super-policy's.
"""

from functools import partial

import click
import pandas as pd
from small_tables import KINDS, Problem
from studying import over_datasets, store, store_option

import agents
from agents.bench.problems import FIRST_REPORTED
from agents.bench.reporting.results import HARM

NEW_CASES = 20_000
MOST_PROBLEMS = FIRST_REPORTED // len(KINDS)  # So that those for development stay below the reported ones.


def kind_of(seed: int) -> str:
    return list(KINDS)[seed % len(KINDS)]


def gains(new_cases: int, seed: int) -> tuple[float, float]:
    """The default's, and the best super-policy's."""
    problem = Problem(KINDS[kind_of(seed)], seed)
    agent = agents.SuperAgent().fit(problem.log(seed + 10**6))
    new = problem.cases(new_cases, seed + 2 * 10**6)
    return new.gain(agent.predict(new.table)), new.gain(new.best)


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    runs = runs.assign(share=runs.gain / runs.attainable)
    runs = pd.concat([runs, runs.assign(kind="all")]).assign(harmed=lambda each: each.share < -HARM)
    return runs.groupby("kind", sort=False).agg(
        tables=("share", "size"), share=("share", "mean"), worst=("share", "min"), harmed=("harmed", "sum")
    )


@click.command()
@click.argument("problems", default=10, type=click.IntRange(1, MOST_PROBLEMS))
@click.option("--development", is_flag=True, help="Take them from those that are kept for development.")
@store_option
def main(problems: int, development: bool, is_stored: bool) -> None:
    first = 0 if development else FIRST_REPORTED
    seeds = range(first, first + problems * len(KINDS))
    runs = pd.DataFrame(over_datasets(partial(gains, NEW_CASES), len(seeds), first), columns=["gain", "attainable"])
    runs = runs.assign(problem=seeds, kind=[kind_of(seed) for seed in seeds])
    print(summary(runs).round(2).to_string())
    if is_stored:
        store("small_tables", runs)


if __name__ == "__main__":
    main()
