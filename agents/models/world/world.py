"""A fitted world: its laws, where its episodes start, and how well the log covers it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from gymnasium.vector.utils import batch_space

from agents.core.folds import clusters, next_seed
from agents.core.saving import saveable
from agents.encoding.variables import find_variables
from agents.models.world.coding import Logged
from agents.models.world.laws import Laws
from agents.models.world.networks import single
from agents.models.world.parameters import LawParams
from agents.models.world.population import Population
from agents.models.world.preparation import Preparation
from agents.models.world.stepping import Luck, Position, Transition, Unseen, hidden_noise, transition
from agents.models.world.workers import in_worker
from confounded_envs import Dataset
from confounded_envs.rollouts.spaces import from_rows, space_from_json, to_rows, width
from confounded_envs.support import Array, one_hot


@saveable
@dataclass(frozen=True)
class World:
    """The laws, with what they need to start an episode and to show its observations.

    Attributes:
        scales, blocks: what held-out episodes chose for the penalties, and for the number of blocks of updates.
        starts: the law of a first observation, in the columns that the model reads.
        idle: the law of the other columns, at any step.
        space: the task's observation space, as ``Dataset.space``.
    """

    prepared: Preparation
    params: LawParams
    scales: Array
    blocks: int
    starts: Population
    idle: Population
    space: str | None = None

    @classmethod
    def fit(cls, forms: list[Preparation], data: Dataset, held_out: Dataset, rng: np.random.Generator) -> World:
        """Of the ``forms`` that U may have, the one under which the held-out episodes are likeliest."""
        rows = forms[0].logged(data)
        held_out_rows = forms[0].logged(held_out)
        shown = _starts(forms[0], data), _idle(forms[0], data), _space(data)
        worlds = []
        for prepared in forms:
            seed = next_seed(rng)
            laws, scales, blocks = in_worker("training.fitting:fit_laws", prepared, rows, held_out_rows, seed)
            worlds.append(cls(replace(prepared, constants=laws.constants), laws.params, scales, blocks, *shown))
        if len(worlds) > 1:
            worlds.sort(key=lambda world: in_worker("training.fitting:misfit_of", world.laws, held_out_rows))
        return worlds[0]

    def refitted(self, data: Dataset, rng: np.random.Generator) -> World:
        """Trained on, on a larger log."""
        params = in_worker("training.fitting:refit_laws", self, self.prepared.logged(data), next_seed(rng))
        return replace(self, params=params, starts=_starts(self.prepared, data))

    @property
    def laws(self) -> Laws:
        return Laws(self.params, self.prepared.constants)

    @property
    def steps(self) -> int:
        return self.prepared.steps

    def hidden_draws(self, rows: Logged, rng: np.random.Generator) -> tuple[Array, Array]:
        """Each logged row's U and the next row's, from one path of the posterior."""
        return in_worker("training.fitting:hidden_draws", self.laws, rows, next_seed(rng))

    def first_positions(self, rng: np.random.Generator, count: int) -> Position:
        coder = self.prepared.state
        state = coder(self.starts.draw(rng, coder.constants(count)))
        noise = hidden_noise(rng, self.laws, (count,))
        return Position.first(self.laws, state, self.laws.first_u(state, self.prepared.clock(0, count), noise))

    def examples(self, rng: np.random.Generator, count: int) -> Array:
        """Observations that supply the columns that the model does not read."""
        return self.idle.draw(rng, self.prepared.state.constants(count))

    def transition(self, now: Position, unseen: Unseen, action: Array, t: Array | int, luck: Luck) -> Transition:
        taken = single(one_hot(action, self.prepared.n_actions))
        at_horizon = single(np.broadcast_to(t + 1 >= self.prepared.horizon, len(action)))
        return transition(self.laws, now, unseen, taken, self.prepared.clock(t, len(action)), at_horizon, luck)


def _starts(prepared: Preparation, data: Dataset) -> Population:
    weight = np.ones(len(data)) if data.weight is None else data.weight
    return Population.fit(data.observation[data.starts], prepared.state.encoding.variables, clusters(data), weight)


def _idle(prepared: Preparation, data: Dataset) -> Population:
    X = data.observation
    is_idle = np.isin(np.arange(X.shape[1]), prepared.state.encoding.idle)
    variables = find_variables(X * is_idle, data.categorical)
    return Population.fit(X, variables, clusters(data)[data.episode], np.ones(len(X)))


def _space(data: Dataset) -> str | None:
    """Unless the observations were changed after they were collected, and no longer lie in it."""
    if data.space is None or width(space := space_from_json(data.space)) != data.observation.shape[1]:
        return None
    extremes = np.array([data.observation.min(axis=0), data.observation.max(axis=0)])
    batch = from_rows(space, extremes)
    is_kept = np.allclose(to_rows(space, batch, 2), extremes)
    return data.space if is_kept and batch_space(space, 2).contains(batch) else None
