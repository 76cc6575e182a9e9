"""What the fits that take gradients share."""

from __future__ import annotations

import jax
import numpy as np
import optax

from agents.models.world import parameters
from agents.models.world.memory import PlanParams
from agents.models.world.networks import Network
from confounded_envs.support import Array

#: For networks this small, compiling takes longer than training, and the costly optimisations gain nothing.
QUICK_COMPILE = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
ADAM = optax.chain(optax.clip_by_global_norm(2.0), optax.scale_by_adam(b2=0.99))

for each in (
    Network,
    PlanParams,
    parameters.LawParams,
    parameters.LawConstants,
    parameters.HiddenConstants,
    parameters.ProxyConstants,
    parameters.MoveConstants,
    parameters.RewardConstants,
):
    jax.tree_util.register_dataclass(each)


def learning_rates(peak: float, rise: int, hold: int, fall: int) -> Array:
    """One for each update: so many rise from 0 to the peak, stay there, and fall to 0."""
    pieces = [optax.linear_schedule(0.0, peak, rise), optax.linear_schedule(peak, 0.0, fall, transition_begin=hold)]
    return np.asarray(jax.jit(optax.join_schedules(pieces, [rise]))(np.arange(rise + hold + fall)))
