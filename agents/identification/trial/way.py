"""What randomised rows identify, and what they need. See "Randomised rows" in docs/method.md."""

from __future__ import annotations

import numpy as np

from agents.core.imputation import as_recorded, has_gaps
from agents.core.rare_actions import MIN_ROWS
from agents.identification.scores import Choices, Scores
from agents.identification.trial.model import PilotScorer, TrialModel, needs_log, unconfounded_rows
from agents.identification.trial.scrutiny import TrialScrutiny
from agents.identification.way import Way, expert_assumptions, follow_up_assumptions
from confounded_envs import Dataset
from confounded_envs.support import Array

FEW_DRAWN = 20  # Randomised rows for each action.


class TrialWay(Way):
    method = "randomized"
    name = "randomised rows"
    scrutiny = TrialScrutiny()
    covers_steps = True
    is_unconfounded = True

    def has_roles(self, data: Dataset) -> bool:
        return bool(data.randomized.any())

    def fit(self, data: Dataset, rng: np.random.Generator) -> TrialModel:
        return TrialModel.fit(data, rng)

    def assumptions(self, data: Dataset) -> list[str]:
        """A draw leaves little else to doubt, so what this table lacks comes first."""
        others = "future cases" if data.randomized.all() else "the rest, and as future cases"
        when = "after the advice was given, " if data.advised.any() else ""
        own = [
            f"The randomised rows come from the same population as {others}, given the recorded state.",
            f"Their actions were truly drawn at random, {when}with the chances stated or estimated.",
        ]
        if data.advised.any():
            own.append("An action works in the same way whether it was drawn or chosen.")
        return [*follow_up_assumptions(data), *own, *expert_assumptions(data)]

    def _obstacle_in_rows(self, data: Dataset) -> str | None:
        if data.lengths.max() > 1:
            if data.advised.any() and not data.advised.all():
                return "over several steps, the recommendation must be recorded on the randomised rows too"
            if not unconfounded_rows(data).all():
                return "over several steps, every override must be randomised, or else there must be proxies"
        drawn = data.randomized
        tried = np.bincount(data.action[drawn], minlength=1) >= MIN_ROWS
        overrides = (data.action != data.recommendation)[drawn].sum()
        if tried.sum() < 2 and overrides < MIN_ROWS:
            return f"there are {drawn.sum()} randomised rows, and at least two actions need {MIN_ROWS} each"
        draws_lack_advice = data.advised.any() and (data.advised & drawn).sum() < MIN_ROWS
        if draws_lack_advice and data.n_actions > 2:
            return (
                "a trial that did not record the advice identifies overrides only between two actions: record the "
                "recommendation on the randomised rows, or give the trial's rows alone to learn an ordinary policy"
            )
        if draws_lack_advice and not unconfounded_rows(data).all():
            return (
                "the log's advice was overridden at will, so the recommendation must be recorded on the randomised rows"
            )
        return None

    def is_thin(self, data: Dataset) -> bool:
        return bool(data.randomized.sum() < FEW_DRAWN * data.n_actions)

    def rows_of(self, data: Dataset) -> Array:
        return np.ones(len(data), dtype=bool)

    def part_of(self, data: Dataset) -> Dataset:
        """A draw does not depend on what a gap hides, so arms are compared as they were recorded.

        Who enters a trial may depend on it. So where a trial is compared with a log, the gaps need their values.
        """
        is_compared_with_log = data.lengths.max() == 1 and needs_log(data)
        return as_recorded(data).replace(blank=None) if has_gaps(data) and not is_compared_with_log else data

    def scores_for(self, policy: Choices, scores: Scores) -> Scores:
        if not PilotScorer.suits(policy, scores.data):
            return scores
        return scores.rescored(lambda fold: PilotScorer(fold.scorer, scores.data, fold.held_out))
