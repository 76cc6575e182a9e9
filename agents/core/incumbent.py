"""A trial of one decision that had no adviser. Its control arm then stands where the advice would."""

from __future__ import annotations

import numpy as np

from agents.core.errors import NotApplicable
from agents.core.held_arms import as_one_decision
from confounded_envs import Dataset
from confounded_envs.support import warn
from confounded_envs.tables.switches import Design, design_of, is_noted, notice, refusal

COINCIDENCE = 1e-9  # The chance below which a draw that always matches the advice is no coincidence.


def as_read(data: Dataset) -> Dataset:
    """The log as learners and estimators read it.

    It has rows for images, no advice that is only the draw, and one decision for an arm that was drawn once.
    """
    data = data.flattened()
    if _advice_is_the_draw(data):
        warn("every action was drawn at random and equals the advice, so the log is read as a trial with no adviser")
        data = data.replace(advised=False)
    design = design_of(data)
    if design is Design.UNCLEAR:
        raise NotApplicable(refusal(data))
    if design is Design.STEPS:
        return _with_held_rows(data)
    if is_noted(data):
        return as_one_decision(data)
    warn(notice(data))
    return as_one_decision(data, notice(data))


def _with_held_rows(data: Dataset) -> Dataset:
    """In a trial with no adviser that draws only some again, the others' arm is no advice. It had a chance of 1."""
    is_trial = data.randomized[data.starts].all() and not (data.advised & data.randomized).any()
    if not is_trial or data.randomized.all() or data.w.size:
        return data
    held = np.flatnonzero(~data.randomized)
    steps = np.column_stack([data.t[held], data.action[held - 1], data.action[held]])
    if len(np.unique(steps, axis=0)) > len(np.unique(steps[:, :2], axis=0)):  # Somebody chose, and not the protocol.
        return data
    propensity = np.where(data.randomized, 0 if data.propensity is None else data.propensity, 1)
    return data.replace(randomized=True, advised=False, propensity=propensity)


def _advice_is_the_draw(data: Dataset) -> bool:
    if not (data.randomized & data.advised & (data.action == data.recommendation)).all():
        return False
    chances = np.bincount(data.action)[data.action] / len(data.action)
    if data.propensity is not None:
        chances = np.where(data.propensity > 0, data.propensity, chances)
    return bool(np.log(chances).sum() < np.log(COINCIDENCE))


def lacks_adviser(data: Dataset) -> bool:
    return bool(data.lengths.max() == 1 and not data.advised.any())


def with_incumbent(data: Dataset) -> Dataset:
    if not lacks_adviser(data):
        return data
    return data.replace(recommendation=np.full(len(data), data.schema.control_action), advised=True)
