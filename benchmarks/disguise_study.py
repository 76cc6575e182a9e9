"""SuperAgent's share of the gain on each family of ``blessing`` and ``wide``, with each log written down in other ways.

python benchmarks/disguise_study.py [FAMILY ...] [--problems COUNT] [--development] [--only DISGUISE] [--store]
"""

from functools import partial

import click
import numpy as np
import pandas as pd
from disguises import DISGUISES, Disguise
from studying import over_datasets, store, store_option

import agents
from agents.bench.cells.logs import log_for, task_for
from agents.bench.cells.references import share_scale_for
from agents.bench.config import expand, load_config
from agents.bench.records import Run
from agents.bench.reporting.results import HARM
from confounded_envs.rollouts.evaluate import rollout_returns

#: Each family's suite, the episodes in a log, and how many problems are tried. A world model is slow to fit.
FAMILIES = {
    "Maze": ("wide", 300, 5),
    "Process": ("wide", 500, 5),
    "Clinic": ("blessing", 4000, 5),
    "Trading": ("blessing", 500, 1),
    "Driving": ("blessing", 500, 1),
    "Stimulation": ("blessing", 500, 1),
}
ROLLOUT_STEPS = 40_000
PLAIN = "as collected"


def runs_of(family: str, development: bool) -> list[Run]:
    suite, size, _ = FAMILIES[family]
    config = load_config(suite)
    problems = [0, 19] if development else None
    runs = expand(config, {}, False, None, ["SuperAgent"], problems)
    return [run for run in runs if run.env == f"Confounded{family}-v0" and run.size == size]


def share(jobs: list[tuple[Run, str]], number: int) -> tuple[float, float]:
    """The share and its standard error, or NaN where the disguise does not apply."""
    run, name = jobs[number]
    data = log_for(run)
    env = task_for(run)
    disguise = Disguise() if name == PLAIN else DISGUISES[name](data)
    if disguise is None:
        return np.nan, np.nan
    policy = disguise.policy(agents.SuperAgent().fit(disguise.log(data)))
    rollouts = env, min(ROLLOUT_STEPS // data.horizon, run.episodes), run.rollout_seed
    gains = rollout_returns(policy, *rollouts) - rollout_returns(agents.FollowRecommendation(), *rollouts)
    gains /= share_scale_for(run).possible_gain
    return gains.mean(), gains.std() / np.sqrt(len(gains))


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    """A row for each disguise. A change is from the same problem's log as it was collected."""
    plain = runs[runs.disguise == PLAIN].set_index("problem").share
    runs = runs.assign(change=runs.share - runs.problem.map(plain), harmed=runs.share + 2 * runs.stderr < -HARM)
    return runs.groupby("disguise", sort=False).agg(
        share=("share", "mean"), change=("change", "mean"), runs=("share", "size"), harmed=("harmed", "sum")
    )


@click.command()
@click.argument("families", nargs=-1, type=click.Choice(list(FAMILIES)))
@click.option("--problems", type=int, help="Of each family.")
@click.option("--development", is_flag=True, help="Take them from those that are kept for development.")
@click.option("--only", multiple=True, type=click.Choice(list(DISGUISES)))
@store_option
def main(
    families: tuple[str, ...], problems: int | None, development: bool, only: tuple[str, ...], is_stored: bool
) -> None:
    names = [PLAIN, *(only or DISGUISES)]
    for family in families or FAMILIES:
        jobs = [
            (run, name) for run in runs_of(family, development)[: problems or FAMILIES[family][2]] for name in names
        ]
        shares, errors = over_datasets(partial(share, jobs), len(jobs), first=0).T
        runs = pd.DataFrame([(run.parameters["problem"], name) for run, name in jobs], columns=["problem", "disguise"])
        runs = runs.assign(share=shares, stderr=errors).dropna()
        print(f"{family}\n{summary(runs).round(2)}\n", flush=True)
        if is_stored:
            store(f"disguises_{family.lower()}", runs)


if __name__ == "__main__":
    main()
