"""What the fits that take gradients share."""

from __future__ import annotations

from functools import partial

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from agents.models.world import memory, parameters
from agents.models.world.networks import Network
from agents.models.world.plan import PlanParams
from confounded_envs.support import Array

#: For networks this small, compiling takes longer than training, and the costly optimisations gain nothing.
compiled = partial(
    jax.jit, compiler_options={"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
)
ADAM = optax.chain(optax.clip_by_global_norm(2.0), optax.scale_by_adam(b2=0.99))

for each in (
    Network,
    memory.Echo,
    memory.Delays,
    PlanParams,
    parameters.LawParams,
    parameters.LawConstants,
    parameters.HiddenConstants,
    parameters.ProxyConstants,
    parameters.MoveConstants,
    parameters.RewardConstants,
):
    jax.tree_util.register_dataclass(each)


@compiled
def raveled(params: parameters.LawParams) -> Array:
    """As one vector. Outside a compiled function, JAX would compile a program for each of its arrays."""
    return ravel_pytree(params)[0]


def unraveled(weights: Array, like: parameters.LawParams) -> parameters.LawParams:
    return ravel_pytree(like)[1](weights)


def learning_rates(peak: float, rise: int, hold: int, fall: int) -> Array:
    """One for each update: so many rise from 0 to the peak, stay there, and fall to 0."""
    pieces = [optax.linear_schedule(0.0, peak, rise), optax.linear_schedule(peak, 0.0, fall, transition_begin=hold)]
    return np.asarray(compiled(optax.join_schedules(pieces, [rise]))(np.arange(rise + hold + fall)))
