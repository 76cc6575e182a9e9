"""What a mediator identifies, and what a log can show against it. See "A mediator" in docs/method.md."""

from __future__ import annotations

import numpy as np

from agents.core.inputs import Rows, dummies
from agents.identification.checks import Check, Relevance, Scrutiny, Strengths, equations, summed, tested_rows
from agents.identification.mediator.model import MediatorModel
from agents.identification.way import Way
from agents.regression.indicators import spelled_out
from agents.regression.ridge import column_space
from agents.regression.strength import features_of, proxy_strength
from confounded_envs import Dataset


def _clean_mediator(data: Dataset) -> Check | None:
    """W and an instrument come before the action, so given the action they may not predict the mediator."""
    earlier = np.hstack([data.w, data.instrument])
    rows = tested_rows(data)
    if not earlier.size:
        return None
    given = np.hstack([dummies(data.action, data.n_actions), data.observation, data.z])[rows]
    mediator = features_of(data.mediator[rows])
    spread = column_space(mediator - mediator.mean(axis=0), 1.0).T[:5]
    parts = [equations(data, rows, given, y, mediator[:, :0], features_of(earlier[rows])) for y in spread]
    failure = "Given the action, the mediator still goes with an earlier sign of what is hidden"
    return summed("refuted mediator", "Nothing hidden bears on the mediator", failure, parts)


class MediatorScrutiny(Scrutiny):
    tests = (_clean_mediator,)
    relevance = Relevance("Mediator strength", "How well the action predicts the mediator")

    def strengths(self, data: Dataset) -> Strengths:
        given = Rows.of(spelled_out(data)).columns
        return {"mediator": proxy_strength(data.mediator, dummies(data.action, data.n_actions), given)}


class MediatorWay(Way):
    method = "mediator"
    name = "a mediator"
    scrutiny = MediatorScrutiny()
    premises = (
        "Nothing hidden bears on the mediator, given the action and the recorded state.",
        "The action works only through the mediator.",
    )

    def has_roles(self, data: Dataset) -> bool:
        return bool(data.mediator.size)

    def fit(self, data: Dataset, rng: np.random.Generator) -> MediatorModel:
        return MediatorModel.fit(data, rng)
