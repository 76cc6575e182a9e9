"""What every way of identification answers. See "The ways" in docs/method.md."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from agents.core.imputation import has_gaps
from agents.identification.checks import Scrutiny
from agents.identification.scores import Choices, EffectModel, Scores
from confounded_envs import Dataset
from confounded_envs.support import Array

MANY_LOST = 0.02  # Of the outcomes. Fewer are not worth an assumption.


class SensitivityModel(NamedTuple):
    """The ``bound`` on confounding, the scores under any other, and the bound that each recorded column calls for."""

    bound: float
    scores_at: Callable[[float], Scores]
    columns: dict[str, float]


class Way(ABC):
    """The defaults suit a way that learns from one step of a log in which the expert chose.

    Attributes:
        method: its name in ``estimate_value``.
        name: its name in a sentence.
        scrutiny: what a log can show against it.
        covers_steps: whether it identifies a value over several steps too.
        is_unconfounded: whether the actions that it learns from ignore U, so that no model need infer U.
        gives_bounds: whether it identifies only the ends of a range, which exact frequencies can show too.
        premises: what it alone takes on trust. The first is the one most often wrong.
    """

    method: str
    name: str
    scrutiny = Scrutiny()
    covers_steps = False
    is_unconfounded = False
    gives_bounds = False
    premises: tuple[str, ...] = ()

    @abstractmethod
    def has_roles(self, data: Dataset) -> bool: ...

    @abstractmethod
    def fit(self, data: Dataset, rng: np.random.Generator) -> EffectModel:
        """On one step of ``prepared`` data."""

    def assumptions(self, data: Dataset) -> list[str]:
        gaps = ["Whether a value is missing depends only on what is recorded."] if has_gaps(data) else []
        return [*self.premises, *expert_assumptions(data), *follow_up_assumptions(data), *gaps]

    def obstacle(self, data: Dataset) -> str | None:
        """Why it identifies nothing here, and what would."""
        if not self.has_roles(data):
            return f"the data have no roles for {self.name}"
        if data.probability is not None and not self.gives_bounds:
            return f"identification by {self.name} takes a sample, and this Dataset holds exact frequencies"
        if data.lengths.max() > 1 and not self.covers_steps:
            return (
                f"identification by {self.name} covers one step. For several, give proxies, or randomised rows with "
                "the advice recorded"
            )
        return self._obstacle_in_rows(data)

    def _obstacle_in_rows(self, data: Dataset) -> str | None:
        if (data.action != data.recommendation)[self.rows_of(data)].any():
            return (
                f"identification by {self.name} needs a log in which the recommendation was always followed: leave out "
                "the recommendation, so that the action taken is the advice, or use proxies or randomised rows"
            )
        return self._too_few_rows(data)

    def _too_few_rows(self, data: Dataset) -> str | None:
        if self.rows_of(data).sum() < 2:
            return f"identification by {self.name} needs rows in which the expert chose"
        return None

    def is_thin(self, data: Dataset) -> bool:
        """Whether it has so little to go on that any other way comes first."""
        return False

    def rows_of(self, data: Dataset) -> Array:
        """The episodes that it uses. A trial's rows would break its model of the expert."""
        if data.lengths.max() > 1:
            return np.ones(len(data), dtype=bool)
        return data.advised if data.randomized.all() else ~data.randomized

    def part_of(self, data: Dataset) -> Dataset:
        """Those episodes, as its checks read them."""
        used = self.rows_of(data)
        return data if used.all() else data.select(used)

    def prepared(self, data: Dataset) -> Dataset:
        """That part, as its models read it."""
        return data

    def scrutiny_under(self, estimators: Scrutiny) -> Scrutiny:
        """Over several steps, where an estimator brings a scrutiny of its own."""
        return self.scrutiny

    def scores_for(self, policy: Choices, scores: Scores) -> Scores:
        """The best scores for a policy that was not learned from these rows."""
        return scores

    def leak_slopes(self, scores: Scores, policies: Sequence[Choices]) -> dict[str, float]:
        """For each column that may have no effect of its own: the false gain, if one deviation of it added 1 to R."""
        return {}

    def sensitivity_model(self, scores: Scores) -> SensitivityModel | None:
        return None


def expert_assumptions(data: Dataset) -> list[str]:
    return ["The expert will advise in the same way once the advice can be overridden."] if data.advised.any() else []


def follow_up_assumptions(data: Dataset) -> list[str]:
    found = []
    if data.intake and (lost := sum(data.intake.no_outcome)) > MANY_LOST * data.intake.rows:
        found.append(f"The {lost:,} missing outcomes are like those of similar rows that have one.")
    if data.survival is not None or (data.truncated.any() and data.schema.dropout is not False):
        found.append("Whether a case stays under observation depends only on what is recorded of it.")
    return found
