"""The sepsis simulator's rules as probability tables over its 1,440 states."""

from __future__ import annotations

from functools import cache, reduce

import numpy as np

from confounded_envs.support import Array

#: A state is (diabetes, treatments in force, heart rate, blood pressure, oxygen, glucose).
SHAPE = (2, 8, 3, 3, 2, 5)
NORMAL = (1, 1, 1, 2)
N_ACTIONS = 8
LOW = 0
MIDDLE = 1
HIGH = 2


def _moves(levels: int, chances: dict[tuple[int, int], float]) -> Array:
    """The stochastic matrix that makes these moves, and otherwise stays."""
    matrix = np.zeros((levels, levels))
    for move, chance in chances.items():
        matrix[move] = chance
    return matrix + np.diag(1 - matrix.sum(axis=1))


def _drift(levels: int, down: float, up: float) -> Array:
    steps = range(levels - 1)
    return _moves(levels, {(i + 1, i): down for i in steps} | {(i, i + 1): up for i in steps})


def _vital_moves(diabetic: int, before: int, action: int) -> tuple[Array, ...]:
    """How each vital moves. Given these three arguments, the vitals move independently."""
    antibiotics, ventilation, vasopressors = (bool(action & bit) for bit in (4, 2, 1))
    off_antibiotics, off_ventilation, off_vasopressors = (bool(before & ~action & bit) for bit in (4, 2, 1))
    heart = _drift(3, 0.1, 0.1)
    oxygen = _drift(2, 0.1, 0.1)
    glucose = _drift(5, 0.3, 0.3) if diabetic else _drift(5, 0.1, 0.1)
    on_pressure = []
    if antibiotics or off_antibiotics:
        heart = _moves(3, {(HIGH, MIDDLE): 0.5} if antibiotics else {(MIDDLE, HIGH): 0.1})
        on_pressure.append(heart)
    if ventilation or off_ventilation:
        oxygen = _drift(2, 0, 0.7) if ventilation else _drift(2, 0.1, 0)
    if vasopressors and diabetic:
        on_pressure.append(_moves(3, {(MIDDLE, HIGH): 0.9, (LOW, MIDDLE): 0.5, (LOW, HIGH): 0.4}))
        glucose = _drift(5, 0, 0.5)
    elif vasopressors:
        on_pressure.append(_drift(3, 0, 0.7))
        glucose = np.eye(5)
    elif off_vasopressors:
        on_pressure.append(_drift(3, 0.05 if diabetic else 0.1, 0))
    pressure = reduce(np.matmul, on_pressure) if on_pressure else _drift(3, 0.1, 0.1)
    return heart, pressure, oxygen, glucose


@cache
def vital_tables() -> list[Array]:
    """For each vital, ``P[diabetes, treatments before, action, level, next level]``."""
    moves = [_vital_moves(*case) for case in np.ndindex(2, 8, 8)]
    return [np.reshape(vital, (2, 8, 8, *vital[0].shape)) for vital in zip(*moves, strict=True)]


@cache
def outcome() -> Array:
    """The reward on entering each state. A state is terminal where it is not zero."""
    _, treatments, *vitals = np.indices(SHAPE)
    abnormal = np.sum([vital != normal for vital, normal in zip(vitals, NORMAL, strict=True)], axis=0)
    return np.where(abnormal >= 3, -1.0, (abnormal == 0) & (treatments == 0))


def start_distribution(diabetes: float) -> Array:
    middling = [0.25, 0.5, 0.25]
    glucose = [[0.05, 0.15, 0.6, 0.15, 0.05], [0.01, 0.05, 0.15, 0.6, 0.19]]
    factors = [1 - diabetes, diabetes], np.eye(8)[0], middling, middling, [0.2, 0.8], glucose
    weights = np.einsum("d,t,h,p,o,dg->dthpog", *factors) * (outcome() == 0)
    return weights / weights.sum()


@cache
def _transitions() -> Array:
    return np.einsum("dbahH,dbapP,dbaoO,dbagG->dbahpogHPOG", *vital_tables()).reshape(2, 8, 8, 90, 90)


def action_values(next_value: Array) -> Array:
    """One Bellman backup: ``Q[state..., action]`` from the value of each state after the step."""
    target = np.where(outcome() == 0, next_value, outcome()).reshape(2, 1, 8, 90, 1)
    return np.moveaxis((_transitions() @ target)[..., 0], 2, -1).reshape(*SHAPE, N_ACTIONS)


@cache
def clinician_action() -> Array:
    """The optimal action at discount 0.99 in each state, by value iteration. Ties go to the lowest action."""
    value = np.zeros(SHAPE)
    while True:
        q = action_values(0.99 * value)
        previous = value
        value = q.max(axis=-1)
        if np.abs(value - previous).max() < 1e-10:
            return np.argmax(q >= value[..., None] - 1e-9, axis=-1)
