"""The plan's network, which filters what a policy sees into each action's value. It acts with NumPy alone.

Each step gives some evidence and a gate for each cell of a memory, which moves that far towards the evidence. That is
the form of a Kalman filter's mean. The network is trained on simulated episodes with overrides in them, so it reads the
advice and the action taken as two things.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agents.core.folds import next_seed
from agents.core.saving import saveable
from agents.models.aim import Aim
from agents.models.world.networks import Network, joined, sigmoid, single
from agents.models.world.novelty import Coverage, overridden_share
from agents.models.world.workers import in_worker
from agents.models.world.world import World
from confounded_envs import Dataset
from confounded_envs.support import Array

CELLS = 16
WIDTH = 48
VALUE_WIDTH = 32
GATES = (-2.8, 0.5)  # The logits that the gates start from: memories of 17 steps down to 1.6.
THIN_CHARGE = 1.0  # Standard errors that a step pays where the log is thin, beyond those of a usual step.


@saveable
@dataclass(frozen=True)
class PlanParams:
    """What gradients learn of a plan.

    Attributes:
        reader: from a step to its gates and its evidence.
        head: from a step and the memory to each action's value. It also learns U's mean, which teaches the memory.
        value: the value of a state, a U and what the outcome reads of the past. Only training reads it.
    """

    reader: Network
    head: Network
    value: Network

    @classmethod
    def blank(
        cls, rng: np.random.Generator, seen: int, state: int, actions: int, hidden: int, valued: int
    ) -> PlanParams:
        """``seen`` is the width of what a step shows, and ``valued`` that of what the value network reads."""
        reader = Network.blank(rng, seen + state + actions, 2 * CELLS, [WIDTH])
        assert reader.out is not None
        reader.out[:] *= 5
        reader.bias[:CELLS] = np.linspace(*GATES, CELLS)
        head = Network.blank(rng, seen + CELLS + 2, actions + hidden, [WIDTH, WIDTH])
        return cls(reader, head, Network.blank(rng, valued + 2, 2, [VALUE_WIDTH, VALUE_WIDTH]))

    def evidence(self, seen: Array, before: Array) -> tuple[Array, Array]:
        """The gates and the evidence. ``before`` is the last state and action, and 0 at the first step."""
        out = self.reader(joined(seen, before))
        return sigmoid(out[:, :CELLS]), 2 * out[:, CELLS:]

    def readout(self, seen: Array, memory: Array, clock: Array) -> Array:
        """Each action's value, up to a constant and a unit, and then U's mean."""
        return self.head(joined(seen, memory, clock))


def remember(memory: Array, gates: Array, new: Array) -> Array:
    return memory + gates * (new - memory)


class Terms(NamedTuple):
    """An aim in the model's units.

    Attributes:
        reads: 1 for each column of a step that the policy may see.
        return_mean, return_spread: of the logged returns.
        charge: what a unit of leverage costs.
        overridden: the share of the logged actions that were not the advice.
    """

    reads: Array
    override_cost: Array
    discount: Array
    horizon: Array
    return_mean: Array
    return_spread: Array
    coverage: Coverage
    charge: Array
    overridden: Array


@saveable
@dataclass(frozen=True)
class NetworkPlan:
    """Its values are in multiples of ``unit``."""

    params: PlanParams
    unit: float

    @classmethod
    def fit(
        cls, world: World, data: Dataset, aim: Aim, rng: np.random.Generator, earlier: NetworkPlan | None = None
    ) -> NetworkPlan:
        prepared = world.prepared
        rows = prepared.logged(data)
        returns = np.add.reduceat(rows.reward, data.starts)
        spread = max(returns.std(), 0.1)
        widths = prepared.state.size, prepared.z.size, prepared.n_actions
        terms = Terms(
            reads=single(np.repeat([1, aim.use_z, aim.reads_advice], widths)),
            override_cost=single(aim.override_cost / prepared.reward_unit),
            discount=single(aim.discount),
            horizon=single(prepared.horizon),
            return_mean=single(returns.mean()),
            return_spread=single(spread),
            coverage=Coverage.fit(rows, world.hidden_draws(rows, rng)[0], rng),
            charge=single(THIN_CHARGE * spread / np.sqrt(data.lengths.mean())),
            overridden=single(overridden_share(data)),
        )
        return in_worker("training.planning:plan", world, terms, next_seed(rng), earlier)
