"""The reasons to doubt a learned policy, as far as data can show them."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.ensemble import RandomForestClassifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from agents.base import Agent, next_seed
from agents.bridges.auto import AutoBridge, BestScoreBridge
from agents.bridges.candidates import KNEE
from agents.bridges.features import Scaling
from agents.evaluation.doubly_robust import DoublyRobust
from agents.evaluation.value import Estimate, Interval, estimate_value, interval, quietly
from agents.identification import MAX_ROWS, WEAK_F, Strength, proxy_strength
from agents.learners.steps import MIN_ROWS, ActionBridges, details_of, dummies, memoryless_problem, supported
from agents.projections import AutoProjection
from agents.provenance import assign_folds
from confounded_envs import Dataset, DataWarning
from confounded_envs._common import Array, one_hot
from confounded_envs._storage import PathLike

RARE = 0.04  # An action is rare where its chance is below this, divided by the number of actions.
MAX_RARE_SHARE = 0.1
PREDICTABLE = 0.98
MAX_EFFECT_ACTIONS = 8


@dataclass(frozen=True)
class Diagnostics:
    """The result of :func:`diagnose`. ``str()`` gives the summary, and :meth:`to_html` the report.

    Attributes:
        verdict: ``"gain"``, ``"loss"`` or ``"no evidence of a gain"``, against the behavior agent.
        warnings: the checks that failed, by name, each with its explanation.
        estimate: the policy's value, or ``None`` if it could not be estimated.
        strength: the proxies' association among the rows of each action.
        rare_share: for each action, the share of rows where the expert hardly ever takes it.
        state_accuracy: how often the state alone predicts the recommendation, on held-out rows.
        advice_f: the F statistic of the recommendation's association with W, given the state.
        overrides: counts of rows by ``[recommendation, the policy's action]``.
        override_profile: for each feature, its mean where the policy overrides and where it does not.
        effects: for one-step data, ``(c, a)`` -> the mean gain from taking a among those who were recommended c.
        conditions: for two actions, the estimated share of rows that meet each condition for strict improvement.
    """

    verdict: str
    warnings: dict[str, str]
    estimate: Estimate | None
    strength: dict[Any, Strength]
    rare_share: dict[Any, float]
    state_accuracy: float
    advice_f: float | None
    overrides: Array
    override_profile: list[tuple[str, float, float]]
    effects: dict[tuple[Any, Any], Interval]
    conditions: dict[str, float]
    propensities: Array
    agent: Agent
    data: Dataset

    def __repr__(self) -> str:
        return f"Diagnostics(verdict={self.verdict!r}, warnings={list(self.warnings)})"

    def __str__(self) -> str:
        from agents.evaluation.report import fit_page

        return fit_page(self).to_text()

    def to_html(self, path: PathLike) -> None:
        """Write one self-contained page, with plots."""
        from agents.evaluation.report import fit_page

        fit_page(self).write_html(path)

    def to_dict(self) -> dict[str, Any]:
        """The figures as plain JSON."""
        from agents.evaluation.report import fit_json

        return fit_json(self)


def diagnose(agent: Agent, data: Dataset, level: float = 0.95, seed: int | None = 0) -> Diagnostics:
    """Estimate a fitted agent's value, check what can be checked, and give a verdict.

    No check can show that the proxies are valid: the report says which assumptions stay untested.
    """
    if data.probability is not None:
        raise ValueError("diagnose takes a sample, and this Dataset holds exact frequencies")
    rng, labels = np.random.default_rng(seed), data.schema.labels
    chosen = (agent.predict(data)[:, None] == np.array(labels)).argmax(axis=1)
    overrides = np.zeros((data.n_actions, data.n_actions), dtype=int)
    np.add.at(overrides, (data.recommendation, chosen), 1)
    found: dict[str, str] = {}
    estimate = _estimate(agent, data, level, seed, found)
    strength = _strength(data)
    accuracy, propensities = _expert_model(data, rng)
    rare = dict(zip(labels, (propensities < RARE / data.n_actions).mean(axis=0).tolist(), strict=True))
    advice = (
        proxy_strength(data.w, dummies(data.recommendation, data.n_actions), data.observation) if data.w.size else None
    )
    if weak := [repr(label) for label, each in strength.items() if each.weak]:
        found["weak proxies"] = (
            f"The proxies are barely related (F < {WEAK_F:g}) among the rows with action {', '.join(weak)}. The "
            "correction for confounding is then unreliable, and the intervals may be far too narrow."
        )
    if thin := [f"{label!r} ({share:.0%} of rows)" for label, share in rare.items() if share > MAX_RARE_SHARE]:
        found["poor overlap"] = f"The expert hardly ever takes {', '.join(thin)}, so its effect there is extrapolated."
    if accuracy >= PREDICTABLE or (advice is not None and advice.rank == 0):
        why = f"the state predicts {accuracy:.1%} of it" if accuracy >= PREDICTABLE else "its link to W is not clear"
        found["uninformative recommendation"] = f"The recommendation may show nothing that the state does not: {why}."
    effects, conditions = {}, {}
    if estimate and estimate.method == "doubly_robust" and data.n_actions <= MAX_EFFECT_ACTIONS:
        with quietly():
            effects, conditions = _effects(data, level, rng), _conditions(data, rng)
    verdict = "no evidence of a gain"
    if (
        estimate
        and not found.keys() & {"weak proxies", "poor overlap", "estimate"}
        and (chosen != data.recommendation).any()
    ):
        gain = estimate.versus_behavior
        verdict = "gain" if gain.low > 0 else "loss" if gain.high < 0 else verdict
    profile = _profile(data, chosen != data.recommendation)
    advice_f = advice.f_statistic if advice else None
    return Diagnostics(
        verdict,
        found,
        estimate,
        strength,
        rare,
        accuracy,
        advice_f,
        overrides,
        profile,
        effects,
        conditions,
        propensities,
        agent,
        data,
    )


def _estimate(agent: Agent, data: Dataset, level: float, seed: int | None, found: dict[str, str]) -> Estimate | None:
    """The value, with whatever went wrong added to ``found``."""
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
        try:
            estimate = estimate_value(agent, data, level, seed=seed)
        except ValueError as error:
            found["estimate"] = f"The value could not be estimated: {error}."
            return None
    messages = {str(each.message) for each in caught or () if each.category is DataWarning}
    if others := sorted(message for message in messages if not message.startswith("weak proxies")):
        found["fallbacks"] = f"In estimating the value: {'; '.join(others)}."
    return estimate


def _strength(data: Dataset) -> dict[Any, Strength]:
    """Of the pair of proxies that the learners would use."""
    rows = np.arange(len(data.action)) if data.z.size and data.w.size else data.starts
    instruments = data.z[rows] if data.z.size else data.o0
    proxy, given = (
        (data.w[rows], data.observation[rows]) if data.w.size else (data.observation[rows], instruments[:, :0])
    )
    groups = {label: data.action[rows] == action for action, label in enumerate(data.schema.labels)}
    return {
        label: proxy_strength(proxy[own], instruments[own], given[own])
        if own.sum() >= MIN_ROWS
        else Strength(0.0, 0, proxy.shape[1], int(own.sum()))
        for label, own in groups.items()
    }


def _expert_model(data: Dataset, rng: np.random.Generator) -> tuple[float, Array]:
    """On held-out rows: the accuracy of predicting the advice from the state, and P(action | state, Z)."""
    rows = rng.permutation(len(data.action))[:MAX_ROWS]
    held_out = assign_folds(data, 2, rng)[data.episode[rows]] == 0

    def chances(inputs: Array, target: Array) -> Array:
        inputs = np.column_stack([Scaling.fit(inputs, KNEE)(inputs), np.zeros(len(inputs))])
        tables = [np.tile(one_hot(target[~held_out], data.n_actions).mean(axis=0), (held_out.sum(), 1))]
        forest = RandomForestClassifier(60, min_samples_leaf=10, random_state=next_seed(rng))
        for model in (LogisticRegression(C=100), forest) if np.ptp(target[~held_out]) else ():
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                model.fit(inputs[~held_out], target[~held_out])
            tables.append(model.predict_proba(inputs[held_out]) @ one_hot(model.classes_, data.n_actions))
        return min(tables, key=lambda table: ((table - one_hot(target[held_out], data.n_actions)) ** 2).sum())

    advice = data.recommendation[rows]
    accuracy = float((chances(data.observation[rows], advice).argmax(axis=1) == advice[held_out]).mean())
    return accuracy, chances(np.hstack([data.observation[rows], data.z[rows]]), data.action[rows])


def _profile(data: Dataset, overridden: Array) -> list[tuple[str, float, float]]:
    """The features, those that differ most first."""
    if overridden.all() or not overridden.any():
        return []
    names, columns = data.schema.features("state") + data.schema.features("z"), np.hstack([data.observation, data.z])
    inside, outside = columns[overridden].mean(axis=0), columns[~overridden].mean(axis=0)
    order = np.argsort(-np.abs(inside - outside) / (columns.std(axis=0) + 1e-300), kind="stable")
    return [(names[i], float(inside[i]), float(outside[i])) for i in order]


def _effects(data: Dataset, level: float, rng: np.random.Generator) -> dict[tuple[Any, Any], Interval]:
    """Doubly robust means of ``R(a) - R`` among the rows with each other action c."""
    fold, taken = assign_folds(data, 5, rng), one_hot(data.action, data.n_actions)
    scores, usable = np.empty((data.n_actions, *taken.shape)), np.ones(data.n_actions, dtype=bool)
    for k in range(5):
        robust = DoublyRobust(data, fold == k, BestScoreBridge(seed=None), next_seed(rng))
        usable &= robust.allowed
        for action in range(data.n_actions):
            scores[action, fold == k] = robust.action_scores(action, taken)
    effects, labels = {}, data.schema.labels
    for c, action in np.argwhere(usable[:, None] & usable & ~np.eye(data.n_actions, dtype=bool)):
        gains, share = scores[action, :, c] - taken[:, c] * data.reward, taken[:, c].mean()
        mean = gains.mean() / share
        effects[labels[c], labels[action]] = interval(mean + (gains - mean * taken[:, c]) / share, data, level)
    return effects


def _conditions(data: Dataset, rng: np.random.Generator) -> dict[str, float]:
    """The paper's three conditions, from point estimates of the effect on the treated and on the controls given S."""
    rows, allowed = np.arange(len(data)), supported(data.action, data.n_actions)
    if data.n_actions != 2 or not allowed.all():
        return {}
    X, instruments = memoryless_problem(data, rows)
    details = details_of(data, rows)
    q = ActionBridges.fit(
        AutoBridge(seed=None), X, data.reward[:, None], instruments, data.action, allowed, rng, details
    )(X)
    effect = AutoProjection().fit(
        np.column_stack([data.recommendation, data.observation]), q[:, 0] @ [-1, 1], **details
    )
    controls, treated = (effect.predict(np.column_stack([np.full(len(data), c), data.observation])) for c in (0, 1))
    chance = AutoProjection().fit(data.observation, data.recommendation, **details).predict(data.observation)
    mixed = np.abs(chance - 0.5) < 0.5 - RARE / 2
    return {
        "beats the common policy": float((mixed & (treated * controls < 0)).mean()),
        "beats the expert": float(((treated < 0) | (controls > 0)).mean()),
        "beats both": float((mixed & (treated < 0) & (controls > 0)).mean()),
    }
