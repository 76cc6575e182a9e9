"""What a log can show against its draws. See "Checks" in docs/method.md."""

from __future__ import annotations

import numpy as np
from scipy import stats

from agents.core.folds import clusters
from agents.identification.checks import STRICT_LEVEL, Check, Imbalance, Scrutiny, Strengths
from agents.identification.doubt import Doubt, Severity
from agents.regression.cells import cell_sums
from agents.regression.sample import sample_of
from confounded_envs import Dataset
from confounded_envs.support import Array

LEAST_ARM = 10
UNBALANCED = 0.1  # The least gap between arms that counts, in standard deviations.


def _propensities(data: Dataset) -> Check | None:
    """The mean of ``1{A = a} / propensity`` is at most 1, and that of ``1 / propensity`` is at least 2."""
    if data.propensity is None:
        return None
    rows = np.flatnonzero(data.randomized & (data.propensity > 0) & (data.propensity < 1))
    if len(rows) < 30:
        return None
    inverse = 1 / data.propensity[rows]
    cluster = clusters(data)[data.episode[rows]]
    taken = data.action[rows]
    weight = sample_of(data, rows).weight
    excesses = [2 - inverse, *(inverse * (taken == action) - 1 for action in range(data.n_actions))]
    if data.advised[rows].all():  # Refusals of overrides in both directions would cancel in each action's own count.
        excesses.append(inverse * (taken == data.recommendation[rows]) - 1)
    # Where the rarer action is missing by chance, the sample's own spread is far too small.
    floors = [max(np.mean(1 / (1 - 1 / inverse) + inverse) - 4, 0), *[0.0] * (len(excesses) - 1)]
    # Rows that were left out for their missing outcomes may all have been of one arm.
    slack = sum(data.intake.no_outcome) / len(rows) if data.intake else 0.0
    scores = []
    for excess, floor in zip(excesses, floors, strict=True):
        totals = np.bincount(cluster, weight * (excess - np.average(excess, weights=weight)))
        scores.append(weight @ (excess - slack) / np.sqrt(max(totals @ totals, floor * weight @ weight) + 1e-6))
    failure = (
        "The actions do not match the stated propensity. It must be the chance of the action that was drawn, and where "
        "some did not comply, give the draw as the action or as an instrument"
    )
    p_value = float(min(len(scores) * stats.norm.sf(max(scores)), 1))
    return Check("wrong propensity", "The actions match the stated propensity", p_value, failure, STRICT_LEVEL)


def _arms(data: Dataset) -> tuple[Array, Array, list[str]]:
    """First rows that had a chance of every arm, each one's arm, and the arms' names.

    A pilot draws between the advice and one other action, which differs from case to case. Those are its two arms.
    """
    rows = data.starts[data.randomized[data.starts]]
    if data.allowed is not None:
        rows = rows[data.allowed[rows][:, np.unique(data.action[rows])].all(axis=1)]
    if len(rows) and data.n_actions > 2 and data.propensity is not None and data.propensity[rows].all():
        choices = np.mean(1 / data.propensity[rows])
        if data.advised[rows].all() and choices < len(np.unique(data.action[rows])) - 0.5:
            rows = rows if choices < 2.5 else rows[:0]
            return rows, (data.action != data.recommendation)[rows] * 1, ["advised", "overridden"]
    return rows, data.action[rows], [str(label) for label in data.schema.labels]


def imbalances(data: Dataset) -> list[Imbalance]:
    """Of each feature at the first step, between the arms. The largest come first.

    With stated chances the rows are weighted by them, and rows are compared within each advice.
    """
    rows, arm, labels = _arms(data)
    tried = [each for each in range(len(labels)) if (arm == each).sum() >= LEAST_ARM]
    if len(tried) < 2:
        return []
    rows = rows[np.isin(arm, tried)]
    arm = arm[np.isin(arm, tried)]
    weight = sample_of(data, rows).weight
    cluster = clusters(data)[data.episode[rows]]
    if data.propensity is not None and data.propensity[rows].all():
        weight = weight / data.propensity[rows]
    names = [name for role in ("state", "z", "w") for name in data.schema.features(role)]
    X = np.hstack([data.observation, data.z, data.w])[rows]
    advice = data.recommendation[rows] * data.advised[rows]
    totals = np.bincount(advice, weight, data.n_actions)[:, None] + 1e-300
    centred = X - (cell_sums(advice, X, data.n_actions, weight) / totals)[advice]
    shares = np.array([weight * (arm == each) / weight[arm == each].sum() for each in tried])
    means = shares @ centred
    spread = X.std(axis=0) + 1e-300
    contrast = shares[means.argmax(axis=0)] - shares[means.argmin(axis=0)]
    errors = np.linalg.norm(cell_sums(cluster, contrast.T * centred, cluster.max() + 1), axis=0) + 1e-300
    gaps = np.ptp(means, axis=0)
    comparisons = len(names) * len(tried) * (len(tried) - 1)
    chances = np.minimum(comparisons * stats.norm.sf(gaps / errors), 1)
    arms = [labels[each] for each in tried]
    found = (
        Imbalance(name, dict(zip(arms, (shares @ X[:, k]).tolist(), strict=True)), gaps[k] / spread[k], chances[k])
        for k, name in enumerate(names)
    )
    return sorted(found, key=lambda each: -each.size)


def _unbalanced_arms(data: Dataset) -> list[Doubt]:
    worst = next((each for each in imbalances(data) if each.p_value < STRICT_LEVEL and each.size > UNBALANCED), None)
    if worst is None:
        return []
    feature = data.schema.spoken(worst.feature)
    gap = f"The arms differ in {feature!r} by {worst.size:.2f} standard deviations before any action, far beyond chance"
    if data.propensity is not None:
        upshot = "The stated propensity does not explain that, so the actions were not drawn as stated."
        return [Doubt("unbalanced arms", f"{gap}. {upshot}")]
    upshot = (
        "If the chances of the draw were set from recorded columns, that is allowed for, and they can be given as the "
        "propensity. If not, this is no trial."
    )
    return [Doubt("unbalanced arms", f"{gap}. {upshot}", Severity.NOTE)]


def _unlike_populations(data: Dataset) -> list[Doubt]:
    """With no advice in the trial, its cases' being better off would pass for the expert's being wrong."""
    logged = data.reward[~data.randomized]
    arms = [data.reward[data.randomized & ~data.advised & (data.action == each)] for each in range(data.n_actions)]
    if min(map(len, [logged, *arms])) < LEAST_ARM:
        return []
    if any(stats.ttest_ind(arm, logged, equal_var=False, alternative="greater").pvalue > STRICT_LEVEL for arm in arms):
        return []
    text = (
        "Every arm of the trial does better than the log. Either the expert is worse than any one action for everyone, "
        "or the trial's cases differ from the log's, and then the gain is false. A pilot would tell which."
    )
    return [Doubt("unlike populations", text, Severity.BARS_GAIN)]


class TrialScrutiny(Scrutiny):
    tests = (_propensities,)

    def doubts(self, data: Dataset, strengths: Strengths, matter: Array) -> list[Doubt]:
        return [*_unlike_populations(data), *_unbalanced_arms(data)]

    def balance(self, data: Dataset) -> list[Imbalance]:
        return imbalances(data)
