"""The gain within named subgroups, with intervals that hold for all of them at once (Bonferroni)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from agents.core.errors import NotApplicable
from agents.core.imputation import as_recorded
from agents.core.inputs import Rows
from agents.evaluation.intervals import Draws, Interval, Scored
from agents.evaluation.valuation import Valuation
from agents.identification.scores import Choices
from agents.identification.trial.sites import is_drawn_within_groups
from agents.reports.findings import Subgroup
from confounded_envs import Dataset
from confounded_envs.support import Array, check_choice, one_hot

MAX_GROUPS = 30
FEW_NUMBERS = 8
LEAST_EPISODES = 20  # Fewer give no usable standard error.
LEAST_CLUSTERS = 10  # Nor does the spread between fewer sites.
#: The names of columns of the state or Z; or, by name, a label for each episode or for each row of the table.
By = str | Sequence[str] | Mapping[str, ArrayLike]


def recorded_column(data: Dataset, name: str) -> pd.Series:
    """At each episode's first step, as the table had it."""
    columns = [*data.schema.state, *data.schema.z]
    names = [each.name for each in columns]
    if name == data.schema.group and name not in names:
        raise ValueError(f"a Dataset does not keep its groups' names, so give them: by={{{name!r}: table[{name!r}]}}")
    check_choice("column in by", name, names)
    column = columns[place := names.index(name)]
    if column.levels:
        raise ValueError(f"{name!r} has {column.levels:,} values, and the limit is {MAX_GROUPS}: group them")
    start = sum(len(each.features) for each in columns[:place])
    features = Rows.of(as_recorded(data), data.starts).columns[:, start:]
    if column.categories is None:
        return pd.Series(features[:, 0]).mask(features[:, 1] > 0) if column.flag_missing else pd.Series(features[:, 0])
    count = len(column.categories)
    return pd.Series(np.array(column.categories)[(features[:, : count - 1] @ np.arange(1, count)).astype(int)])


def _by_episode(name: str, labels: ArrayLike, data: Dataset) -> pd.Series:
    values = pd.Series(labels)
    if len(values) != len(data):
        if data.table_rows is None or data.intake is None or data.schema.stages or len(values) != data.intake.rows:
            raise ValueError(
                f"by needs a label for each of the {len(data):,} episodes, and {name!r} has {len(values):,}"
            )
        values = values.iloc[data.table_rows[data.starts]]
    return values.reset_index(drop=True)


def subgroup_labels(by: By, data: Dataset) -> dict[str, pd.Series]:
    """Each episode's label. Numbers with many values are cut at their quartiles."""
    if isinstance(by, str | list | tuple) and all(isinstance(name, str) for name in by):
        by = {name: recorded_column(data, name) for name in ([by] if isinstance(by, str) else by)}
    if not isinstance(by, Mapping):
        raise TypeError("by takes the names of columns, or a dictionary from a name to a label for each episode")
    found = {}
    for name, labels in by.items():
        values = _by_episode(name, labels, data)
        if pd.api.types.is_numeric_dtype(values) and values.nunique() > FEW_NUMBERS:
            bands = pd.qcut(values, 4, duplicates="drop")
            names = [f"{x.min():.4g} to {x.max():.4g}" for _, x in values.groupby(bands, observed=False)]
            values = bands.cat.rename_categories(names)
        values = values.astype("category").cat.remove_unused_categories()
        values = values.cat.rename_categories(lambda x: f"{x:g}" if isinstance(x, float) else str(x))
        if len(values.cat.categories) > MAX_GROUPS:
            raise ValueError(
                f"{name!r} has {len(values.cat.categories):,} values, and the limit is {MAX_GROUPS}: group them"
            )
        found[name] = values.cat.add_categories("(missing)").fillna("(missing)") if values.isna().any() else values
    return found


def subgroups(labels: dict[str, pd.Series], valuation: Valuation, whole: Dataset, overridden: Array) -> list[Subgroup]:
    """``overridden`` marks the rows of ``whole``. A subgroup of too few episodes gets no interval."""
    if labels and not valuation.scores_episodes:
        raise NotApplicable(f"the method {valuation.method!r} scores batches of episodes, and not each one")
    used = valuation.way.rows_of(whole) if valuation.cross_fit else np.ones(len(whole), dtype=bool)
    masks = {(name, label): (own == label).to_numpy() for name, own in labels.items() for label in own.cat.categories}
    joint = valuation.draws.for_all(len(masks)).level
    found = []
    for (name, label), inside in masks.items():
        draws = _draws_for(valuation, inside[used])
        gain = _gain_among(valuation, inside[used], replace(draws, level=joint)) if draws else None
        found.append(Subgroup(name, label, int(inside.sum()), float(overridden[inside[whole.episode]].mean()), gain))
    return found


def _draws_for(valuation: Valuation, inside: Array) -> Draws | None:
    """A subgroup of a few sites gets their own gain, if each case's arm was drawn there."""
    draws = valuation.draws
    if inside.sum() < LEAST_EPISODES:
        return None
    if len(np.unique(draws.cluster[inside])) >= min(LEAST_CLUSTERS, draws.cluster.max() + 1):
        return draws
    return replace(draws, cluster=np.arange(len(inside))) if is_drawn_within_groups(valuation.data) else None


def _gain_among(valuation: Valuation, inside: Array, draws: Draws) -> Interval:
    data = valuation.data
    if valuation.cross_fit is None or not data.advised.any():
        return draws.gain_among(Scored(valuation.gains.lower * inside), inside)

    def only_inside(policy: Choices, advice: Array) -> Array:
        return np.where(inside[:, None], policy.at(advice), one_hot(advice, data.n_actions))

    valuer, _, choices = valuation.cross_fit
    own = [Choices(partial(only_inside, each), data.recommendation) for each in choices["policy"]]
    return replace(valuer, draws=draws).gain_among(own, inside)
