"""The effect of another action among those who got each one, and the paper's conditions for improvement."""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from functools import partial

import numpy as np

from agents.core.inputs import action_codes
from agents.evaluation.arms import arm_scores, gains_over
from agents.evaluation.intervals import Interval
from agents.evaluation.valuing import Valuer
from agents.identification.overlap import RARE
from agents.identification.scores import Choices, Scores
from agents.regression.sample import sample_of, subsample
from agents.regression.sparse.chances import mean_of
from agents.regression.sparse.column_basis import ColumnBasis, Factors, Kind
from agents.regression.sparse.search import lines_of, products, regress
from confounded_envs.support import Array


def _switch(given: int, action: int, advice: Array) -> Array:
    return np.where(advice == given, action, advice)


def switching_effects(valuer: Valuer) -> dict[tuple[Hashable, Hashable], Interval]:
    """``(c, a)`` -> the mean of ``R(a) - R(c)`` among the rows with advice c."""
    data = valuer.data
    possible = valuer.scores.possible
    effects: dict[tuple[Hashable, Hashable], Interval] = {}
    for c, action in itertools.permutations(np.flatnonzero(np.diag(possible)).tolist(), 2):
        inside = data.advised & (data.recommendation == c)
        if possible[c, action] and inside.any():
            policy = Choices.taking(partial(_switch, c, action), data)
            effects[data.schema.labels[c], data.schema.labels[action]] = valuer.gain_among(policy, inside)
    return effects


def average_effects(valuer: Valuer) -> dict[Hashable, Interval]:
    """Each action for everyone, less the control for everyone. The intervals hold for all at once."""
    data = valuer.data
    scored = arm_scores(valuer)
    if (control := scored.pop(data.schema.control_action, None)) is None:
        return {}
    effects = gains_over(control, scored, valuer.draws)
    return {data.schema.labels[action]: valuer.draws.gain(each) for action, each in effects.items()}


def improvement_conditions(scores: Scores) -> dict[str, float]:
    """The paper's conditions, from point estimates of the effect on the treated and on the controls given S."""
    data = scores.data
    if data.n_actions != 2 or not scores.possible.all() or not data.advised.any() or scores.folds[0].model.bounds:
        return {}
    rows = subsample(data, np.random.default_rng(0))
    rows = rows[data.advised[rows]]
    sample = sample_of(data, rows)
    advice = data.recommendation[rows]
    state = data.observation[rows]
    factors = ColumnBasis.fit(state, coded=data.categorical).with_constant(state)
    lines = lines_of(factors)
    chance = mean_of(advice * 1.0, factors, sample, rounds=1)(factors)

    def given(advice: Array) -> Factors:
        return factors.join(Factors.alternatives(action_codes(advice, 2), Kind.ACTION))

    code = [len(factors)]
    differences = scores.values()[rows] @ [-1, 1]
    effect = regress(given(advice), differences, sample, products(code), products([0, *code], lines), products(code))
    controls, treated = (effect(given(np.full(len(rows), c))) for c in (0, 1))
    mixed = np.abs(chance - 0.5) < 0.5 - RARE / 2
    meets = {
        "beats the common policy": mixed & (treated * controls < 0),
        "beats the expert": (treated < 0) | (controls > 0),
    }
    shares = {name: float(np.average(mask, weights=sample.weight)) for name, mask in meets.items()}
    # The policy beats both as soon as each condition holds somewhere, not only where they hold together.
    return shares | {"beats both": min(shares.values())}
