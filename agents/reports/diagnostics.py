"""The reasons to doubt a learned policy, as far as data can show them."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from agents.core.agent import Agent
from agents.core.inputs import dummies
from agents.core.rare_actions import MIN_ROWS
from agents.evaluation.effects import improvement_conditions, switching_effects
from agents.identification.overlap import RARE, expert_model
from agents.identification.proxies.strength import WEAK_F, Strength, proxy_strength
from agents.reports.estimate import Appraisal, Options, appraise
from agents.reports.findings import Findings
from agents.reports.fit_page import fit_json, fit_page
from confounded_envs import Dataset, DataWarning
from confounded_envs.support import Array, PathLike, progress, quietly

MAX_RARE_SHARE = 0.1
PREDICTABLE = 0.98
MAX_EFFECT_ACTIONS = 8


class Diagnostics(Findings):
    """The result of :func:`diagnose`. ``str()`` gives the summary, and :meth:`to_html` the report."""

    def __repr__(self) -> str:
        return f"Diagnostics(verdict={self.verdict!r}, warnings={list(self.warnings)})"

    def __str__(self) -> str:
        return fit_page(self).to_text()

    def to_html(self, path: PathLike) -> None:
        """Write one self-contained page, with plots."""
        fit_page(self).write_html(path)

    def to_dict(self) -> dict[str, Any]:
        """The figures as plain JSON."""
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
    appraisal = _appraise(agent, data, Options(level, seed=seed), found)
    estimate = appraisal.estimate if appraisal else None
    progress("checking the proxies and the overlap")
    strength = _strength(data)
    accuracy, propensities = expert_model(data, rng)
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
    if appraisal and appraisal.scores and data.n_actions <= MAX_EFFECT_ACTIONS:
        with quietly():
            effects, conditions = switching_effects(appraisal.scores, level), improvement_conditions(appraisal.scores)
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
        verdict=verdict,
        warnings=found,
        estimate=estimate,
        strength=strength,
        rare_share=rare,
        state_accuracy=accuracy,
        advice_f=advice_f,
        overrides=overrides,
        override_profile=profile,
        effects=effects,
        conditions=conditions,
        propensities=propensities,
        agent=agent,
        data=data,
    )


def _appraise(agent: Agent, data: Dataset, options: Options, found: dict[str, str]) -> Appraisal | None:
    """The value, with whatever went wrong added to ``found``."""
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
        try:
            appraisal = appraise(agent, data, options)
        except ValueError as error:
            found["estimate"] = f"The value could not be estimated: {error}."
            return None
    messages = {str(each.message) for each in caught or () if each.category is DataWarning}
    if others := sorted(messages):
        found["fallbacks"] = f"In estimating the value: {'; '.join(others)}."
    return appraisal


def _strength(data: Dataset) -> dict[Any, Strength]:
    """Of the pair of proxies that the learners would use."""
    rows = np.arange(len(data.action)) if data.z.size and data.w.size else data.starts
    instruments = data.z[rows] if data.z.size else data.o0
    proxy, given = (
        (data.w[rows], data.observation[rows]) if data.w.size else (data.observation[rows], instruments[:, :0])
    )
    groups = {label: data.action[rows] == action for action, label in enumerate(data.schema.labels)}
    return {
        label: proxy_strength(proxy[taken], instruments[taken], given[taken])
        if taken.sum() >= MIN_ROWS
        else Strength(0.0, 0, proxy.shape[1], int(taken.sum()))
        for label, taken in groups.items()
    }


def _profile(data: Dataset, overridden: Array) -> list[tuple[str, float, float]]:
    """The features, those that differ most first."""
    if overridden.all() or not overridden.any():
        return []
    names, columns = data.schema.features("state") + data.schema.features("z"), np.hstack([data.observation, data.z])
    inside, outside = columns[overridden].mean(axis=0), columns[~overridden].mean(axis=0)
    order = np.argsort(-np.abs(inside - outside) / (columns.std(axis=0) + 1e-300), kind="stable")
    return [(names[i], float(inside[i]), float(outside[i])) for i in order]
