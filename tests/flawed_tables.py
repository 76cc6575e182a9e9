"""Tables with a known effect, plain or with one ordinary complication each.

Every table has the column ``effect``: what action 1 adds to the outcome in that row. With ``size`` 0 it is 0.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

Case = tuple[pd.DataFrame, dict[str, Any]]
Rng = np.random.Generator
PROXIES = {"z": "z", "w": "w"}
TRIAL = {"recommendation": "advice", "randomized": "drawn"}


def _people(rng: Rng, n: int, size: float) -> pd.DataFrame:
    x1, x2, x3, u, z_noise, w_noise, noise = rng.standard_normal((7, n))
    advice = (rng.random(n) < expit(1.5 * u + 0.8 * x1)) * 1
    columns = {"x1": x1, "x2": x2, "x3": x3, "u": u, "z": u + 0.7 * z_noise, "w": u + 0.7 * w_noise}
    return pd.DataFrame(columns).assign(advice=advice, a=advice, effect=size * (x2 + u / 2), base=u + x1 + noise)


def _ended(people: pd.DataFrame) -> pd.DataFrame:
    return people.assign(y=people.base + people.a * people.effect)


def _blanked(rng: Rng, case: Case, column: str) -> Case:
    """About a third is missing, more often where the recorded x3 is high."""
    table, roles = case
    return table.assign(**{column: table[column].mask(rng.random(len(table)) < expit(table.x3 - 0.9))}), roles


def proxies(rng: Rng, n: int, size: float) -> Case:
    return _ended(_people(rng, n, size)), PROXIES


def trial(rng: Rng, n: int, size: float) -> Case:
    people, drawn = _people(rng, n, size), rng.random(n) < 0.4
    return _ended(people.assign(drawn=drawn, a=np.where(drawn, rng.integers(2, size=n), people.advice))), TRIAL


def instrument(rng: Rng, n: int, size: float) -> Case:
    people, v = _people(rng, n, size), rng.integers(2, size=n)
    advice = (rng.random(n) < 0.05 + 0.45 * expit(2 * people.u) + 0.45 * v) * 1
    return _ended(people.assign(v=v, advice=advice, a=advice)), {"instrument": "v"}


def mediator(rng: Rng, n: int, size: float) -> Case:
    people = _people(rng, n, size)
    m = rng.standard_normal(n) + people.a
    return people.assign(m=m, y=people.base + m * people.effect), {"mediator": "m"}


def bounds(rng: Rng, n: int, size: float) -> Case:
    """U changes the odds of the advice by a factor of 2 at most."""
    people = _people(rng, n, 2 * size)
    advice = (rng.random(n) < expit(0.8 * people.x1 + np.log(2) * (people.u > 0))) * 1
    return _ended(people.assign(advice=advice, a=advice)), {"sensitivity": 2}


def leaking_z(rng: Rng, n: int, size: float) -> Case:
    table = proxies(rng, n, size)[0]
    spare = table.u + 0.7 * rng.standard_normal(n)
    return table.assign(z2=spare, y=table.y + 0.4 * spare), {"z": ["z", "z2"], "w": "w"}


def spare_z(rng: Rng, n: int, size: float) -> Case:
    table = proxies(rng, n, size)[0]
    return table.assign(z2=table.u + 0.7 * rng.standard_normal(n)), {"z": ["z", "z2"], "w": "w"}


def one_sided_instrument(rng: Rng, n: int, size: float) -> Case:
    people, v = _people(rng, n, size), rng.integers(2, size=n)
    advice = v * (rng.random(n) < expit(2 * people.u))
    effect = people.effect + people.u - 0.1
    return _ended(people.assign(v=v, advice=advice, a=advice, effect=effect)), {"instrument": "v"}


def judges(rng: Rng, n: int, size: float) -> Case:
    people, judge = _people(rng, n, size), rng.integers(40, size=n)
    advice = (rng.random(n) < 0.03 + 0.4 * expit(2 * people.u) + 0.55 * judge / 39) * 1
    return _ended(people.assign(v=[f"judge {x}" for x in judge], advice=advice, a=advice)), {"instrument": "v"}


def barred_patients(rng: Rng, n: int, size: float) -> Case:
    table = trial(rng, n, size)[0]
    eligible = table.x3 < 0.6
    kept = {name: table[name] * eligible for name in ("advice", "a", "drawn")}
    return _ended(table.assign(**kept, effect=np.where(eligible, table.effect + size, -2))), TRIAL


def unequal_chances(rng: Rng, n: int, size: float) -> Case:
    people, site = _people(rng, n, size), rng.integers(2, size=n)
    chance = 0.2 + 0.6 * site
    a = (rng.random(n) < chance) * 1
    people = people.assign(a=a, drawn=True, p=np.where(a, chance, 1 - chance), base=people.base + site)
    return _ended(people), TRIAL | {"propensity": "p"}


def broken_draws(rng: Rng, n: int, size: float) -> Case:
    """The sick decline the drug, and the table still says one half."""
    people = _people(rng, n, size)
    a = rng.integers(2, size=n) * (people.u > -0.4)
    return _ended(people.assign(a=a, drawn=True, p=0.5)), TRIAL | {"propensity": "p"}


def spread_weights(rng: Rng, n: int, size: float) -> Case:
    return proxies(rng, n, size)[0].assign(weight=rng.lognormal(0, 1.5, n)), PROXIES | {"weight": "weight"}


def rare_events(rng: Rng, n: int, size: float) -> Case:
    table = trial(rng, n, 0)[0]
    risk, effect = 0.02 * expit(table.u), 0.03 * size * (table.x2 > 0)
    return table.assign(effect=effect, y=(rng.random(n) < risk + table.a * effect) * 1), TRIAL


def site_offsets(rng: Rng, n: int, size: float) -> Case:
    """The proxies are noise."""
    site = rng.integers(30, size=n)
    z, w = rng.standard_normal((2, 30))[:, site] + 0.5 * rng.standard_normal((2, n))
    return proxies(rng, n, size)[0].assign(z=z, w=w, site=site), PROXIES | {"group": "site"}


def coarse_proxies(rng: Rng, n: int, size: float) -> Case:
    table = proxies(rng, n, size)[0]
    return table.assign(z=(table.z > 0) * 1, w=(table.w > 1) * 1), PROXIES


def curved_mediator(rng: Rng, n: int, size: float) -> Case:
    """The wave has the same mean under both actions."""
    table = mediator(rng, n, size)[0]
    return table.assign(y=table.y + np.cos(2 * (table.m - 0.5)) * (table.x1 + table.u)), {"mediator": "m"}


#: Every assumption holds in these, and the data are enough.
VALID: dict[str, Callable[[Rng, int, float], Case]] = {
    "randomised rows": trial,
    "proxies": proxies,
    "an instrument": instrument,
    "a mediator": mediator,
    "a bound": bounds,
    "a spare Z": spare_z,
    "forty judges": judges,
    "unequal chances": unequal_chances,
}
COMPLICATED: dict[str, Callable[[Rng, int, float], Case]] = {
    "a Z with an effect": leaking_z,
    "a one-sided instrument": one_sided_instrument,
    "barred patients": barred_patients,
    "broken draws": broken_draws,
    "gaps in the state": lambda rng, n, size: _blanked(rng, proxies(rng, n, size), "x1"),
    "gaps in W": lambda rng, n, size: _blanked(rng, proxies(rng, n, size), "w"),
    "gaps in the instrument": lambda rng, n, size: _blanked(rng, instrument(rng, n, size), "v"),
    "spread weights": spread_weights,
    "rare events": rare_events,
    "site offsets": site_offsets,
    "yes/no proxies": coarse_proxies,
    "a curved mediator": curved_mediator,
}
