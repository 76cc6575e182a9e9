"""The questions that a tree may ask, in the user's columns, units and labels. See "Limits" in docs/method.md."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from agents.core.inputs import Rows
from agents.core.tree import Question
from agents.models.aim import Aim
from agents.models.evidence import Evidence
from confounded_envs.data.schema import Column
from confounded_envs.support import Array, one_hot


def are_doses(labels: Sequence[object]) -> bool:
    """Whether the actions are three or more rising numbers, so that below and above mean something."""
    numbers = [label for label in labels if isinstance(label, int | float)]
    return len(numbers) == len(labels) > 2 and numbers == sorted(numbers)


def tree_inputs(rows: Rows, t: Array, n_actions: int) -> Array:
    """Indicators of the advice, the state, Z if there is one, and the step from 1."""
    return np.column_stack([one_hot(rows.advice, n_actions), rows.state, rows.z, t + 1])


def questions_by_column(
    evidence: Evidence, aim: Aim, rule_columns: Sequence[str] | None, inputs: Array, cuts: int
) -> list[list[Question]]:
    """A numeric column gets at most ``cuts`` thresholds, at its quantiles."""
    schema = evidence.data.schema
    start = len(schema.labels)
    found = []
    if aim.reads_advice:
        labels = [str(label) for label in schema.labels]
        found.append(_about_labels("the advice", labels, [((place,), True) for place in range(start)]))
        for place in range(1, start - 2) if are_doses(schema.labels) else ():
            words = (f"the advice {sign} {labels[place]}" for sign in (">", "<="))
            found[0].append(Question(tuple(range(place + 1, start)), 0.5, *words))
    if evidence.sequential:
        found.append(_about_number(Column("the step"), -1, inputs[:, -1], cuts))
    for column in (*schema.state, *schema.z) if aim.use_z else schema.state:
        places = tuple(range(start, start := start + len(column.features)))
        if column.levels or (rule_columns is not None and column.name not in rule_columns):
            continue
        if column.bands:
            found.append(_about_bands(column, places[-1]))
            continue
        if column.categories is not None:
            tests = [(places, False), *(((place,), True) for place in places)]
            found.append(_about_labels(column.name, column.categories, tests) if places else [])
            continue
        found.append(_about_number(column, places[0], inputs[:, places[0]], cuts))
        if column.flag_missing:
            found.append([Question(places[1:], 0.5, f"{column.name} is missing", f"{column.name} is known")])
    return [questions for questions in found if questions]


def _about_labels(name: str, labels: Sequence[str], tests: list[tuple[tuple[int, ...], bool]]) -> list[Question]:
    """Each label holds where the sum of some inputs is 1 or, if its flag is false, 0."""
    if len(labels) == 2:
        return [Question(tests[1][0], 0.5, f"{name} is {labels[1]}", f"{name} is {labels[0]}")]
    found = []
    for (places, holds), label in zip(tests, labels, strict=True):
        words = f"{name} is {label}", f"{name} is not {label}"
        found.append(Question(places, 0.5, *(words if holds else words[::-1])))
    return found


def _about_bands(column: Column, place: int) -> list[Question]:
    bands = column.bands or ()
    found = []
    others = [name for name in column.categories or () if name not in bands]
    for cut, (below, above) in enumerate(itertools.pairwise(bands)):
        words = [f"{column.name} is {above} or above", f"{column.name} is {below} or below"]
        for name in others:
            words[0 if column.place_of(name) > cut + 0.25 else 1] += f", or {name}"
        found.append(Question((place,), cut + 0.25, *words))
    return found


def _about_number(column: Column, place: int, values: Array, cuts: int) -> list[Question]:
    levels = np.unique(values)
    name = column.name
    if len(levels) == 2:
        return [Question((place,), float(levels.mean()), f"{name} is {levels[1]:g}", f"{name} is {levels[0]:g}")]
    if len(levels) <= cuts + 1:
        thresholds = [_round_between(low, high) for low, high in itertools.pairwise(levels)]
    else:
        centres = np.arange(1, cuts + 1) / (cuts + 1)
        slack = 0.25 / (cuts + 1)
        lows, highs = (np.quantile(values, centres + side * slack, method="lower") for side in (-1, 1))
        thresholds = [_round_between(low, high) for low, high in zip(lows, highs, strict=True)]
    found = []
    for threshold in sorted(set(thresholds)):
        words = [f"{name} {sign} {column.shown(threshold)}" for sign in (">", "<=")]
        if column.gaps and column.fill is not None:
            words[0 if column.fill > threshold else 1] += " or missing"
        found.append(Question((place,), threshold, *words))
    return found


def _round_between(low: float, high: float) -> float:
    """A number with few digits, from ``low`` up to but not including ``high``."""
    if low <= 0 < high:
        return 0.0
    for digits in range(15):
        for near in (low, (low + high) / 2):
            if low <= (short := float(f"{near:.{digits}e}")) < high:
                return short
    return float(low)
