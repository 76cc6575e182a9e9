"""Whether pilots keep their level and their planned power under a ward's ordinary mess, alone and in pairs.

    python benchmarks/pilot_study.py [--pilots COUNT] [--first-seed SEED] [--only MESS ...] [--store]

A drug shortens the stay where x2 is high. One policy is learned from a log, and then piloted by
``agent.pilot`` and ``agents.read_pilot``. Seeds below 1,000 are for development.
"""

from dataclasses import replace
from functools import cache, partial
from itertools import combinations

import click
import numpy as np
import pandas as pd
from scipy.special import expit
from studying import over_datasets, quietly, store, store_option

import agents
import confounded_envs as ce
from agents.pilots.planning import PilotPlan
from agents.pilots.reading import PilotReading

Mess = frozenset[str]
MESSES = {
    "late": "a patient who is still in has no outcome yet, and the useless policy makes some stays very long",
    "refusals": "staff refuse the overrides of the sicker half, and write down what they gave",
    "cautious": "the policy's share of the draws is 0.1",
    "skewed": "the outcome is lognormal, and more so under the useless policy",
    "no id": "cases have no id, and many are alike",
    "varied": "the outcomes of those who are overridden vary three times as much",
    "guard": "deaths are guarded, and the useless policy shortens stays but causes more deaths",
}
LOOK = 50
NULL_CASES = 1000
ARRIVALS = 10  # Cases a day.
EFFECT = 1.5  # Days for a unit of x2.
DEATHS = 0.05
MARGIN = 0.05


def patients(rng: np.random.Generator, count: int) -> pd.DataFrame:
    x1, x2, u, z_noise, w_noise = rng.standard_normal((5, count))
    advice = (rng.random(count) < expit(1.5 * u)) * 1
    inputs = pd.DataFrame({"x1": x1, "x2": x2, "z": u + 0.7 * z_noise}).round(1)
    return inputs.assign(id=np.arange(count), u=u, w=u + 0.7 * w_noise, advice=advice)


def mean_stay(table: pd.DataFrame, given: pd.Series, effect: float) -> pd.Series:
    return 15 + table.u + table.x1 - effect * table.x2 * (given - table.advice)


def stay(table: pd.DataFrame, given: pd.Series, effect: float, mess: Mess, rng: np.random.Generator) -> pd.Series:
    """Where nothing is gained, the policy's arm differs in shape, and still has the same mean."""
    tempted = (given != table.advice) & (effect == 0)
    noise = rng.standard_normal(len(table))
    if "skewed" in mess:
        spread = np.where(tempted, 1.2, 0.5)
        noise = 2 * (np.exp(spread * noise - spread**2 / 2) - 1)
    if "varied" in mess:
        noise = noise * np.where(table.proposed != table.advice, 1.5, 0.5)
    if "late" in mess:
        noise = noise + tempted * np.where(rng.random(len(table)) < 0.2, 4, -1)
    return mean_stay(table, given, effect) + 3 * noise


def logged(table: pd.DataFrame, mess: Mess, rng: np.random.Generator) -> ce.Dataset:
    days = stay(table, table.advice, EFFECT, mess, rng) - EFFECT * table.x2 * (table.advice - 0.5)
    ended = table.assign(days=days, died=rng.random(len(table)) < DEATHS)
    guard = {"guard": f"died:lower:{MARGIN}"} if "guard" in mess else {}
    roles = {"state": ["x1", "x2"], "action": "advice", "z": "z", "w": "w", "reward": "days", "minimize": True}
    return ce.Dataset.from_table(ended, **roles, **guard)


@cache
def policy() -> agents.SuperAgent:
    rng = np.random.default_rng(0)
    return agents.SuperAgent().fit(logged(patients(rng, 6000), frozenset(), rng))


def share_of(mess: Mess) -> float:
    return 0.1 if "cautious" in mess else 0.5


def given_for(table: pd.DataFrame, action: pd.Series, mess: Mess) -> pd.Series:
    return action.mask(table.u > 0, table.advice) if "refusals" in mess else action


def planned(mess: Mess) -> PilotPlan:
    """For 80% power at the true effect of the draw."""
    rng = np.random.default_rng(1)
    many = patients(rng, 50_000)
    many["proposed"] = policy().predict(many)
    given = given_for(many, many.proposed, mess)
    gain = (mean_stay(many, many.advice, EFFECT) - mean_stay(many, given, EFFECT)).mean()
    log = logged(many[:5000], mess, rng)
    return agents.plan_pilot(policy(), log, gain=gain, share=share_of(mess), running=True)


def piloted(mess: Mess, count: int, effect: float, deaths: float, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng([seed, count])
    table = patients(rng, count)
    inputs = table[["x1", "x2", "z", "advice"]]
    if "no id" in mess:
        drawn = policy().pilot(inputs, share_of(mess), seed)
    else:
        drawn = policy().pilot(inputs.assign(id=table.id), share_of(mess), seed, id="id")
    table = table.join(drawn).assign(proposed=table.advice ^ drawn.drawn, entered=table.id / ARRIVALS)
    given = given_for(table, table.action, mess)
    died = rng.random(count) < DEATHS + deaths * (given != table.advice)
    return table.assign(action=given, days=stay(table, given, effect, mess, rng), died=died * 1)


def reading(table: pd.DataFrame, mess: Mess) -> PilotReading:
    guard = {"guard": f"died:lower:{MARGIN}"} if "guard" in mess else {}
    return agents.read_pilot(policy(), table[["pilot_record", "action", "days", "died", "entered"]], **guard)


def as_known(table: pd.DataFrame, count: int) -> pd.DataFrame:
    """On the day that so many cases have come in."""
    seen = table[:count]
    return seen.assign(days=seen.days.mask(seen.entered + seen.days > count / ARRIVALS))


def is_adopted(table: pd.DataFrame, mess: Mess, is_late: bool, looks: np.ndarray) -> bool:
    """At any look. One reading has every earlier interval, so only late outcomes need a reading for each look."""
    if is_late:
        return any(reading(as_known(table, count), mess).decision == "adopt" for count in looks)
    found = reading(table, mess)
    shown = found.low[looks - 1] > 0
    for guard in found.guards:
        shown &= guard.lows[looks - 1] >= -MARGIN
    return bool(shown.any())


def useless_is_adopted(mess: Mess, seed: int) -> bool:
    """With a guard, the policy is just at its margin."""
    effect = 0.0
    deaths = 0.0
    if "guard" in mess:
        overridden = 0.5 * (0.5 if "refusals" in mess else 1)
        effect = EFFECT
        deaths = MARGIN / overridden
    table = piloted(mess, NULL_CASES, effect, deaths, seed)
    return is_adopted(table, mess, "late" in mess, np.arange(LOOK, NULL_CASES + 1, LOOK))


def useful_is_adopted(mess: Mess, cases: int, seed: int) -> bool:
    """Late outcomes are read once the cases are old enough, so they come as they would have."""
    table = piloted(mess, cases, EFFECT, 0.0, seed)
    return is_adopted(table, mess, False, np.append(np.arange(LOOK, cases, LOOK), cases))


def is_stopped(mess: Mess, plan: PilotPlan, effect: float, seed: int) -> bool:
    """At any look, with the planned gain as the least. The useful policy gains just that, and runs thrice as long."""
    table = piloted(mess, plan.cases * (3 if effect else 1), effect, 0.0, seed)
    found = replace(reading(table, mess), stated_gain=plan.gain)
    drawn = table.drawn.cumsum().to_numpy()
    paths = ("gain", "low", "high")
    looks = np.append(np.arange(LOOK, len(table), LOOK), len(table))
    return any(replace(found, drawn=drawn[n - 1], **{x: getattr(found, x)[:n] for x in paths}).is_futile for n in looks)


@click.command()
@click.option("--pilots", default=100, help="Of each kind, in each condition.")
@click.option("--first-seed", default=1000)
@click.option("--only", multiple=True, type=click.Choice(list(MESSES)), help="One condition, with all of these.")
@store_option
def main(pilots: int, first_seed: int, only: tuple[str, ...], is_stored: bool) -> None:
    conditions = [only] if only else [each for size in range(3) for each in combinations(MESSES, size)]
    print("mess | useless adopted | cases planned | power | useful stopped | useless stopped")
    rows = []
    for names in conditions:
        mess = frozenset(names)
        plan = quietly(lambda _, mess=mess: planned(mess), 0)
        cases = plan.cases
        adopted = over_datasets(partial(useless_is_adopted, mess), pilots, first_seed).mean()
        power = over_datasets(partial(useful_is_adopted, mess, cases), pilots, first_seed).mean()
        wrongly, rightly = (
            over_datasets(partial(is_stopped, mess, plan, x), pilots, first_seed).mean() for x in (EFFECT, 0)
        )
        name = " and ".join(names) or "tidy"
        print(f"{name} | {adopted:.1%} | {cases:,} | {power:.1%} | {wrongly:.1%} | {rightly:.1%}", flush=True)
        rows.append({"mess": name, "pilots": pilots, "adopted": adopted, "cases": cases, "power": power})
        rows[-1] |= {"useful stopped": wrongly, "useless stopped": rightly}
    if is_stored:
        store("pilots", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
