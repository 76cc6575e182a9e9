"""What a bound on confounding identifies. See "A bound" in docs/method.md."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from agents.identification.bounds.model import BoundModel, BoundScorer
from agents.identification.scores import Fold, Scores
from agents.identification.way import SensitivityModel, Way
from confounded_envs import Dataset
from confounded_envs.support import check_range


class BoundWay(Way):
    method = "bounds"
    name = "a bound on confounding"
    gives_bounds = True

    def __init__(self, bound: float) -> None:
        check_range("sensitivity", bound, 1, 1000)
        self.bound = float(bound)
        self.premises = (
            "Nothing hidden changes the odds of any one advice against any other by more than a factor of "
            f"{bound:g}, given the recorded state.",
        )

    def has_roles(self, data: Dataset) -> bool:
        return True

    def fit(self, data: Dataset, rng: np.random.Generator) -> BoundModel:
        return BoundModel.fit(data, rng, self.bound)

    def sensitivity_model(self, scores: Scores) -> SensitivityModel:
        model = scores.folds[0].model
        assert isinstance(model, BoundModel)
        return SensitivityModel(self.bound, partial(_at_bound, scores), model.column_strengths(scores.data))


def _at_bound(scores: Scores, bound: float) -> Scores:
    """Nothing is fitted again."""

    def scorer_of(fold: Fold) -> BoundScorer:
        assert isinstance(fold.scorer, BoundScorer)
        return replace(fold.scorer, bound=bound)

    return scores.rescored(scorer_of)
