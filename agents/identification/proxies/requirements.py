"""Identification by the proxies Z and W: what it needs of the data, and the equations of a memoryless U.

See "Proxies" in docs/method.md.
"""

from __future__ import annotations

import numpy as np
from scipy import stats

from agents.core.errors import NotApplicable
from agents.core.folds import details_of
from agents.core.inputs import dummies
from agents.core.rare_actions import MIN_ROWS
from agents.regression.cells import is_discrete
from agents.regression.sample import subsample
from agents.regression.strength import WEAK_F, proxy_strength
from confounded_envs import Dataset
from confounded_envs.data.schema import MISSING_CATEGORY
from confounded_envs.support import Array, cell_index, warn

MAX_VALUES = 40  # Of a column, for the operators.
MAX_OPERATOR_ENTRIES = 20_000_000
COPY = 0.999  # A rank correlation.


def require_proxies(who: str, data: Dataset, *roles: str, advice: str = "") -> None:
    for role in roles:
        if not getattr(data, role).shape[1]:
            name = {"w": "the reward proxy W", "z": "the action proxy Z", "o0": "the initial proxy O_0"}[role]
            raise NotApplicable(f"{who} needs {name}, and the data has none{advice}")


def all_discrete(data: Dataset) -> bool:
    return all(is_discrete(columns) for columns in (data.observation, data.z, data.w, data.o0))


def memoryless_problem(data: Dataset, rows: Array) -> tuple[Array, Array]:
    """The bridge's arguments (W, S) and its instruments (Z, S), with the recommendation if it was ever overridden."""
    instruments = [data.z[rows], data.observation[rows]]
    if (data.recommendation[rows] != data.action[rows]).any():
        instruments.append(dummies(data.recommendation[rows], data.n_actions))
    return np.hstack([data.w[rows], data.observation[rows]]), np.hstack(instruments)


def warn_of_weak_proxies(data: Dataset, proxy: Array, instruments: Array, given: Array, rows: Array) -> None:
    """The arrays belong to ``rows``."""
    if copy := copied_proxy(data):
        warn(copy)
    weak = []
    weight = details_of(data, rows).get("sample_weight")
    for action, label in enumerate(data.schema.labels):
        taken = data.action[rows] == action
        if taken.sum() < MIN_ROWS or taken.mean() < 0.01:
            continue
        frequencies = None if weight is None else weight[taken]
        strength = proxy_strength(proxy[taken], instruments[taken], given[taken], frequencies)
        if strength.weak:
            weak.append(f"{label!r} (F = {strength.f_statistic:.1f})")
    if weak:
        warn(
            f"weak proxies: they are barely related to each other (F < {WEAK_F:g}) among the rows with action "
            f"{', '.join(weak)}. Their rank may be too low to identify the model, so do not rely on the result"
        )


def copied_proxy(data: Dataset) -> str | None:
    """Says so if a column of Z is a column of W, in any units."""
    if not (data.z.size and data.w.size) or len(data.action) < 30 or data.probability is not None:
        return None
    rows = subsample(data, np.random.default_rng(0), 5000)
    z, w = (stats.rankdata(proxy[rows, :200], axis=0) - (len(rows) + 1) / 2 for proxy in (data.z, data.w))
    links = np.abs(z.T @ w) / (np.outer(np.linalg.norm(z, axis=0), np.linalg.norm(w, axis=0)) + 1e-300)
    z_names, w_names = (data.schema.features(role)[:200] for role in ("z", "w"))
    links[[name.endswith((" is missing", MISSING_CATEGORY)) for name in z_names]] = 0  # One lost sample blanks both.
    if links.max() < COPY:
        return None
    first, second = np.unravel_index(links.argmax(), links.shape)
    return (
        f"The proxy {z_names[first]!r} in Z is a copy of {w_names[second]!r} in W, and their errors must be "
        "independent. If it measures the hidden state exactly, give it as state, with sensitivity=1"
    )


def check_discrete(data: Dataset, with_w: bool, who: str) -> None:
    if with_w and not data.w.shape[1]:
        raise NotApplicable("use_w is true, but the data has no reward proxy W")
    if not with_w and (data.action != data.recommendation).any():
        raise NotApplicable(f"without W, {who} needs a log in which the recommendation was always followed")
    for name, values in (("observation", data.observation), ("Z", data.z), ("W", data.w * with_w), ("O_0", data.o0)):
        if not is_discrete(values, MAX_VALUES):
            raise NotApplicable(
                f"{who} needs discrete data, and the {name} takes more than {MAX_VALUES} values: group its "
                "values, or use ProximalFQI"
            )


def suits_operators(data: Dataset) -> bool:
    """Whether there is a proxy with an instrument, and values few enough to give each operator rows to learn from."""
    has_instrument = bool(data.o0.size) or data.lengths.max() > 1
    has_proxy = bool(data.w.size) or not is_discrete(data.observation, 1)
    columns = (data.observation, data.z, data.w, data.o0)
    if not (has_instrument and has_proxy and all(is_discrete(values, MAX_VALUES) for values in columns)):
        return False
    observations, zs, ws = (int(cell_index(values).max()) + 1 for values in columns[:3])
    entries = observations**2 * data.n_actions**2 * zs * (observations if ws == 1 else ws) ** 2
    return entries <= MAX_OPERATOR_ENTRIES / 20
