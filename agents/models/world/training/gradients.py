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

#: For networks this small, compiling takes longer than training, and these ways to compile gain nothing.
QUICK_COMPILING: dict[str, int | bool] = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}


def _is_known(option: str) -> bool:
    """XLA's options come and go with its releases, and it refuses one that it lacks."""
    try:
        jax.jit(abs, compiler_options={option: QUICK_COMPILING[option]})(0.0)
    except jax.errors.JaxRuntimeError as error:
        if "No such compile option" not in str(error):
            raise
        return False
    return True


_options = {name: value for name, value in QUICK_COMPILING.items() if _is_known(name)}
compiled = partial(jax.jit, compiler_options=_options)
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
