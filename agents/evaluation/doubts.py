"""The reasons, as far as data can show them, not to trust an interval.

See "Intervals and the verdict" in docs/method.md.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from agents.core.inputs import Rows, dummies
from agents.core.ranges import return_range
from agents.core.rare_actions import MIN_ROWS
from agents.evaluation.intervals import Draws, Interval
from agents.methods.recursion import RECURSIONS
from agents.models.strength import WEAK_F, Strength, proxy_strength
from agents.regression.cells import is_discrete
from agents.regression.sample import sample_of
from agents.ways.instrument import instrument_strength
from agents.ways.mediator import mediator_strength
from agents.ways.proxies.requirements import copied_proxy
from agents.ways.support import Support
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot
from confounded_envs.tables.follow_up import UNEVEN_ENDINGS, has_uneven_endings

MATTERS = 0.05  # An action matters if it has this share of the rows, or of a policy's overrides.
FEW_EPISODES = 0.001  # Of the episodes. With normal scores, so few make about 1% of the variance.
DOMINANT = 0.5  # Of the variance.
LEAST_EFFECTIVE = 100  # Episodes' worth of sampling weights.
LEAST_EVENTS = 10  # The usual rule for a normal approximation to a count.
UNSUPPORTED = 0.02  # Of a policy's overrides.
#: Doubts that only qualify a verdict. Any other forbids it.
QUALIFYING = ("persistent confounder", "plug-in bias", "cut episodes")


def strengths(method: str, data: Dataset) -> dict[Any, Strength]:
    """Of whatever identifies the value: for proxies, among the rows of each action."""
    if method in ("randomized", "bounds"):
        return {}
    if method in ("instrument", "mediator"):
        return {method: instrument_strength(data) if method == "instrument" else mediator_strength(data)}
    rows = np.arange(len(data.action)) if data.z.size and data.w.size and method != "q_bridge" else data.starts
    instruments = data.z[rows] if len(rows) > len(data) else np.hstack([data.o0, data.z[rows]])
    if data.z.size and np.array_equal(data.o0, data.z[data.starts]):
        instruments = data.z[rows]
    proxy, given = data.w[rows], data.observation[rows]
    if method == "v_bridge" or not data.w.size:
        proxy, instruments, given = data.observation[data.starts], data.o0, data.o0[:, :0]
        rows = data.starts
    found = {}
    for action, label in enumerate(data.schema.labels):
        taken = data.action[rows] == action
        weight = None if data.probability is None else data.probability[data.episode[rows[taken]]]
        found[label] = Strength(0.0, 0, proxy.shape[1], int(taken.sum()))
        if taken.sum() >= (MIN_ROWS if weight is None else 1):
            sample = sample_of(data, rows[taken]) if weight is None else None
            found[label] = proxy_strength(proxy[taken], instruments[taken], given[taken], weight, sample)
    return found


def weak_actions(method: str, data: Dataset) -> Array:
    """The actions whose effects the first stage is too weak to show.

    The actions share one bridge. So a seldom taken one counts as weak only if its association would still be slight on
    all the rows. Over several steps a good expert leaves little of U to vary within an action, so all rows are pooled.
    """
    count, rows = data.n_actions, len(data.action)
    if method not in ("doubly_robust", "instrument") or data.probability is not None:
        return np.zeros(count, dtype=bool)
    if method == "instrument":
        return np.full(count, instrument_strength(data).weak)
    sample = sample_of(data, np.arange(rows))
    if data.lengths.max() > 1:
        return np.full(count, proxy_strength(data.w, data.z, data.observation, sample=sample).weak)
    found = list(strengths(method, data).values())
    weak = np.array([each.weak and each.rows >= MIN_ROWS for each in found])
    given = np.hstack([data.observation, dummies(data.action, count)])
    if weak.any() and proxy_strength(data.w, data.z, given, sample=sample).weak:
        return np.ones(count, dtype=bool)
    return weak & np.array([each.f_statistic * rows < WEAK_F * each.rows for each in found])


def actions_that_matter(data: Dataset, chosen: Array) -> Array:
    """``chosen`` is the policy on the logged rows, as (rows, actions) probabilities."""
    taken = one_hot(data.action, data.n_actions)
    overrides = (chosen * (1 - taken)).sum(axis=0)
    return (taken.mean(axis=0) >= MATTERS) | (overrides > MATTERS * overrides.sum())


def identification_doubts(method: str, data: Dataset, found: dict[Any, Strength], matter: Array) -> dict[str, str]:
    if method == "instrument" and found[method].weak:
        return {
            "weak instrument": f"The instrument barely moves the expert (F = {found[method].f_statistic:.1f}). The "
            "intervals allow for that, but a slight direct effect of the instrument would swamp the estimate."
        }
    if method not in ("doubly_robust", "latent", "operators", *RECURSIONS):
        return {}
    doubts = {}
    weak = [repr(label) for (label, each), matters in zip(found.items(), matter, strict=True) if each.weak and matters]
    pooled = data.lengths.max() > 1 and method in ("doubly_robust", "latent")
    if pooled and not weak_actions("doubly_robust", data).any():
        weak = []
    if weak and method != "operators":
        doubts["weak proxies"] = (
            f"The proxies are barely related (F < {WEAK_F:g}) among the rows with action {', '.join(weak)}. The "
            "correction for confounding may then lack the rank that it needs, and the intervals may be far too narrow."
        )
    if copy := copied_proxy(data):
        doubts["copied proxy"] = f"{copy}."
    return doubts


def sequential_doubts(method: str, data: Dataset) -> dict[str, str]:
    doubts = {}
    bridged = (
        method in ("doubly_robust", "randomized", "world_model")
        and not (data.truncated & (data.lengths == data.horizon)).any()
    )
    if data.truncated.any() and not bridged:
        doubts["cut episodes"] = (
            "Some episodes were cut short, so the value covers only the steps that they could last."
        )
    if data.schema.dropout is None and has_uneven_endings(data.action, data.lengths):
        doubts["unmarked dropout"] = f"{UNEVEN_ENDINGS[0].upper()}{UNEVEN_ENDINGS[1:]}."
    return doubts


def support_doubts(support: Support, data: Dataset, chosen: Array) -> dict[str, str]:
    overrides = chosen * (1 - one_hot(data.recommendation, data.n_actions))
    untried = overrides * (support.untried(Rows.of(data), data.t) & support.anywhere)
    doubts = {}
    if untried.sum() > UNSUPPORTED * overrides.sum():
        share = f"{untried.sum() / overrides.sum():.0%} of the policy's overrides"
        doubts["no overlap"] = f"The effect of {share} is only extrapolated: {support.describe(data)}."
    if data.allowed is not None and (forbidden := (chosen * ~data.allowed).sum(axis=1).mean()):
        doubts["forbidden action"] = f"The policy takes an action that is not allowed in {forbidden:.1%} of the rows."
    return doubts


def information_doubts(data: Dataset, draws: Draws, gains: Array, matter: Array) -> dict[str, str]:
    """Where an interval rests on too few rows, events or episodes for its normal approximation."""
    doubts: dict[str, str] = {}
    if draws.exact:
        return doubts
    effective = draws.weight.sum() ** 2 / (draws.weight @ draws.weight)
    if effective < min(LEAST_EFFECTIVE, len(data) / 2):
        doubts["spread weights"] = (
            f"A few sampling weights dominate, so the log counts as only {effective:.0f} episode(s)."
        )
    returns = np.add.reduceat(data.reward, data.starts)
    if gains.any() and is_discrete(returns[:, None], 2):
        rare = (returns != np.median(returns))[data.episode]
        events = np.array([len(np.unique(data.episode[rare & (data.action == a)])) for a in range(data.n_actions)])
        if (few := matter & (events < LEAST_EVENTS) & (rare.mean() < 0.1)).any():
            label, count = data.schema.labels[few.argmax()], events[few.argmax()]
            doubts["few events"] = f"The rarer outcome occurs only {count} time(s) under the action {label!r}."
    squares = np.sort((draws.weight * (gains - draws.mean(gains))) ** 2)[::-1]
    few = max(int(FEW_EPISODES * len(squares)), 1)
    if squares[:few].sum() > DOMINANT * squares.sum() > 0:
        doubts["few episodes"] = (
            f"Most of the estimate's variance comes from {few} episode(s), so its error is uncertain."
        )
    return doubts


def range_doubts(data: Dataset, value: Interval, gain: Interval, costs: float) -> dict[str, str]:
    """``costs`` is the most that they can move a value. An estimate may pass a bound by its own error."""
    (least, most), returns = return_range(data), np.add.reduceat(data.reward, data.starts)
    if value.low > most + costs + 1e-9 * abs(most) or value.high < least - costs - 1e-9 * abs(least):
        text = f"The estimate lies outside what the logged rewards allow, {least:.4g} to {most:.4g}"
        return {"impossible value": f"{text}: the policy leads to where the fit is extrapolated."}
    if gain.high - gain.low > np.ptp(returns) / 2 + costs > 0:
        return {"wide interval": "The interval spans over half the range of the outcomes, so the data say little."}
    return {}
