"""How often the expert takes each action, and how much of the advice the state explains.

See "Intervals and the verdict" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.folds import assign_folds
from agents.identification.doubt import Doubt, Severity
from agents.regression.sample import sample_of, subsample
from agents.regression.sparse.chances import Chances
from agents.regression.sparse.column_basis import ColumnBasis, Factors
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot

RARE = 0.04  # An action is rare where its chance is below this, divided by the number of actions.
MATTERS = 0.05  # An action matters if it has this share of the rows, or of a policy's overrides.
MAX_RARE_SHARE = 0.1  # Of the overrides. Past it, the gain rests visibly on extrapolation.


@dataclass(frozen=True)
class Overlap:
    """On the held-out ``rows``: how often the state alone predicts the advice, and P(action | state, Z)."""

    rows: Array
    state_accuracy: float
    chances: Array

    @property
    def rare(self) -> Array:
        return self.chances < RARE / self.chances.shape[1]


def overlap_of(data: Dataset, rng: np.random.Generator) -> Overlap:
    rows = subsample(data, rng)
    rows = rows[data.advised[rows]] if data.advised.sum() > len(data.advised) / 100 else rows
    held_out = assign_folds(data, 2, rng)[data.episode[rows]] == 0
    inputs = np.hstack([data.observation[rows], data.z[rows]])
    both = ColumnBasis.fit(inputs)
    factors = both.with_constant(inputs)
    state = factors.first(ColumnBasis(both.columns[: data.observation.shape[1]]).size)

    def chances(factors: Factors, target: Array) -> Array:
        sample = sample_of(data, rows[~held_out])
        return Chances.fit(factors.at(~held_out), target[~held_out], data.n_actions, sample, 6)(factors.at(held_out))

    advice = data.recommendation[rows]
    accuracy = float((chances(state, advice).argmax(axis=1) == advice[held_out]).mean())
    return Overlap(rows[held_out], accuracy, chances(factors, data.action[rows]))


def actions_that_matter(data: Dataset, chosen: Array) -> Array:
    """``chosen`` is the policy on the logged rows, as (rows, actions) probabilities."""
    taken = one_hot(data.action, data.n_actions)
    overrides = (chosen * (1 - taken)).sum(axis=0)
    return (taken.mean(axis=0) >= MATTERS) | (overrides > MATTERS * overrides.sum())


def poor_overlap(data: Dataset, overlap: Overlap, actions: Array) -> list[Doubt]:
    """Of actions that matter, and that the expert hardly ever takes in many rows. The policy takes ``actions``."""
    shares = overlap.rare.mean(axis=0)
    thin = np.flatnonzero(actions_that_matter(data, one_hot(actions, data.n_actions)) & (shares > MAX_RARE_SHARE))
    if not len(thin):
        return []
    names = ", ".join(f"{data.schema.labels[action]!r} ({shares[action]:.0%} of rows)" for action in thin)
    overridden = (actions != data.action)[overlap.rows]
    extrapolated = overlap.rare[overridden, actions[overlap.rows][overridden]].sum()
    severity = Severity.BARS_VERDICT if extrapolated > MAX_RARE_SHARE * overridden.sum() else Severity.NOTE
    text = f"The expert hardly ever takes {names}, so its effect there is extrapolated."
    return [Doubt("poor overlap", text, severity)]
