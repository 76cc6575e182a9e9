"""Whether verdicts hold when features come together: every pair of switches, with and without a true gain.

    python benchmarks/verdict_audit.py [--designs COUNT] [--first-seed SEED] [--out runs.csv] [--store]
    python benchmarks/verdict_audit.py --only way=mediator --only outcome=rare --runs 40

The second form runs one pair again, with the other switches at random. Seeds below 1,000 are for development.
"""

from collections import defaultdict
from functools import partial

import click
import numpy as np
import pandas as pd
from audit.analysis import Result, analysed
from audit.design import SWITCHES, Setting, covering, pairs_of, random_setting
from joblib import Parallel, delayed
from scipy import stats
from studying import quietly, store, store_option

WORST_PAIRS = 4


def run(settings: list[Setting], first_seed: int) -> pd.DataFrame:
    jobs = [(setting, has_gain) for setting in settings for has_gain in (False, True)]
    seeds = range(1000 * first_seed, 1000 * first_seed + len(jobs))
    results = Parallel(n_jobs=-1)(
        delayed(quietly)(partial(analysed, *job), x) for job, x in zip(jobs, seeds, strict=True)
    )
    plan = pd.DataFrame([setting | {"has gain": has_gain} for setting, has_gain in jobs]).assign(seed=seeds)
    return plan.join(pd.DataFrame(results, columns=Result._fields))


def summary(runs: pd.DataFrame) -> dict[str, str]:
    trusted = runs[runs.trusted]
    null = runs[runs.truth <= 0]
    counts = {
        "given and trusted": runs.trusted,
        "of those, covering": trusted.covers,
        "of those that override, covering": trusted.covers[trusted.high > trusted.low],
        "trusted gains where the truth is at most 0": null.trusted & (null.low > 0),
        "valid assumptions refuted": runs.refuted,
    }
    return {name: f"{flags.sum()} of {len(flags)} ({flags.mean():.1%})" for name, flags in counts.items()}


def worst_pairs(runs: pd.DataFrame, fails: pd.Series, rate: float) -> list[str]:
    """Each with the chance of so many failures at the usual rate. Among so many pairs, 1 in 1,000 is to be expected."""
    found = defaultdict(list)
    for (_, row), failed in zip(runs.iterrows(), fails, strict=True):
        for pair in pairs_of(row):
            found[pair].append(failed)
    chances = {pair: stats.binom.sf(sum(own) - 1, len(own), rate) for pair, own in found.items()}
    worst = sorted(chances, key=chances.__getitem__)[:WORST_PAIRS]
    return [f"{dict(pair)}: {sum(found[pair])} of {len(found[pair])}, p = {chances[pair]:.2g}" for pair in worst]


def _position(text: str) -> tuple[str, object]:
    name, _, value = text.partition("=")
    for position in SWITCHES.get(name, ()):
        if str(position) == value:
            return name, position
    raise click.BadParameter(f"{text!r} is no position of a switch: {SWITCHES}")


@click.command()
@click.option("--designs", default=4, help="How many times to cover every pair.")
@click.option("--first-seed", default=1000)
@click.option("--only", multiple=True, metavar="SWITCH=POSITION")
@click.option("--runs", "count", default=40, help="With --only.")
@click.option("--out", help="Where to write each run, as CSV.")
@store_option
def main(designs: int, first_seed: int, only: tuple[str, ...], count: int, out: str | None, is_stored: bool) -> None:
    rng = np.random.default_rng(first_seed)
    if only:
        settings = [random_setting(rng, dict(map(_position, only))) for _ in range(count // 2)]
    else:
        settings = [setting for _ in range(designs) for setting in covering(rng)]
    runs = run(settings, first_seed)
    if out:
        runs.to_csv(out, index=False)
    if is_stored:
        store("verdicts", runs.drop(columns="doubt"))
    print(pd.Series(summary(runs)).to_string())
    trusted = runs[runs.trusted]
    print("\nThe pairs that miss most:", *worst_pairs(trusted, ~trusted.covers, 0.05), sep="\n")
    print("\nThe pairs that are trusted least:", *worst_pairs(runs, ~runs.trusted, 0.15), sep="\n")
    print("\nThe reasons:", runs.doubt[~runs.trusted].str[:40].value_counts().to_string(), sep="\n")


if __name__ == "__main__":
    main()
