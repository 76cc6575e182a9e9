"""A table for any setting of the switches. Its way's assumptions hold, and any policy's mean outcome is known."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from audit.design import DRAWN_ONCE, INSTRUMENTS, NO_ADVICE, STAGES, TRIALS, UNADVISED, Setting, steps_of

#: From a table to the number of each row's action, or in a wide one to (cases, stages).
Policy = Callable[[pd.DataFrame], np.ndarray]
STATE = ["x1", "x2", "x3"]
UNTIL = 365
BOUND = 2
HOUSEHOLD = 4
SITES = 40
JUDGES = 30
X1_SLOPE = 0.6
U_IN_EFFECT = 0.4
#: For each kind of outcome, and for a unit of the effect's size, a cost of an override that leaves some worth making.
COSTS = {"continuous": 0.12, "0/1": 0.025, "rare": 0.004, "skewed": 0.06, "censored": 5.0}
#: For a table in words: the levels of a state's column, each level's number, and the cuts between them.
WORDS = np.array(["low", "average", "high"], dtype=object)
LEVELS = np.array([-1.2, 0.0, 1.2])
CUTS = (-0.5, 0.5)


def labels_of(setting: Setting) -> np.ndarray:
    """Of the actions. The first is the control."""
    return np.array([f"arm {x}" for x in "abcde"] if setting["text"] else range(5), dtype=object)[: setting["actions"]]


def roles_of(setting: Setting) -> dict[str, Any]:
    """The arguments of ``Dataset.from_table``."""
    way = setting["way"]
    spare = setting["spare"]
    roles: dict[str, Any] = {"state": STATE, "action": "arm", "reward": "y"}
    if way == "proxies":
        roles |= {"z": ["z", "z2"] if spare else ["z"], "w": ["w"]}
    elif way in UNADVISED:
        roles["randomized"] = True
    elif way in TRIALS:
        roles |= {"recommendation": "advice", "randomized": "drawn", "propensity": "chance"}
    elif way in INSTRUMENTS:
        roles["instrument"] = ["v", "v2"] if spare else ["v"]
    elif way == "mediator":
        roles["mediator"] = ["m"]
    is_long = steps_of(setting) > 1 and way != STAGES
    optional = {
        "weight": ("weight", setting["weights"]),
        "group": ("site", setting["groups"] != "none"),
        "episode": ("id", is_long),
        "time": ("visit", is_long),
        "event": ("died", setting["outcome"] == "censored"),
        "until": (UNTIL, setting["outcome"] == "censored"),
        "allowed": ({labels_of(setting)[-1]: "eligible"}, setting["masks"]),
    }
    return roles | {name: value for name, (value, is_on) in optional.items() if is_on}


def arguments_of(setting: Setting, size: float) -> dict[str, Any]:
    """Those of ``SuperAgent``."""
    cost = size * COSTS[setting["outcome"]]
    limits = {"rule": {"depth": 2}, "budget": {"budget": 0.15}, "costs": {"override_cost": cost}}
    return limits.get(setting["limit"], {}) | ({"sensitivity": BOUND} if setting["way"] == "bound" else {})


class Problem:
    """With a ``size`` of 0 no action does anything. Unless it ``is_sampled``, it is the population itself.

    Attributes:
        people: a row for each decision, with all that is hidden.
        advice: each row's, even where the table does not record it. With no adviser, it is the control.
        scores: (rows, actions), what each outcome is a function of, before its noise.
    """

    def __init__(self, setting: Setting, size: float, rows: int, rng: np.random.Generator, is_sampled: bool = True):
        self.setting = setting
        self.is_sampled = is_sampled
        self.people = people = _people(setting, rows, rng, is_sampled)
        self.advice = _advice(setting, people, rng)
        self.action = _actions(setting, people, self.advice, rng)
        self.scores = _scores(setting, people, size, self.action, rng)
        _write_outcomes(setting, people, self._scored(self.action), rng)
        people["lacks x1"] = setting["gaps"] & (rng.random(rows) < expit(people.x3 - 1.5))
        people["y"] = people.y.mask(setting["missing outcomes"] & (rng.random(rows) < expit(people.x2 - 2.5)))

    def table(self, action: np.ndarray | None = None) -> pd.DataFrame:
        """As a user has it. That of the population has every case's advice, as one to predict on would."""
        setting = self.setting
        action = self.action if action is None else action
        table = self.people.drop(columns=["u", "noise", "lacks x1"])
        table["x1"] += self._carried(action) / X1_SLOPE
        if setting["text"]:
            table[STATE] = WORDS[np.digitize(table[STATE], CUTS)]
        table["x1"] = table.x1.mask(self.people["lacks x1"])
        table["arm"] = pd.Series(labels_of(setting)[action]).infer_objects()
        is_blank = self.is_sampled & (setting["way"] == NO_ADVICE) & (table.drawn == 1)
        table["advice"] = pd.Series(labels_of(setting)[self.advice]).infer_objects().mask(is_blank)
        return _wide(table) if setting["way"] == STAGES else table

    def actions_of(self, policy: Policy) -> np.ndarray:
        chosen = policy(self.table()).ravel()
        if self.setting["way"] == STAGES:  # The second stage meets what the policy's first has brought.
            chosen[1::2] = policy(self.table(chosen))[:, 1]
        return chosen

    def best_actions(self) -> np.ndarray:
        """By the state and the advice: the highest dose where the effect is positive on average, and otherwise none."""
        people = self.people
        hidden = people.u.groupby(self.advice).transform("mean")
        helps = (people.x2 + U_IN_EFFECT * hidden > 0) | (not self.setting["effects by case"])
        return np.where(helps, _offered(self.setting, people) - 1, 0)

    def head_start(self, named: list[Any] | None) -> float:
        """The gain, over the advice, of what our reports compare with: for stages, a fixed regime.

        That is the one which was ``named`` as the best, or else the one that truly is.
        """
        if self.setting["way"] != STAGES:
            return 0.0
        regimes = product(range(self.setting["actions"]), repeat=2)
        if named:
            regimes = [pd.Index(labels_of(self.setting)).get_indexer(named)]
        highest = _offered(self.setting, self.people) - 1
        return max(self.gains(np.resize(x, len(highest)).clip(max=highest)).mean() for x in regimes)

    def gains(self, chosen: np.ndarray, override_cost: float = 0.0) -> np.ndarray:
        """Each episode's, over the advice."""
        own, advised = (_mean_outcome(self.setting["outcome"], self._scored(x)) for x in (chosen, self.advice))
        has_outcome = self.people.visit.to_numpy() == 1 if self.setting["way"] == STAGES else True
        is_decision = self.people.visit.to_numpy() == 0 if self.setting["way"] == DRAWN_ONCE else True
        gains = has_outcome * (own - advised) - override_cost * is_decision * (chosen != self.advice)
        return gains.reshape(-1, steps_of(self.setting)).sum(axis=1)

    def _scored(self, action: np.ndarray) -> np.ndarray:
        return self.scores[np.arange(len(action)), action] + self._carried(action)

    def _carried(self, action: np.ndarray) -> np.ndarray:
        """In a trial in stages, the first acts on the outcome only through the second's x1."""
        carried = np.zeros(len(action))
        if self.setting["way"] == STAGES:
            carried[1::2] = (self.scores[np.arange(len(action)), action] - self.scores[:, 0])[::2]
        return carried


def _wide(table: pd.DataFrame) -> pd.DataFrame:
    first, second = (table[stage::2].reset_index(drop=True) for stage in (0, 1))
    staged = [*STATE, "arm", "eligible"]
    return second.drop(columns=staged).join([first[staged].add_suffix("_1"), second[staged].add_suffix("_2")])


def _people(setting: Setting, rows: int, rng: np.random.Generator, is_sampled: bool) -> pd.DataFrame:
    """Those of a household share part of x1, x2 and the outcome's noise, and those of a site part of the noise.

    Weights undo an oversampling of those with a high x2 at their first step.
    """
    steps = steps_of(setting)
    pool = 3 * rows
    episode = np.arange(pool) // steps
    first = episode * steps
    groups = setting["groups"]
    site = episode // HOUSEHOLD if groups == "households" else episode % SITES
    columns = dict(zip((*STATE, "u", "noise"), rng.standard_normal((5, pool)), strict=True))
    if setting["way"] == DRAWN_ONCE:
        columns |= {name: columns[name][first] for name in ("x2", "x3", "u")}
    shared = {"none": {}, "households": {"x1": 0.8, "x2": 0.8, "noise": 0.8}}.get(groups, {"noise": 0.5})
    for name, part in shared.items():
        columns[name] = np.sqrt(1 - part**2) * columns[name] + part * rng.standard_normal(pool)[site]
    if setting["text"]:
        columns |= {name: LEVELS[np.digitize(columns[name], CUTS)] for name in STATE}
    people = pd.DataFrame(columns).assign(id=episode, visit=np.arange(pool) % steps, site=site)
    if setting["weights"] and is_sampled:
        people["weight"] = np.where(columns["x2"][first] > 0, 1, 3)
        people = people[rng.random(pool)[episode] < 1 / people.weight]
    people = people[:rows].reset_index(drop=True)
    z, w, other = people.u.to_numpy() + 0.6 * rng.standard_normal((3, rows))
    return people.assign(z=z, w=w, z2=(other > 0.5) * 1, eligible=(people.x3 < 0.8) * 1)


def _advice(setting: Setting, people: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    way = setting["way"]
    count = setting["actions"]
    rows = len(people)
    doses = np.linspace(-0.5, 0.5, count)
    if way in UNADVISED:
        return np.zeros(rows, dtype=int)
    if way in INSTRUMENTS:
        advice = (rng.random(rows) < _chance_by_instrument(setting, people, rng)) * 1
    else:
        hidden = np.log(BOUND) * (people.u > 0) if way == "bound" else 1.2 * people.u
        leaning = (hidden + 0.6 * people.x1).to_numpy()
        advice = (leaning[:, None] * doses + rng.gumbel(size=(rows, count))).argmax(axis=1)
    return np.where(advice >= _offered(setting, people), rng.integers(count - 1, size=rows), advice)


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


def _offered(setting: Setting, people: pd.DataFrame) -> np.ndarray:
    """How many actions each row may take."""
    return setting["actions"] - (setting["masks"] & (people.eligible == 0)).to_numpy()


def _actions(setting: Setting, people: pd.DataFrame, advice: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    way = setting["way"]
    rows = len(people)
    is_beside_log = way in ("trial beside a log", NO_ADVICE)
    drawn = rng.random(rows) < 0.3 + 0.2 * (people.x1 > 0) if is_beside_log else np.full(rows, way in TRIALS)
    offered = _offered(setting, people)
    draws = rng.integers(offered)
    if setting["groups"] == "whole sites":
        draws = rng.permutation(SITES)[people.site] % setting["actions"]
    if way == DRAWN_ONCE:
        draws = draws[np.arange(rows) - people.visit]
    people["drawn"] = drawn * 1
    people["chance"] = np.where(drawn, 1 / offered, np.nan)
    return np.where(drawn, draws, advice)


def _scores(setting: Setting, people: pd.DataFrame, size: float, action: np.ndarray, rng: np.random.Generator) -> Any:
    u, x1, x2 = (people[name].to_numpy()[:, None] for name in ("u", "x1", "x2"))
    base = 0.8 * u + X1_SLOPE * x1 + setting["curved"] * (0.25 * u**2 + 0.5 * np.abs(x1) - 0.6)
    effect = size * (x2 + U_IN_EFFECT * u if setting["effects by case"] else 0.7 + 0 * u)
    doses = np.linspace(0, 1, setting["actions"])[None]
    if setting["way"] == "mediator":
        doses = doses + 0.8 * rng.standard_normal((len(people), 1))
        people["m"] = doses[np.arange(len(people)), action]
    return base + effect * doses


def _write_outcomes(setting: Setting, people: pd.DataFrame, own: np.ndarray, rng: np.random.Generator) -> None:
    kind = setting["outcome"]
    noise = people.noise.to_numpy()
    if kind == "continuous":
        people["y"] = own + noise
    elif kind == "skewed":
        people["y"] = np.exp(0.5 * own + 0.7 * noise)
    elif kind == "censored":
        life = -400 * np.exp(0.7 * own) * np.log(ndtr(-noise))
        followed = np.where(people.drawn, rng.uniform(0, 700, len(own)), rng.exponential(900 * np.exp(0.3 * people.x3)))
        people["y"] = np.minimum(life, followed)
        people["died"] = (life <= followed) * 1
    else:
        people["y"] = (0.6 * own + 2.0 * (kind == "rare") + noise > 0) * 1


def _mean_outcome(kind: str, own: np.ndarray) -> np.ndarray:
    if kind == "continuous":
        return own
    if kind == "skewed":
        return np.exp(0.5 * own + 0.7**2 / 2)
    if kind == "censored":
        scale = 400 * np.exp(0.7 * own)
        return scale * -np.expm1(-UNTIL / scale)
    return ndtr(0.6 * own + 2.0 * (kind == "rare"))
