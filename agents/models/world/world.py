"""A fitted world: its laws, where its episodes start, and how well the log covers it.

See "The world model" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from agents.core.folds import clusters, next_seed
from agents.core.saving import saveable
from agents.encoding.variables import find_variables
from agents.models.world import novelty
from agents.models.world.coding import Logged
from agents.models.world.laws import Laws
from agents.models.world.parameters import LawParams
from agents.models.world.population import Population
from agents.models.world.preparation import Preparation
from agents.models.world.stepping import hidden_noise
from agents.models.world.workers import in_worker
from confounded_envs import Dataset
from confounded_envs.support import Array


class Schedule(NamedTuple):
    """What held-out episodes chose: the ``scales`` of the penalties, and how many ``blocks`` of updates to take."""

    scales: Array
    blocks: int


@saveable
@dataclass(frozen=True)
class World:
    """The laws, with what they need to start an episode and to show its observations.

    Attributes:
        scales, blocks: its :class:`Schedule`.
        starts: the law of a first observation, in the columns that the model reads.
        idle: the law of the other columns, at any step.
    """

    prepared: Preparation
    params: LawParams
    scales: Array
    blocks: int
    starts: Population
    idle: Population

    @classmethod
    def fit(cls, forms: list[Preparation], data: Dataset, held_out: Dataset, rng: np.random.Generator) -> World:
        """Of the ``forms`` that U may have, the one under which the held-out episodes are likeliest."""
        rows = forms[0].logged(data)
        held_out_rows = forms[0].logged(held_out)
        fits = []
        for prepared in forms:
            laws, schedule = in_worker("training.fitting:fit_laws", prepared, rows, held_out_rows, next_seed(rng))
            fits.append((laws, schedule, prepared))
        if len(fits) > 1:
            fits.sort(key=lambda fit: in_worker("training.fitting:misfit_of", fit[0], held_out_rows))
        laws, schedule, prepared = fits[0]
        return cls(
            prepared, laws.params, schedule.scales, schedule.blocks, _starts(prepared, data), _idle(prepared, data)
        )

    def refitted(self, data: Dataset, rng: np.random.Generator) -> World:
        """Trained on, on a larger log."""
        schedule = Schedule(self.scales, self.blocks)
        laws = in_worker("training.fitting:refit_laws", self.laws, schedule, self.prepared.logged(data), next_seed(rng))
        return replace(self, params=laws.params, starts=_starts(self.prepared, data))

    @property
    def laws(self) -> Laws:
        return Laws(self.params, self.prepared.constants)

    @property
    def steps(self) -> int:
        return self.prepared.steps

    def hidden_draws(self, rows: Logged, rng: np.random.Generator) -> tuple[Array, Array]:
        """Each logged row's U and the next row's, from one path of the posterior."""
        return in_worker("training.fitting:hidden_draws", self.laws, rows, next_seed(rng))

    def first_states(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Coded states, and U."""
        coder = self.prepared.state
        state = coder(self.starts.draw(rng, coder.constants(count)))
        noise = hidden_noise(rng, self.laws, (count,))
        return state, self.laws.first_u(state, self.prepared.clock(0, count), noise)

    def examples(self, rng: np.random.Generator, count: int) -> Array:
        """Observations that supply the columns that the model does not read."""
        return self.idle.draw(rng, self.prepared.state.constants(count))

    def coverage(self, rows: Logged, rng: np.random.Generator) -> novelty.Coverage:
        return novelty.Coverage.fit(rows, self.hidden_draws(rows, rng)[0], rng)


def _starts(prepared: Preparation, data: Dataset) -> Population:
    weight = np.ones(len(data)) if data.weight is None else data.weight
    return Population.fit(data.observation[data.starts], prepared.state.encoding.variables, clusters(data), weight)


def _idle(prepared: Preparation, data: Dataset) -> Population:
    X = data.observation
    is_idle = np.isin(np.arange(X.shape[1]), prepared.state.encoding.idle)
    variables = find_variables(X * is_idle, data.categorical)
    return Population.fit(X, variables, clusters(data)[data.episode], np.ones(len(X)))
