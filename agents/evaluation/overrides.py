"""Which kinds of override are shown to gain.

A kind is a pair (advice c, action a), or a leaf of a tree. Holm's method tests them all at once: the chance of keeping
any kind that loses on average is at most one less the confidence. See "Limits" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from agents.core.costs import Costs
from agents.evaluation.valuing import Valuer
from agents.identification.scores import ByAdvice, Choices, EffectModel, Fold, Scores
from confounded_envs import Dataset
from confounded_envs.support import Array, check_range

MIN_GROUP = 20  # Rows. The test is asymptotic, so a rarer kind is dropped untested.


def check_confidence(confidence: float, use_recommendation: bool, data: Dataset, trial: bool = False) -> None:
    check_range("confidence", confidence, 0.5, 0.999999)
    if not use_recommendation:
        raise ValueError("confidence falls back on the recommendation, so it needs use_recommendation=True")
    if data.probability is not None or (not trial and (data.action != data.recommendation).any()):
        raise ValueError("confidence needs a sample in which the recommendation was always followed")


def established_kinds(
    model: EffectModel, data: Dataset, kinds: ByAdvice, actions: Array, confidence: float, costs: Costs
) -> Array:
    """Which kinds gain, net of their costs. Neither the model nor the policy may have seen ``data``.

    ``kinds`` numbers each row's kind, with -1 where the advice is followed. ``actions`` is ``[kind, advice]``.
    """
    accepted = np.zeros(len(actions), dtype=bool)
    everything = np.ones(len(data), dtype=bool)
    scores = cache(lambda: Scores(data, [Fold(everything, model, model.scorer(data, everything))]))

    @cache
    def tester(involved: frozenset[int]) -> tuple[Array, Callable[[Array, int, float], bool] | None]:
        """On the rows of these actions alone. What a third, rare action leaves open would otherwise count too."""
        rows = np.isin(data.action, list(involved))
        return rows, model.tester(data.select(rows))

    def gains(kind: int, level: float) -> bool:
        if not costs and np.ptp(actions[kind]) == 0:
            group = kinds.logged == kind
            rows, own_test = tester(frozenset([actions[kind, 0], *data.action[group]]))
            if own_test:
                return actions[kind, 0] in data.action and own_test(group[rows], actions[kind, 0], level)
        taken = Choices.taking(lambda advice: np.where(kinds.at(advice) == kind, actions[kind, advice], advice), data)
        return Valuer.of(scores(), 1 - level, costs).gain(taken).low > 0

    counts = np.bincount(kinds.logged + 1, minlength=len(actions) + 1)[1:]
    waiting = np.flatnonzero(counts >= MIN_GROUP).tolist()
    while passed := [kind for kind in waiting if gains(kind, (1 - confidence) / len(waiting))]:
        accepted[passed] = True
        waiting = [kind for kind in waiting if kind not in passed]
    return accepted
