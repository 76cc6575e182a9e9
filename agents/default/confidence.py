"""Keeps only the overrides that new episodes establish. See "Limits" in docs/method.md."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from agents.core.cases import Cases
from agents.core.tree import FOLLOW, ordered
from agents.default.decision import Decision
from agents.default.referee import HeldOutGains, Ruling
from agents.evaluation.intervals import Draws
from agents.evaluation.overrides import established_kinds
from agents.identification.scores import ByAdvice
from agents.models.aim import Aim
from agents.models.base import Model
from agents.models.evidence import Evidence
from agents.models.one_step.model import effects_of, is_one_step
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot

TEST_SHARE = 0.4  # Of the episodes.


def tested(
    decision: Decision,
    ruling: Ruling,
    model: Model,
    training: Evidence,
    held_out: Evidence,
    aim: Aim,
    confidence: float,
) -> tuple[Decision, Ruling]:
    """For one step each kind of override is tested, and for several the whole policy."""
    by_kind = is_one_step(training)
    if by_kind:
        decision = _with_established_kinds(decision, training, held_out.data, aim, confidence)
    draws = Draws.of(held_out.data, max(2 * confidence - 1, 1e-6))  # The test is one-sided.
    gains = np.array([judge(decision).gains for judge in model.judges(training, held_out, aim)])
    gain, stderr = HeldOutGains(gains).lead(None, draws)
    if by_kind:
        return decision, replace(ruling, tested_gain=gain)
    if gain > draws.critical * stderr:
        return decision, ruling
    reason = f"held-out episodes do not establish a gain from {ruling.candidate}"
    return decision.following(held_out.data.n_actions), replace(ruling, stands=False, reason=reason)


def _with_established_kinds(
    decision: Decision, training: Evidence, data: Dataset, aim: Aim, confidence: float
) -> Decision:
    history = data.history(0)
    count = data.n_actions
    tree = decision.tree

    def kinds(advice: Array) -> Array:
        cases = Cases(replace(history, recommendations=advice[:, None]))
        chosen = (decision.chances(cases) - (1 - 1e-9) * one_hot(advice, count)).argmax(axis=1)
        kind = advice * count + chosen if tree is None else tree.leaf(decision.tree_inputs(cases, count))
        return np.where(chosen == advice, -1, kind)

    orders = np.tile(np.arange(count), count) if tree is None else np.array(tree.leaves())
    actions = ordered(orders[:, None], np.arange(count), count)
    by_advice = ByAdvice(kinds, data.recommendation)
    accepted = established_kinds(effects_of(training), data, by_advice, actions, confidence, aim.costs)
    if tree is None:
        return replace(decision, kept=accepted.reshape(count, count))
    return replace(decision, tree=tree.with_leaves(np.where(accepted, orders, FOLLOW).tolist()))
