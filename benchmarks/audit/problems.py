"""A table for any setting of the switches. Its way's assumptions hold, and each action's mean outcome is known."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from audit.design import INSTRUMENTS, TRIALS, Setting

UNTIL = 365
BOUND = 2
GROUP_SIZE = 4
JUDGES = 30
#: For each kind of outcome, a cost of an override that leaves some worth making.
COSTS = {"continuous": 0.1, "0/1": 0.02, "rare": 0.003, "skewed": 0.05, "censored": 4.0}


class Problem(NamedTuple):
    """``means`` is (rows, actions). ``advice`` is known here even where the table does not record it."""

    table: pd.DataFrame
    means: np.ndarray
    advice: np.ndarray


def roles_of(setting: Setting) -> dict[str, Any]:
    """The arguments of ``Dataset.from_table``."""
    way = setting["way"]
    spare = setting["spare"]
    roles: dict[str, Any] = {"state": ["x1", "x2", "x3"], "action": "arm", "reward": "y"}
    if way == "proxies":
        roles |= {"z": ["z", "z2"] if spare else ["z"], "w": ["w"]}
    elif way in TRIALS:
        roles |= {"recommendation": "advice", "randomized": "drawn", "propensity": "chance"}
    elif way in INSTRUMENTS:
        roles["instrument"] = ["v", "v2"] if spare else ["v"]
    elif way == "mediator":
        roles["mediator"] = ["m"]
    optional = {
        "weight": ("weight", setting["weights"]),
        "group": ("site", setting["groups"]),
        "episode": ("id", setting["horizon"] > 1),
        "time": ("visit", setting["horizon"] > 1),
        "event": ("died", setting["outcome"] == "censored"),
        "until": (UNTIL, setting["outcome"] == "censored"),
        "allowed": ({setting["actions"] - 1: "eligible"}, setting["masks"]),
    }
    return roles | {name: value for name, (value, is_on) in optional.items() if is_on}


def arguments_of(setting: Setting) -> dict[str, Any]:
    """Those of ``SuperAgent``."""
    limits = {"rule": {"depth": 2}, "budget": {"budget": 0.15}, "costs": {"override_cost": COSTS[setting["outcome"]]}}
    return limits.get(setting["limit"], {}) | ({"sensitivity": BOUND} if setting["way"] == "bound" else {})


def problem(setting: Setting, size: float, rows: int, rng: np.random.Generator, is_sampled: bool = True) -> Problem:
    """With a ``size`` of 0 no action does anything. Unless it ``is_sampled``, it is the population itself."""
    people = _people(setting, rows, rng, is_sampled)
    advice = _advice(setting, people, rng)
    action = _actions(setting, people, advice, rng)
    scores = _scores(setting, people, size, action, rng)
    means = _outcomes(setting, people, scores, action, rng)
    if setting["gaps"]:
        people["x1"] = people.x1.mask(rng.random(rows) < expit(people.x3 - 1.5))
    if setting["missing outcomes"]:
        people["y"] = people.y.mask(rng.random(rows) < expit(people.x2 - 2.5))
    return Problem(people.drop(columns=["u", "noise"]), means, advice)


def _people(setting: Setting, rows: int, rng: np.random.Generator, is_sampled: bool) -> pd.DataFrame:
    """Those of a group share part of x1, x2 and the outcome's noise. Weights undo an oversampling of those with a high
    x2 at their first step.
    """
    horizon = setting["horizon"]
    pool = 3 * rows
    episode = np.arange(pool) // horizon
    site = episode // GROUP_SIZE
    columns = dict(zip(("x1", "x2", "x3", "u", "noise"), rng.standard_normal((5, pool)), strict=True))
    for name in ("x1", "x2", "noise") if setting["groups"] else ():
        columns[name] = 0.6 * columns[name] + 0.8 * rng.standard_normal(pool)[site]
    people = pd.DataFrame(columns).assign(id=episode, visit=np.arange(pool) % horizon, site=site)
    if setting["weights"] and is_sampled:
        people["weight"] = np.where(people.x2.to_numpy()[episode * horizon] > 0, 1, 3)
        people = people[rng.random(pool)[episode] < 1 / people.weight]
    people = people[:rows].reset_index(drop=True)
    z, w, other = people.u.to_numpy() + 0.6 * rng.standard_normal((3, rows))
    return people.assign(z=z, w=w, z2=(other > 0.5) * 1, eligible=(people.x3 < 0.8) * 1)


def _advice(setting: Setting, people: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    way = setting["way"]
    count = setting["actions"]
    rows = len(people)
    doses = np.linspace(-0.5, 0.5, count)
    if way in INSTRUMENTS:
        advice = (rng.random(rows) < _chance_by_instrument(setting, people, rng)) * 1
    else:
        hidden = np.log(BOUND) * (people.u > 0) if way == "bound" else 1.2 * people.u
        leaning = (hidden + 0.6 * people.x1).to_numpy()
        advice = (leaning[:, None] * doses + rng.gumbel(size=(rows, count))).argmax(axis=1)
    barred = setting["masks"] & (people.eligible == 0) & (advice == count - 1)
    return np.where(barred, rng.integers(count - 1, size=rows), advice)


def _chance_by_instrument(setting: Setting, people: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    judge = rng.integers(JUDGES, size=len(people))
    (first, second) = rng.integers(2, size=(2, len(people)))
    people["v"] = first
    people["v2"] = second
    pull = (2 * first + second) / 3 if setting["spare"] else first
    if setting["way"] == "judges":
        people["v"] = [f"judge {each}" for each in judge]
        pull = judge / (JUDGES - 1)
    if setting["way"] == "one-sided instrument":
        return 0.75 * first * pull
    return 0.05 + 0.35 * expit(2 * people.u.to_numpy()) + 0.55 * pull


def _actions(setting: Setting, people: pd.DataFrame, advice: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    way = setting["way"]
    rows = len(people)
    drawn = np.full(rows, way == "trial") if way not in TRIALS[1:] else rng.random(rows) < 0.3 + 0.2 * (people.x1 > 0)
    offered = setting["actions"] - (setting["masks"] & (people.eligible == 0)).to_numpy()
    action = np.where(drawn, rng.integers(offered), advice)
    people["arm"] = action
    people["drawn"] = drawn * 1
    people["chance"] = np.where(drawn, 1 / offered, np.nan)
    people["advice"] = np.where(drawn & (way == TRIALS[2]), np.nan, advice)
    return action


def _scores(setting: Setting, people: pd.DataFrame, size: float, action: np.ndarray, rng: np.random.Generator) -> Any:
    """(rows, actions): what each outcome is a function of, before its noise."""
    u, x1, x2 = (people[name].to_numpy()[:, None] for name in ("u", "x1", "x2"))
    base = 0.8 * u + 0.6 * x1 + setting["curved"] * (0.25 * u**2 + 0.5 * np.abs(x1) - 0.6)
    effect = size * (x2 + 0.4 * u if setting["effects by case"] else 0.7 + 0 * u)
    doses = np.linspace(0, 1, setting["actions"])[None]
    if setting["way"] == "mediator":
        doses = doses + 0.8 * rng.standard_normal((len(people), 1))
        people["m"] = doses[np.arange(len(people)), action]
    return base + effect * doses


def _outcomes(
    setting: Setting, people: pd.DataFrame, scores: np.ndarray, action: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Writes the outcomes, and returns each action's mean."""
    kind = setting["outcome"]
    noise = people.noise.to_numpy()
    own = scores[np.arange(len(people)), action]
    if kind == "continuous":
        people["y"] = own + noise
        return scores
    if kind == "skewed":
        people["y"] = np.exp(0.5 * own + 0.7 * noise)
        return np.exp(0.5 * scores + 0.7**2 / 2)
    if kind == "censored":
        life = -400 * np.exp(0.7 * own) * np.log(ndtr(-noise))
        followed = np.where(people.drawn, rng.uniform(0, 700, len(own)), rng.exponential(900 * np.exp(0.3 * people.x3)))
        people["y"] = np.minimum(life, followed)
        people["died"] = (life <= followed) * 1
        scale = 400 * np.exp(0.7 * scores)
        return scale * -np.expm1(-UNTIL / scale)
    level = 2.0 if kind == "rare" else 0.0
    people["y"] = (0.6 * own + level + noise > 0) * 1
    return ndtr(0.6 * scores + level)
