"""A pilot's gain as its cases come in, with an interval that holds at every look at once.

Each drawn case scores ``(1{policy} - 1{advice}) (R - m) / propensity``, where m is a regression on the earlier cases
alone. Less the true gain, the scores' running sum is then a martingale. The interval is Robbins' normal mixture
boundary with the scores' own variance: the asymptotic confidence sequence of Waudby-Smith, Arbour, Sinha, Kennedy and
Ramdas (2021). See "Pilots" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.core.costs import Costs
from agents.core.inputs import dummies
from agents.regression.scaling import KNEE, Scaling
from agents.ways.catalogue import TRIAL
from agents.ways.scores import Choices
from agents.ways.trial.model import PilotScorer
from confounded_envs import Dataset
from confounded_envs.support import Array, check_range, one_hot

FIRST_LOOK = 30  # Drawn cases. Before that, their variance is too uncertain.
LEAST_EVENTS = 5  # Drawn cases whose reward is not the commonest one.
MIXTURE_DRAWS = 25.0  # The boundary is then tightest near 200 drawn cases, and near its best from 50 to 2,000.
CHECK_LEVEL = 1e-5  # The propensities are tested again at every look.
MAX_COLUMNS = 100
RIDGE = 20.0  # Rows' worth. It bears on an interval's width, and not on its level.
GROWTH = 1.1  # The regression is refitted whenever the cases have grown by this factor.


@dataclass(frozen=True)
class Running:
    """After each case, in the table's order: the mean gain so far, and its bounds, which are infinite at first."""

    gain: Array
    low: Array
    high: Array
    drawn: int
    level: float
    predicted: float | None

    @property
    def decision(self) -> str:
        return "adopt" if self.low[-1] > 0 else "stop" if self.high[-1] < 0 else "go on"

    @property
    def against_log(self) -> str | None:
        """Where the log's prediction lies: ``"as predicted"``, ``"below"`` it or ``"above"`` it."""
        if self.predicted is None:
            return None
        low, high = self.low[-1], self.high[-1]
        return "below" if high < self.predicted else "above" if low > self.predicted else "as predicted"

    def to_dict(self) -> dict[str, Any]:
        low, high = (float(x[-1]) if np.isfinite(x[-1]) else None for x in (self.low, self.high))
        counts = {"cases": len(self.gain), "drawn": self.drawn, "level": self.level}
        found = {"decision": self.decision, "gain": float(self.gain[-1]), "low": low, "high": high, **counts}
        return found | {"predicted": self.predicted, "against_log": self.against_log}


def read_running(
    policy: Any, data: Dataset, level: float = 0.95, costs: Costs | None = None, predicted: float | None = None
) -> Running:
    check_range("level", level, 0.5, 0.999999)
    if data.lengths.max() > 1 or data.group is not None or data.weight is not None:
        raise ValueError("a running interval takes independent cases of one decision each, with no weights or groups")
    choices = Choices.of(policy, data)
    if data.propensity is None or not PilotScorer.suits(choices, data):
        raise ValueError(
            "a running interval needs a pilot of this policy: every case that it would override must have been drawn, "
            "with its propensity, and every other must have followed the advice"
        )
    for check in TRIAL.scrutiny.checks(data):
        if check.p_value < CHECK_LEVEL:
            raise ValueError(check.message)
    changes = choices.logged - one_hot(data.recommendation, data.n_actions)
    lever = changes[np.arange(len(data)), data.action] / np.where(data.randomized, data.propensity, 1)
    scores = lever * (data.reward - _forecasts(data))
    if costs:
        scores -= (changes * costs.given(data.recommendation)).sum(axis=1)

    cases, drawn = np.arange(1, len(data) + 1), np.cumsum(lever != 0)
    gain = np.cumsum(scores) / cases
    variance = np.maximum(np.cumsum(scores**2) - cases * gain**2, 0)
    mixed = 1 + drawn / MIXTURE_DRAWS
    reach = np.sqrt(variance * (1 + MIXTURE_DRAWS / np.maximum(drawn, 1)) * np.log(mixed / (1 - level) ** 2)) / cases
    values, counts = np.unique(data.reward, return_counts=True)
    events = np.cumsum((lever != 0) & (data.reward != values[counts.argmax()]))
    reach = np.where((drawn >= FIRST_LOOK) & (events >= LEAST_EVENTS), reach, np.inf)
    return Running(gain, gain - reach, gain + reach, int(drawn[-1]), level, predicted)


def _forecasts(data: Dataset) -> Array:
    """Each case's reward from the cases before it. It reads no action, so it cannot bias a draw's score."""
    columns = np.hstack([data.observation, data.z])[:, :MAX_COLUMNS]
    columns = np.hstack([columns, dummies(data.recommendation, data.n_actions)])
    forecasts, known = np.full(len(data), data.reward[0]), 1
    while known < len(data):
        later = slice(known, max(known + 1, int(GROWTH * known)))
        scaling = Scaling.fit(columns[:known], KNEE)
        X, y = scaling(columns[:known]), data.reward[:known]
        centred = X - X.mean(axis=0)
        slopes = np.linalg.solve(centred.T @ centred + RIDGE * np.eye(X.shape[1]), centred.T @ y)
        forecasts[later], known = y.mean() + (scaling(columns[later]) - X.mean(axis=0)) @ slopes, later.stop
    return forecasts
