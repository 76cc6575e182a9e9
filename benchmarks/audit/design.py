"""The switches, and a few settings of them that hold every pair of positions. A new feature is a new switch."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np

Setting = dict[str, Any]
Pair = tuple[tuple[str, Any], tuple[str, Any]]

TRIALS = ("trial", "trial beside a log", "trial with no advice beside a log")
INSTRUMENTS = ("instrument", "one-sided instrument", "judges")
FLAGS = ("curved", "effects by case", "spare", "weights", "groups", "gaps", "missing outcomes", "masks", "command")
#: The first position of each is the plain one.
SWITCHES: dict[str, tuple[Any, ...]] = {
    "way": ("proxies", *TRIALS, *INSTRUMENTS, "mediator", "bound"),
    "outcome": ("continuous", "0/1", "rare", "skewed", "censored"),
    "limit": ("none", "rule", "budget", "costs"),
    "valued": ("as fitted", "loaded", "on a new table", "a rule of our own"),
    "horizon": (1, 2),
    "actions": (2, 5),
    **dict.fromkeys(FLAGS, (False, True)),
}
PLAIN = {name: positions[0] for name, positions in SWITCHES.items()}
TRIES = 60


def is_offered(setting: Setting) -> bool:
    """The manual says which ways take several steps or many actions. The others are refused."""
    way = setting["way"]
    if setting["horizon"] > 1 and (way not in ("proxies", *TRIALS[:2]) or setting["outcome"] == "censored"):
        return False
    if setting["actions"] > 2 and way in (TRIALS[2], *INSTRUMENTS):
        return False
    return not setting["spare"] or way in ("proxies", *INSTRUMENTS[:2])


def pairs_of(setting: Setting) -> Iterator[Pair]:
    return combinations(((name, setting[name]) for name in SWITCHES), 2)


def random_setting(rng: np.random.Generator, fixed: Setting) -> Setting:
    """Each flag is set a third of the time, as a real table brings a few at once and seldom all."""
    while True:
        drawn = {name: positions[rng.integers(len(positions))] for name, positions in SWITCHES.items()}
        setting = drawn | {name: bool(rng.random() < 1 / 3) for name in FLAGS} | fixed
        if is_offered(setting):
            return setting


def all_pairs() -> list[Pair]:
    positions = [(name, position) for name, own in SWITCHES.items() for position in own]
    return [pair for pair in combinations(positions, 2) if pair[0][0] != pair[1][0] and is_offered(PLAIN | dict(pair))]


def covering(rng: np.random.Generator) -> list[Setting]:
    """Greedily: each setting is the best of some that hold a pair not yet covered."""
    left = dict.fromkeys(all_pairs())
    settings = []
    while left:
        wanted = dict(list(left)[rng.integers(len(left))])
        tries = [random_setting(rng, wanted) for _ in range(TRIES)]
        settings.append(max(tries, key=lambda setting: sum(pair in left for pair in pairs_of(setting))))
        for pair in pairs_of(settings[-1]):
            left.pop(pair, None)
    return settings
