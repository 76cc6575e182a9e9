"""The effect of another action among those who got each one, and the paper's conditions for improvement."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from agents.core.inputs import action_codes
from agents.evaluation.intervals import Interval, interval
from agents.identification.overlap import RARE
from agents.identification.scores import Scores
from agents.regression.atoms import Atoms, Factors, Kind, constant
from agents.regression.sample import sample_of, subsample
from agents.regression.sparse import lines_of, products, regress
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot


def switching_effects(scores: Scores, level: float) -> dict[tuple[Any, Any], Interval]:
    """``(c, a)`` -> the mean of ``R(a) - R`` among the rows with action c."""
    data, effects = scores.data, {}
    for c, action in itertools.permutations(np.flatnonzero(scores.allowed), 2):
        inside = data.action == c
        gains = scores.of(one_hot(np.where(inside, action, data.action), data.n_actions)) - data.reward
        effects[data.schema.labels[c], data.schema.labels[action]] = mean_among(gains, inside, data, level)
    return effects


def mean_among(gains: Array, inside: Array, data: Dataset, level: float) -> Interval:
    """The mean gain of the rows ``inside``, from the scores of a change that touches only them."""
    share = interval(inside * 1.0, data, level).value
    mean = interval(gains, data, level).value / share
    return interval(mean + (gains - mean * inside) / share, data, level)


def improvement_conditions(scores: Scores) -> dict[str, float]:
    """The paper's three conditions, from point estimates of the effect on the treated and on the controls given S."""
    data = scores.data
    if data.n_actions != 2 or not scores.allowed.all():
        return {}
    rows = subsample(data, np.random.default_rng(0))
    sample, advice, state = sample_of(data, rows), data.recommendation[rows], data.observation[rows]
    factors = constant(len(rows)).join(Atoms.fit(state)(state))
    none, lines = products([0]), lines_of(factors)
    chance = regress(factors, advice * 1.0, sample, none, products(lines), rounds=1)(factors)

    def given(advice: Array) -> Factors:
        return factors.join(Factors.alternatives(action_codes(advice, 2), Kind.ACTION))

    code, differences = [len(factors)], scores.values()[rows] @ [-1, 1]
    effect = regress(given(advice), differences, sample, products(code), products([0, *code], lines), products(code))
    controls, treated = (effect(given(np.full(len(rows), c))) for c in (0, 1))
    mixed = np.abs(chance - 0.5) < 0.5 - RARE / 2
    meets = {
        "beats the common policy": mixed & (treated * controls < 0),
        "beats the expert": (treated < 0) | (controls > 0),
        "beats both": mixed & (treated < 0) & (controls > 0),
    }
    return {name: float(np.average(mask, weights=sample.weight)) for name, mask in meets.items()}
