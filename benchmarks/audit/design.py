"""The switches, and a few settings of them that hold every pair of positions. A new feature is a new switch."""

from collections.abc import Callable, Iterator
from itertools import combinations
from typing import Any

import numpy as np

Setting = dict[str, Any]
#: The positions that each switch may take. The first of each is the plain one.
Space = dict[str, tuple[Any, ...]]
Pair = tuple[tuple[str, Any], tuple[str, Any]]

STAGES = "trial in stages"
DRAWN_ONCE = "arm drawn once"
NO_ADVICE = "trial with no advice beside a log"
UNADVISED = ("trial with no adviser", STAGES, DRAWN_ONCE)
ADVISED = ("trial", "trial beside a log")
TRIALS = (*ADVISED, NO_ADVICE, *UNADVISED)
INSTRUMENTS = ("instrument", "one-sided instrument", "judges")
FLAGS = ("curved", "effects by case", "spare", "weights", "gaps", "missing outcomes", "masks", "text", "command")
SWITCHES: Space = {
    "way": ("proxies", *TRIALS, *INSTRUMENTS, "mediator", "bound"),
    "outcome": ("continuous", "0/1", "rare", "skewed", "censored"),
    "limit": ("none", "rule", "budget", "costs"),
    "valued": ("as fitted", "loaded", "on a new table", "a rule of our own"),
    "groups": ("none", "households", "within sites", "whole sites"),
    "horizon": (1, 2),
    "actions": (2, 5),
    **dict.fromkeys(FLAGS, (False, True)),
}
PLAIN = {name: positions[0] for name, positions in SWITCHES.items()}
TRIES = 60
MOST_DRAWS = 5000


def steps_of(setting: Setting) -> int:
    return {STAGES: 2, DRAWN_ONCE: 4}.get(setting["way"], setting["horizon"])


def can_gain(setting: Setting) -> bool:
    """If actions have effects. A trial in stages is measured from its best fixed regime, which only tailoring beats."""
    return setting["way"] != STAGES or setting["effects by case"]


def is_offered(setting: Setting) -> bool:
    """The manual says which ways take several steps or many actions. The others are refused."""
    way = setting["way"]
    if setting["horizon"] > 1 and way not in ("proxies", *ADVISED):
        return False
    if steps_of(setting) > 1 and setting["outcome"] == "censored":
        return False
    if way == STAGES and setting["limit"] in ("budget", "costs"):  # There is no advice to override.
        return False
    if setting["actions"] > 2 and way in (NO_ADVICE, *INSTRUMENTS):
        return False
    if setting["groups"] == "whole sites" and (way not in (UNADVISED[0], DRAWN_ONCE) or setting["masks"]):
        return False
    return not setting["spare"] or way in ("proxies", *INSTRUMENTS[:2])


def pairs_of(setting: Setting) -> Iterator[Pair]:
    return combinations(((name, setting[name]) for name in SWITCHES), 2)


def random_setting(
    rng: np.random.Generator, space: Space, suits: Callable[[Setting], bool] = is_offered
) -> Setting | None:
    """Each switch but the way is mostly plain, as a real table brings a few features at once and seldom all.

    It is ``None`` if no setting in that space ``suits``.
    """
    for _ in range(MOST_DRAWS):
        setting = {
            name: own[0 if name != "way" and rng.random() < 1 / 2 else rng.integers(len(own))]
            for name, own in space.items()
        }
        if is_offered(setting) and suits(setting):
            return setting
    return None


def all_pairs(space: Space = SWITCHES) -> list[Pair]:
    """Those that some way offers."""
    plain = {name: own[0] for name, own in space.items()}
    positions = [(name, position) for name, own in space.items() for position in own]
    pairs = (pair for pair in combinations(positions, 2) if pair[0][0] != pair[1][0])
    return [pair for pair in pairs if any(is_offered(plain | {"way": way} | dict(pair)) for way in space["way"])]


def covering(rng: np.random.Generator, space: Space = SWITCHES) -> list[Setting]:
    """Greedily: each setting is the best of some that hold a pair not yet covered."""
    left = dict.fromkeys(all_pairs(space))
    settings = []
    while left:
        wanted = {name: (position,) for name, position in list(left)[rng.integers(len(left))]}
        tries = [random_setting(rng, space | wanted) for _ in range(TRIES)]
        settings.append(max(tries, key=lambda setting: sum(pair in left for pair in pairs_of(setting))))
        for pair in pairs_of(settings[-1]):
            left.pop(pair, None)
    return settings
