"""A fitted world: its laws, where its episodes start, and how well the log covers it.

See "The world model" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agents.core.folds import next_seed
from agents.core.saving import saveable
from agents.models.world import novelty
from agents.models.world.coding import Logged
from agents.models.world.laws import Laws
from agents.models.world.networks import Network
from agents.models.world.preparation import Preparation
from agents.models.world.stepping import hidden_noise
from agents.models.world.workers import in_worker
from confounded_envs import Dataset
from confounded_envs.support import Array

KEPT_ROWS = 2000  # Of the first observations, and of any.


class Schedule(NamedTuple):
    """What held-out episodes chose: the ``scales`` of the penalties, and how many ``blocks`` of updates to take."""

    scales: Array
    blocks: int


@saveable
@dataclass(frozen=True)
class World:
    """``starts`` are logged first observations, drawn by their weights. ``examples`` supply the idle columns."""

    prepared: Preparation
    nets: dict[str, Network]
    scales: Array
    blocks: int
    starts: Array
    examples: Array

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
        return cls._of(prepared, laws, schedule, data, rng)

    def refitted(self, data: Dataset, rng: np.random.Generator) -> World:
        """Trained on, on a larger log."""
        schedule = Schedule(self.scales, self.blocks)
        laws = in_worker("training.fitting:refit_laws", self.laws, schedule, self.prepared.logged(data), next_seed(rng))
        return self._of(self.prepared, laws, schedule, data, rng)

    @classmethod
    def _of(
        cls, prepared: Preparation, laws: Laws, schedule: Schedule, data: Dataset, rng: np.random.Generator
    ) -> World:
        weight = np.ones(len(data)) if data.weight is None else data.weight
        count = min(len(data), KEPT_ROWS) if data.weight is None else KEPT_ROWS
        first = rng.choice(data.starts, count, replace=data.weight is not None, p=weight / weight.sum())
        examples = rng.choice(len(data.action), KEPT_ROWS if prepared.state.encoding.idle else 1)
        rows = data.observation[first], data.observation[examples]
        return cls(prepared, laws.nets, *schedule, *rows)

    @property
    def laws(self) -> Laws:
        return Laws(self.nets, self.prepared.fixed)

    @property
    def steps(self) -> int:
        return self.prepared.steps

    def hidden_draws(self, rows: Logged, rng: np.random.Generator) -> tuple[Array, Array]:
        """Each logged row's U and the next row's, from one path of the posterior."""
        return in_worker("training.fitting:hidden_draws", self.laws, rows, next_seed(rng))

    def first_states(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Coded states, and U."""
        state = self.prepared.state(self.starts[rng.integers(len(self.starts), size=count)])
        noise = hidden_noise(rng, self.laws, (count,))
        return state, self.laws.first_u(state, self.prepared.clock(0, count), noise)

    def coverage(self, rows: Logged, rng: np.random.Generator) -> novelty.Coverage:
        return novelty.Coverage.fit(rows, self.hidden_draws(rows, rng)[0], rng)
