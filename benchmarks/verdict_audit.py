"""Whether verdicts hold when features come together, and whether they miss a gain that the textbook finds.

    python benchmarks/verdict_audit.py [--designs 1] [--gains 40] [--nulls 100] [--out runs.csv] [--store]
    python benchmarks/verdict_audit.py --designs 0 --only way=mediator --vary outcome --gains 20 --nulls 0

A design holds every pair of switches, with and without a true gain. Each way then gets more analyses, with the other
switches at random: some with a gain, where the textbook's assumptions hold, and some with nothing to gain.
Seeds below 1,000 are for development.
"""

import sys
import traceback
from collections import defaultdict
from functools import partial

import click
import numpy as np
import pandas as pd
from audit.analysis import analysed
from audit.design import PLAIN, SWITCHES, Setting, Space, can_gain, covering, is_offered, pairs_of, random_setting
from audit.textbook import holds
from joblib import Parallel, delayed
from scipy import stats
from studying import quietly, store, store_option

Job = tuple[Setting, bool]
WORST_PAIRS = 4
SEEDS_APART = 100_000


def jobs_in(space: Space, designs: int, gains: int, nulls: int, rng: np.random.Generator) -> list[Job]:
    jobs = [(x, has_gain) for _ in range(designs) for x in covering(rng, space) for has_gain in (False, True)]
    for way in space["way"]:
        for has_gain, count, suits in ((True, gains, holds), (False, nulls, is_offered)):
            for _ in range(count):
                if not (setting := random_setting(rng, space | {"way": (way,)}, suits)):
                    break
                jobs.append((setting, has_gain))
    return jobs


def _row(setting: Setting, has_gain: bool, seed: int) -> dict[str, object]:
    """A crash is kept with its seed, so that it does not cost the other analyses. The audit then fails."""
    row = setting | {"has gain": has_gain, "seed": seed}
    try:
        return row | quietly(partial(analysed, setting, has_gain), seed)._asdict()
    except Exception:
        unusual = {name: position for name, position in setting.items() if position != PLAIN[name]}
        print(f"analysed(PLAIN | {unusual}, {has_gain}, {seed})\n{traceback.format_exc()}", file=sys.stderr)
        return row | {"crashed": True}


def run(jobs: list[Job], first_seed: int, workers: int) -> pd.DataFrame:
    """The analyses that did not crash."""
    rows = Parallel(workers)(delayed(_row)(*job, seed) for seed, job in enumerate(jobs, SEEDS_APART * first_seed))
    return pd.DataFrame([row for row in rows if "crashed" not in row])


def beside_textbook(runs: pd.DataFrame) -> dict[str, float]:
    """Powers and shares where there is a gain and the textbook's assumptions hold. Errors are of the differences."""
    runs = runs.assign(finds=runs.trusted & (runs.low > 0))
    is_gain = runs["has gain"] & runs.apply(can_gain, axis=1)
    acting = runs[runs.holds & runs["has gain"]]
    own = runs[runs.holds & is_gain]
    useless = runs[~is_gain & runs.truth.notna()]
    return {
        "with a gain": len(own),
        "power": own.finds.mean(),
        "textbook power": own.textbook_finds.mean(),
        "power error": (own.finds * 1 - own.textbook_finds).sem(),
        "share": acting.share.mean(),
        "textbook share": acting.textbook_share.mean(),
        "share error": (acting.share - acting.textbook_share).sem(),
        "with none": len(useless),
        "false gains": useless.finds.mean(),
        "textbook false gains": runs.textbook_finds[runs.holds & ~runs["has gain"]].mean(),
        "seconds": runs.seconds.mean(),
    }


def by_way(runs: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame([{"way": way} | beside_textbook(own) for way, own in (("all", runs), *runs.groupby("way"))])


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


def space_of(only: tuple[str, ...], vary: tuple[str, ...]) -> Space:
    space = {name: own if not vary or name in ("way", *vary) else own[:1] for name, own in SWITCHES.items()}
    named = [_position(text) for text in only]
    return space | {name: tuple(position for own, position in named if own == name) for name, _ in named}


@click.command()
@click.option("--designs", default=1, help="How many times to cover every pair.")
@click.option("--gains", default=40, help="For each way, more analyses with a gain, to set beside the textbook's.")
@click.option("--nulls", default=100, help="For each way, more analyses with nothing to gain.")
@click.option("--only", multiple=True, metavar="SWITCH=POSITION", help="The positions that a switch may take.")
@click.option("--vary", multiple=True, type=click.Choice(list(SWITCHES)), help="Leave the others plain, but the way.")
@click.option("--first-seed", default=1000)
@click.option("--workers", default=-1, help="By default one for each core.")
@click.option("--out", help="Where to write each run, as CSV.")
@store_option
def main(
    designs: int,
    gains: int,
    nulls: int,
    only: tuple[str, ...],
    vary: tuple[str, ...],
    first_seed: int,
    workers: int,
    out: str | None,
    is_stored: bool,
) -> None:
    jobs = jobs_in(space_of(only, vary), designs, gains, nulls, np.random.default_rng(first_seed))
    runs = run(jobs, first_seed, workers)
    if runs.empty:
        raise click.ClickException("no analysis ran: no way offers those positions, or every one crashed")
    if out:
        runs.to_csv(out, index=False)
    print(by_way(runs).round(3).to_string(index=False), pd.Series(summary(runs)).to_string(), sep="\n\n")
    trusted = runs[runs.trusted]
    print("\nThe pairs that miss most:", *worst_pairs(trusted, ~trusted.covers, 0.05), sep="\n")
    print("\nThe pairs that are trusted least:", *worst_pairs(runs, ~runs.trusted, 0.15), sep="\n")
    print("\nThe reasons:", runs.doubt[~runs.trusted].str[:40].value_counts().to_string(), sep="\n")
    if len(runs) < len(jobs):
        raise click.ClickException(f"{len(jobs) - len(runs)} analyses crashed, so nothing was stored")
    if is_stored:
        store("verdicts", runs.drop(columns="doubt"))
        store("textbook", by_way(runs))


if __name__ == "__main__":
    main()
