"""Environment ids, and what each environment says about itself."""

from __future__ import annotations

import dataclasses

import gymnasium as gym

from confounded_envs.envs.model import Assumptions, Model
from confounded_envs.support.gym_types import SingleOrVector

MODELS = {
    "ConfoundedToy-v0": "toy:Toy",
    "ConfoundedBandit-v0": "bandit:Bandit",
    "ConfoundedContinuousBandit-v0": "continuous_bandit:ContinuousBandit",
    "ConfoundedNonlinearBandit-v0": "nonlinear_bandit:NonlinearBandit",
    "ConfoundedClinic-v0": "clinic:Clinic",
    "ConfoundedInstrument-v0": "referral:Instrument",
    "ConfoundedMediator-v0": "referral:Mediator",
    "ConfoundedPOMDP-v0": "pomdp:POMDP",
    "ConfoundedInvestment-v0": "investment:Investment",
    "ConfoundedDosing-v0": "dosing:Dosing",
    "ConfoundedTabularPOMDP-v0": "tabular:TabularPOMDP",
    "ConfoundedMisleadingAdviser-v0": "tabular:MisleadingAdviser",
    "ConfoundedBennettKallus-v0": "tabular:BennettKallus",
    "ConfoundedSepsis-v0": "sepsis:Sepsis",
    "ConfoundedMaze-v0": "maze:Maze",
    "ConfoundedProcess-v0": "process:Process",
    "ConfoundedTrading-v0": "trading:Trading",
    "ConfoundedDriving-v0": "driving:Driving",
    "ConfoundedStimulation-v0": "stimulation:Stimulation",
    "ConfoundedInventory-v0": "inventory:Inventory",
    "ConfoundedLending-v0": "lending:Lending",
}
TASKS = {
    "ConfoundedCartPole-v0": "cartpole:CartPole",
    "ConfoundedFrozenLake-v0": "toy_text:FrozenLake",
    "ConfoundedCliffWalking-v0": "toy_text:CliffWalking",
    "ConfoundedTaxi-v0": "toy_text:Taxi",
    "ConfoundedMountainCar-v0": "control:MountainCar",
    "ConfoundedPendulum-v0": "control:Pendulum",
}
ENV_IDS = (*MODELS, *TASKS)


def register(env_id: str, model: type[Model] | str) -> None:
    """Put a :class:`Model` subclass, or its ``module:name``, behind ``gym.make`` and ``gym.make_vec``."""
    gym.register(
        env_id,
        entry_point="confounded_envs.envs.single:ModelEnv",
        vector_entry_point="confounded_envs.envs.vector:ModelVectorEnv",
        kwargs={"model": model},
    )


def register_built_in() -> None:
    for env_id, model in MODELS.items():
        register(env_id, f"confounded_envs.envs.{model}")
    for env_id, task in TASKS.items():
        gym.register(env_id, entry_point=f"confounded_envs.envs.{task}")


def assumptions(env: SingleOrVector) -> dict[str, bool | None]:
    """Which of the learners' assumptions hold in ``env``, at its arguments. See :class:`Assumptions`.

    >>> import gymnasium as gym
    >>> assumptions(gym.make("ConfoundedBandit-v0", z_to_reward=0.5))["valid_z"]
    False
    """
    return dataclasses.asdict(getattr(env.unwrapped, "assumptions", Assumptions()))
