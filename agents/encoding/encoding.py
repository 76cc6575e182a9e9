"""What every model reads in place of the observation. See "The encoding" in docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from agents.core.cases import Cases
from agents.core.saving import saveable
from agents.encoding.screening import relevant
from agents.encoding.variables import Category, Number, Variable, find_variables
from agents.regression.cells import is_discrete
from confounded_envs import Dataset, History
from confounded_envs.rollouts.filters import with_observations
from confounded_envs.support import Array, one_hot

MAX_INDICATORS = 60  # Of one category. Rarer levels are told apart only by counts.
MAX_STATES = 2000
ROWS_PER_STATE = 5  # With fewer on average, counts say little and a smooth model serves.


@saveable
@dataclass(frozen=True)
class Encoding:
    """The ``variables`` of an observation that has ``width`` columns.

    A category becomes indicators of all but its commonest level or, ``as_codes``, one column that only counts may read.
    """

    width: int
    variables: list[Variable]
    as_codes: bool = False

    @classmethod
    def fit(cls, data: Dataset, screens: bool = True) -> Encoding:
        variables = find_variables(data.observation, data.categorical)
        return cls(data.observation.shape[1], relevant(variables, data) if screens else variables)

    @property
    def categories(self) -> list[Category]:
        return [each for each in self.variables if isinstance(each, Category)]

    @property
    def numbers(self) -> list[Number]:
        return [each for each in self.variables if isinstance(each, Number)]

    @property
    def idle(self) -> list[int]:
        """The columns that no model reads."""
        return sorted(set(range(self.width)).difference(*(each.columns.tolist() for each in self.variables)))

    def trimmed(self, rows: int) -> Encoding:
        """A policy that leaves a skewed column's range is read at its end, so many of the log's rows must be there."""
        share = 0.5 / np.sqrt(rows)
        return replace(self, variables=[x.trimmed(share) if isinstance(x, Number) else x for x in self.variables])

    def finite_part(self, data: Dataset, counts_numbers: bool = True) -> Encoding | None:
        """All the variables if they take few enough values to be counted, or else the categories, if they do."""
        most = min(MAX_STATES, max(len(data.action) // ROWS_PER_STATE, 2))
        whole = replace(self, as_codes=True)
        if counts_numbers and is_discrete(whole(data.observation), most):
            return whole
        part = replace(whole, variables=list(self.categories))
        has_many_levels = any(each.levels > 2 for each in self.categories)
        return part if has_many_levels and is_discrete(part(data.observation), most) else None

    def __call__(self, observation: Array) -> Array:
        columns = [np.empty((len(observation), 0))]
        for variable in self.variables:
            values = variable.read(observation)
            if isinstance(variable, Category) and not self.as_codes:
                values = one_hot(values - 1, min(variable.levels - 1, MAX_INDICATORS))
            columns.append(values)
        return np.column_stack(columns)

    def written(self, codes: Array, others: Array) -> Array:
        """From a column for each variable back to observations. The idle columns are copied from ``others``."""
        observation = others.copy()
        for variable, values in zip(self.variables, codes.T, strict=True):
            is_category = isinstance(variable, Category)
            observation[:, variable.columns] = variable.written(values.astype(int) if is_category else values)
        return observation

    def log(self, data: Dataset) -> Dataset:
        observation = self(data.observation)
        schema = data.schema.with_state(observation.shape[1])
        return data.replace(observation=observation, schema=schema, blank=None, final={})

    def history(self, history: History) -> History:
        is_unchanged = not self.idle and all(isinstance(x, Number) and x.knots is None for x in self.variables)
        if is_unchanged:
            return history
        episodes, steps, _ = history.observations.shape
        encoded = self(history.observations.reshape(episodes * steps, self.width))
        return with_observations(history, encoded.reshape(episodes, steps, encoded.shape[1]))


def encoded(cases: Cases, encoding: Encoding) -> Cases:
    source = cases.source
    return Cases(encoding.history(source) if isinstance(source, History) else encoding.log(source))
