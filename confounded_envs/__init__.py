"""Confounded Gymnasium environments, batch data, exact oracles and rollouts. Importing it registers the ids."""

from confounded_envs.data.collect import collect
from confounded_envs.data.dataset import Dataset
from confounded_envs.envs import registry as _registry
from confounded_envs.envs.model import Assumptions, Model, Situation
from confounded_envs.envs.registry import ENV_IDS, assumptions, register
from confounded_envs.envs.replay import Replay
from confounded_envs.oracles.exact import exact_value, population
from confounded_envs.oracles.references import ReferenceValues, reference_values
from confounded_envs.oracles.solver import NoExactValue
from confounded_envs.oracles.values import behavior_value, optimal_policy, optimal_value, oracle_policy, oracle_value
from confounded_envs.rollouts.evaluate import Score, evaluate
from confounded_envs.rollouts.policy import History, Policy, Privileged
from confounded_envs.support import DataWarning
from confounded_envs.wrappers.confound import Confound
from confounded_envs.wrappers.info_in_observation import InfoInObservation, VectorInfoInObservation

__version__ = "0.4.0"
__all__ = [
    "ENV_IDS",
    "Assumptions",
    "Confound",
    "DataWarning",
    "Dataset",
    "History",
    "InfoInObservation",
    "Model",
    "NoExactValue",
    "Policy",
    "Privileged",
    "ReferenceValues",
    "Replay",
    "Score",
    "Situation",
    "VectorInfoInObservation",
    "assumptions",
    "behavior_value",
    "collect",
    "evaluate",
    "exact_value",
    "optimal_policy",
    "optimal_value",
    "oracle_policy",
    "oracle_value",
    "population",
    "reference_values",
    "register",
]

_registry.register_built_in()
