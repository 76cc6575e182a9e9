"""The gain within named subgroups, with intervals that hold for all of them at once (Bonferroni)."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from agents.evaluation.appraisal import Appraisal
from agents.evaluation.intervals import Draws, Interval
from agents.evaluation.valuing import Valuer
from agents.identification.scores import Choices
from agents.reports.findings import Subgroup
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot

MAX_GROUPS = 30
FEW_NUMBERS = 8
LEAST_EPISODES = 20  # Fewer give no usable standard error.


def subgroup_labels(by: Mapping[str, Any], episodes: int) -> dict[str, pd.Series]:
    """Each episode's label. Numbers with many values are cut at their quartiles."""
    if not isinstance(by, Mapping):
        raise TypeError("by takes a dictionary from a name to a label for each episode")
    found = {}
    for name, values in by.items():
        values = pd.Series(values).reset_index(drop=True)
        if len(values) != episodes:
            raise ValueError(
                f"by needs a label for each of the {episodes:,} episodes, and {name!r} has {len(values):,}"
            )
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


def subgroups(
    labels: dict[str, pd.Series], appraisal: Appraisal, whole: Dataset, overridden: Array, level: float
) -> list[Subgroup]:
    """``overridden`` marks the rows of ``whole``. A subgroup of too few episodes gets no interval."""
    used = appraisal.way.rows_of(whole) if appraisal.valuer and appraisal.way else np.ones(len(whole), dtype=bool)
    masks = {(name, label): (own == label).to_numpy() for name, own in labels.items() for label in own.cat.categories}
    joint = 1 - (1 - level) / max(len(masks), 1)
    found = []
    for (name, label), inside in masks.items():
        enough = inside[used].sum() >= LEAST_EPISODES
        gain = _gain_among(appraisal, inside[used], joint) if enough else None
        found.append(Subgroup(name, label, int(inside.sum()), float(overridden[inside[whole.episode]].mean()), gain))
    return found


def _gain_among(appraisal: Appraisal, inside: Array, level: float) -> Interval:
    data = appraisal.data
    if appraisal.valuer is None or not data.advised.any():
        draws = Draws.of(data, level)
        mean = draws.mean(appraisal.gains * inside) / draws.mean(inside)
        return draws.interval(mean + (appraisal.gains - mean) * inside / draws.mean(inside))

    def only_inside(policy: Choices, advice: Array) -> Array:
        return np.where(inside[:, None], policy.at(advice), one_hot(advice, data.n_actions))

    valuer = Valuer(appraisal.valuer.scores, level, appraisal.valuer.costs, appraisal.valuer.gap_share)
    own = [Choices(partial(only_inside, each), data.recommendation) for each in appraisal.choices["policy"]]
    return valuer.gain_among(own, inside)
