"""The ways of identification: what each needs, what it assumes, and which ones a Dataset allows.

See "The ways" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from agents.core.errors import NotApplicable
from agents.core.imputation import as_recorded, has_gaps
from agents.identification.bounds.model import BoundModel
from agents.identification.checks import Scrutiny
from agents.identification.instrument import InstrumentModel, instrument_obstacle, with_leniency
from agents.identification.instrument_scrutiny import InstrumentScrutiny
from agents.identification.mediator import MediatorModel, MediatorScrutiny
from agents.identification.proxies.model import ProxyModel
from agents.identification.proxies.scrutiny import ProxyScrutiny
from agents.identification.scores import Model
from agents.identification.trial.model import TrialModel, trial_obstacle, unconfounded_rows
from agents.identification.trial.scrutiny import TrialScrutiny
from confounded_envs import Dataset
from confounded_envs.support import Array, check_range

STABLE_EXPERT = "The expert will advise in the same way once the advice can be overridden."
FEW_DRAWN = 20  # Randomised rows for each action. With fewer, any other way comes first.
WHAT_IDENTIFIES = (
    "a hidden confounder cannot be corrected without proxies, or something in their place. Give z and w; or mark the "
    "rows that were randomized; or give an instrument or a mediator; or bound the confounding with sensitivity, which "
    "needs nothing else"
)


@dataclass(frozen=True)
class Way:
    """``method`` is its name in ``estimate_value``. Its first assumption is the one most often wrong.

    Attributes:
        covers_steps: whether it identifies a value over several steps too.
        is_unconfounded: whether the actions that it learns from ignore U, so that no model need infer U.
        gives_bounds: whether it identifies only the ends of a range.
    """

    method: str
    name: str
    fit: Callable[[Dataset, np.random.Generator], Model]
    scrutiny: Scrutiny
    assumptions: tuple[str, ...]
    covers_steps: bool = False
    is_unconfounded: bool = False
    gives_bounds: bool = False

    def rows_of(self, data: Dataset) -> Array:
        """The episodes that it uses. A trial's rows break the other ways' model of the expert."""
        if self is TRIAL or data.lengths.max() > 1:
            return np.ones(len(data), dtype=bool)
        return ~data.randomized if not data.randomized.all() else data.advised

    def prepared(self, data: Dataset) -> Dataset:
        """As its models take the data, once its checks have seen them."""
        return with_leniency(data) if self is INSTRUMENT else data

    def part_of(self, data: Dataset) -> Dataset:
        """A draw does not depend on what a gap hides. Values drawn for it from the outcome, or from a log, would."""
        if self is TRIAL and has_gaps(data):
            return as_recorded(data).replace(blank=None)
        used = self.rows_of(data)
        return data if used.all() else data.select(used)


TRIAL = Way(
    "randomized",
    "randomised rows",
    TrialModel.fit,
    TrialScrutiny(),
    (
        "The randomised rows come from the same population as the rest, and as future cases, given the recorded state.",
        "Their actions were truly drawn at random, after the advice was given, with the chances stated or estimated.",
        "An action works in the same way whether it was drawn or chosen.",
        STABLE_EXPERT,
    ),
    covers_steps=True,
    is_unconfounded=True,
)
PROXIES = Way(
    "doubly_robust",
    "proxies",
    ProxyModel.fit,
    ProxyScrutiny(),
    (
        "Z affects the reward only through the hidden state, the recorded state and the action.",
        "W is affected by neither the action, the recommendation nor Z, given the hidden and the recorded state.",
        "The proxies reflect everything hidden that drives both the expert and the reward.",
        STABLE_EXPERT,
    ),
    covers_steps=True,
)
INSTRUMENT = Way(
    "instrument",
    "an instrument",
    InstrumentModel.fit,
    InstrumentScrutiny(),
    (
        "The instrument bears on the reward only through the action.",
        "The instrument is unrelated to whatever is hidden, given the recorded state.",
        "It shifts the chance of the action by an amount that the hidden state does not change.",
        STABLE_EXPERT,
    ),
)
MEDIATOR = Way(
    "mediator",
    "a mediator",
    MediatorModel.fit,
    MediatorScrutiny(),
    (
        "Nothing hidden bears on the mediator, given the action and the recorded state.",
        "The action works only through the mediator.",
        STABLE_EXPERT,
    ),
)
WAYS = {way.method: way for way in (TRIAL, PROXIES, INSTRUMENT, MEDIATOR)}


def bound_way(bound: float) -> Way:
    check_range("sensitivity", bound, 1, 1000)
    assumption = (
        f"Nothing hidden changes the odds of any one advice against any other by more than a factor of {bound:g}, "
        "given the recorded state."
    )
    fit = partial(BoundModel.fit, bound=float(bound))
    return Way("bounds", "a bound on confounding", fit, Scrutiny(), (assumption, STABLE_EXPERT), gives_bounds=True)


def has_roles(way: Way, data: Dataset) -> bool:
    roles = {
        "randomized": data.randomized.any(),
        "doubly_robust": data.z.size and data.w.size,
        "instrument": data.instrument.size,
        "mediator": data.mediator.size,
    }
    return bool(roles.get(way.method, True))


def obstacle(way: Way, data: Dataset) -> str | None:
    """Why this way does not identify anything here, and what would."""
    if not has_roles(way, data):
        return f"the data have no roles for {way.name}"
    if data.probability is not None and way.method != "bounds":
        return f"identification by {way.name} takes a sample, and this Dataset holds exact frequencies"
    if data.lengths.max() > 1:
        return _sequential_obstacle(way, data)
    if way is TRIAL:
        return trial_obstacle(data)
    used = way.rows_of(data)
    if used.sum() < 2:
        return f"identification by {way.name} needs rows in which the expert chose"
    if way is not PROXIES and (data.action != data.recommendation)[used].any():
        return (
            f"identification by {way.name} needs a log in which the recommendation was always followed: leave out the "
            "recommendation, so that the action taken is the advice, or use proxies or randomised rows"
        )
    return instrument_obstacle(data) if way is INSTRUMENT else None


def _sequential_obstacle(way: Way, data: Dataset) -> str | None:
    if not way.covers_steps:
        return (
            f"identification by {way.name} covers one step. For several, give proxies, or randomised rows with the "
            "advice recorded"
        )
    if not data.advised.all() and (way is not TRIAL or data.advised.any()):
        return "over several steps, the recommendation must be recorded on the randomised rows too"
    if way is TRIAL and not unconfounded_rows(data).all():
        return "over several steps, every override must be randomised, or else there must be proxies"
    return trial_obstacle(data) if way is TRIAL else None


def allowed_ways(data: Dataset) -> list[Way]:
    """The best evidence comes first."""
    ways = [way for way in WAYS.values() if obstacle(way, data) is None]
    if data.randomized.sum() < FEW_DRAWN * data.n_actions:
        ways.sort(key=lambda way: way is TRIAL)
    return ways


def choose_way(data: Dataset, sensitivity: float | None = None, method: str = "auto") -> Way:
    if method == "bounds" and sensitivity is None:
        raise ValueError("the method 'bounds' needs sensitivity, the most confounding to allow for")
    if sensitivity is not None and method not in ("auto", "bounds"):
        raise ValueError(f"sensitivity goes with the method 'bounds', not {method!r}")
    if sensitivity is not None:
        asked = [bound_way(sensitivity)]
    elif method in WAYS:
        asked = [WAYS[method]]
    else:
        asked = allowed_ways(data) or [way for way in WAYS.values() if has_roles(way, data)]
    if not asked:
        raise NotApplicable(WHAT_IDENTIFIES)
    if reason := obstacle(asked[0], data):
        raise NotApplicable(reason)
    return asked[0]
