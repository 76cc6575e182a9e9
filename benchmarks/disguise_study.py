"""SuperAgent's share of the gain on each family of ``blessing`` and ``wide``, with each log written down in other ways.

python benchmarks/disguise_study.py [FAMILY ...] [--problems COUNT] [--development] [--only DISGUISE]
"""

from functools import partial

import click
import numpy as np
import pandas as pd
from disguises import DISGUISES, Disguise
from studying import over_datasets

import agents
from agents.bench.config import Run, expand, load_config
from agents.bench.logs import log_for, task_for
from agents.bench.references import baselines_for
from agents.bench.results import HARM
from confounded_envs.rollouts.evaluate import rollout_returns

#: Each family's suite, and the episodes in a log.
FAMILIES = {
    "Maze": ("wide", 300),
    "Process": ("wide", 500),
    "Clinic": ("blessing", 4000),
    "Trading": ("blessing", 500),
    "Driving": ("blessing", 500),
    "Stimulation": ("blessing", 500),
}
ROLLOUT_STEPS = 40_000
PLAIN = "as collected"


def runs_of(family: str, development: bool) -> list[Run]:
    suite, size = FAMILIES[family]
    config = load_config(suite)
    problems = [0, 19] if development else None
    runs = expand(config, {}, False, None, ["SuperAgent"], problems)
    return [run for run in runs if run["env"] == f"Confounded{family}-v0" and run["size"] == size]


def share(jobs: list[tuple[Run, str]], number: int) -> tuple[float, float]:
    """The share and its standard error, or NaN where the disguise does not apply."""
    run, name = jobs[number]
    data = log_for(run)
    env = task_for(run)
    disguise = Disguise() if name == PLAIN else DISGUISES[name](data)
    if disguise is None:
        return np.nan, np.nan
    policy = disguise.policy(agents.SuperAgent().fit(disguise.log(data)))
    rollouts = env, min(ROLLOUT_STEPS // data.horizon, run["episodes"]), run["rollout_seed"]
    gains = rollout_returns(policy, *rollouts) - rollout_returns(agents.FollowRecommendation(), *rollouts)
    gains /= baselines_for(run)[1]["possible_gain"]
    return gains.mean(), gains.std() / np.sqrt(len(gains))


@click.command()
@click.argument("families", nargs=-1, type=click.Choice(list(FAMILIES)))
@click.option("--problems", default=4, help="Of each family.")
@click.option("--development", is_flag=True, help="Take them from those that are kept for development.")
@click.option("--only", multiple=True, type=click.Choice(list(DISGUISES)))
def main(families: tuple[str, ...], problems: int, development: bool, only: tuple[str, ...]) -> None:
    names = [PLAIN, *(only or DISGUISES)]
    for family in families or FAMILIES:
        jobs = [(run, name) for run in runs_of(family, development)[:problems] for name in names]
        shares, errors = over_datasets(partial(share, jobs), len(jobs), first=0).reshape(-1, len(names), 2).T
        table = pd.DataFrame(shares, names).dropna(how="all")
        summary = {
            "mean": table.mean(axis=1),
            "change": (table - table.loc[PLAIN]).mean(axis=1),
            "worst change": (table - table.loc[PLAIN]).min(axis=1),
            "runs": table.count(axis=1),
            "harmed": pd.Series((shares + 2 * errors < -HARM).sum(axis=1), names)[table.index],
        }
        print(f"{family}\n{pd.DataFrame(summary).round(2)}\n", flush=True)


if __name__ == "__main__":
    main()
