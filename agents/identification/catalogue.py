"""The ways of identification, and which ones a Dataset allows. See "The ways" in docs/method.md."""

from __future__ import annotations

from agents.core.errors import NotApplicable
from agents.identification.bounds.way import BoundWay
from agents.identification.instrument.way import InstrumentWay
from agents.identification.mediator.way import MediatorWay
from agents.identification.proxies.way import ProxyWay
from agents.identification.trial.way import TrialWay
from agents.identification.way import Way as Way
from confounded_envs import Dataset

WHAT_IDENTIFIES = (
    "a hidden confounder cannot be corrected without proxies, or something in their place. Give z and w; or mark the "
    "rows that were randomized; or give an instrument or a mediator; or bound the confounding with sensitivity, which "
    "needs nothing else"
)
TRIAL: Way = TrialWay()
PROXIES: Way = ProxyWay()
#: The best evidence comes first.
WAYS = {way.method: way for way in (TRIAL, PROXIES, InstrumentWay(), MediatorWay())}


def allowed_ways(data: Dataset) -> list[Way]:
    allowed = [way for way in WAYS.values() if way.obstacle(data) is None]
    return sorted(allowed, key=lambda way: way.is_thin(data))


def choose_way(data: Dataset, sensitivity: float | None = None, method: str = "auto") -> Way:
    if method == BoundWay.method and sensitivity is None:
        raise ValueError("the method 'bounds' needs sensitivity, the most confounding to allow for")
    if sensitivity is not None and method not in ("auto", BoundWay.method):
        raise ValueError(f"sensitivity goes with the method 'bounds', not {method!r}")
    asked: list[Way]
    if sensitivity is not None:
        asked = [BoundWay(sensitivity)]
    elif method in WAYS:
        asked = [WAYS[method]]
    else:
        asked = allowed_ways(data) or [way for way in WAYS.values() if way.has_roles(data)]
    if not asked:
        raise NotApplicable(WHAT_IDENTIFIES)
    if reason := asked[0].obstacle(data):
        raise NotApplicable(reason)
    return asked[0]


def way_asked_for(data: Dataset, sensitivity: float | None, method: str) -> Way | None:
    """``None`` if the method names an estimator and no way, or if it is "auto" and the data allow none."""
    if sensitivity is not None or method in (*WAYS, BoundWay.method):
        return choose_way(data, sensitivity, method)
    return next(iter(allowed_ways(data)), None) if method == "auto" else None


def way_behind(method: str, data: Dataset) -> Way:
    """The way that an estimator over several steps rests on."""
    has_only_draws = data.randomized.any() and not data.w.size
    return WAYS.get(method, TRIAL if has_only_draws else PROXIES)
