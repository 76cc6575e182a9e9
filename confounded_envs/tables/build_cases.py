"""From a table with every action's reward to the rows that ``Replay`` deals out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from confounded_envs.data.dataset import Dataset
from confounded_envs.data.schema import Label
from confounded_envs.support import Array, one_hot
from confounded_envs.tables.encode_actions import encode_actions
from confounded_envs.tables.missing_codes import refuse_missing_codes
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.parse_numbers import is_empty
from confounded_envs.tables.read_cells import read_table
from confounded_envs.tables.roles import declared_codes, listed
from confounded_envs.tables.spelling import find_labels, header_key, text_key

ANSWER = "(answer)"  # A column of our own. It is read as the reward, so that rows with no answer are left out.


def import_cases(
    source: object,
    advice: str,
    truth: str | None,
    rewards: Mapping[Label, str] | None,
    roles: dict[str, Any],
    options: dict[str, Any],
) -> tuple[Dataset, Array]:
    """The rows, and each one's (rows, actions) rewards."""
    if (truth is None) == (rewards is None):
        raise ValueError("give either truth, the column of right answers, or rewards, a column for each action")
    if rewards is not None and (not isinstance(rewards, Mapping) or len(rewards) < 2):
        raise ValueError(f"rewards takes a dictionary from two or more actions to columns, not {rewards!r:.80}")
    answers = listed(truth if rewards is None else list(rewards.values()))
    inputs = [advice, *(name for role in ("state", "z", "w") for name in listed(roles[role]))]
    if leaked := [name for name in answers if header_key(name) in map(header_key, inputs)]:
        raise ValueError(f"column {leaked[0]!r} holds the answer, so it can have no other role")
    table = read_table(source, inputs + answers, options)
    parser = Parser(table, answers if rewards else [], declared_codes(roles["missing"]), options)
    if rewards is None:
        offered = parser.labelled(answers[0]).drop_duplicates().tolist()
        known = ~is_empty(parser.labelled(answers[0]))
    else:
        offered = list(rewards)
        earned = np.column_stack([parser.numbers_or_answers(name) for name in answers])
        for name, values in zip(answers, earned.T, strict=True):
            refuse_missing_codes(parser, name, values, kind="amount")
        known = ~np.isnan(earned).any(axis=1)
    marked = replace(table, frame=table.frame.assign(**{ANSWER: np.where(known, 0, np.nan)}))
    if not known.all():
        marked.notes = [*table.notes, f"{ANSWER!r} below stands for {' or '.join(map(repr, answers))}"]
    rows = Dataset.from_table(marked, action=advice, reward=ANSWER, **roles, **options)
    kept = rows.table_rows
    assert kept is not None
    labels = rows.schema.labels
    places = find_labels(offered, labels)
    unadvised = [label for label, place in zip(offered, places, strict=True) if place < 0 and text_key(label)]
    if rewards is None:
        if not (places >= 0).any():
            raise ValueError(f"no value of {truth!r}, such as {offered[0]!r}, is one of the calls {list(labels)}")
        labels += tuple(dict.fromkeys(unadvised))
        earned = one_hot(encode_actions(parser, answers[0], kept, labels), len(labels))
    else:
        if lacking := [label for place, label in enumerate(labels) if place not in places]:
            raise ValueError(f"rewards has no column for the call {lacking[0]!r}")
        labels += tuple(unadvised)
        earned = earned[kept][:, np.argsort(find_labels(offered, labels))]
    schema = replace(rows.schema, labels=labels, action="action", recommendation=rows.schema.action, reward="reward")
    return rows.replace(schema=schema, n_actions=len(labels), reward=earned[np.arange(len(kept)), rows.action]), earned
