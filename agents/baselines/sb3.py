"""Two baselines from Stable-Baselines3. Training them needs the ``sb3`` extra."""

from __future__ import annotations

import contextlib
import random
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from agents.agent.base import Agent
from agents.core.errors import NotApplicable
from agents.core.folds import next_seed
from agents.core.inputs import current
from agents.core.saving import saveable
from agents.regression.scaling import KNEE, Scaling
from confounded_envs import Dataset, History, InfoInObservation
from confounded_envs.support import Array, check_int, require

#: Two fits in threads would draw from each other's generators, and put back each other's states.
_ONE_AT_A_TIME = threading.RLock()


@contextlib.contextmanager
def _own_generators() -> Iterator[None]:
    """Stable-Baselines3 seeds the global random generators. The caller's must come back as they were."""
    torch = require("torch", "sb3")
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    with _ONE_AT_A_TIME, torch.random.fork_rng(devices=devices):
        python = random.getstate()
        numpy = np.random.get_state()  # noqa: NPY002
        cudnn = torch.backends.cudnn.deterministic, torch.backends.cudnn.benchmark
        try:
            yield
        finally:
            random.setstate(python)
            np.random.set_state(numpy)  # noqa: NPY002
            torch.backends.cudnn.deterministic, torch.backends.cudnn.benchmark = cudnn


def train_ppo(
    env: gym.Env[Any, Any],
    steps: int = 50_000,
    use_recommendation: bool = True,
    use_z: bool = True,
    seed: int | None = 0,
    **options: object,
) -> Any:
    """Train PPO online, where it can experiment and confounding does no harm. ``evaluate`` takes the result.

    ``options`` go to ``stable_baselines3.PPO``. Rewards are not discounted, to match the value that is scored.
    """
    library = require("stable_baselines3", "sb3")
    check_int("steps", steps, 1)
    fields = ["t"]
    if use_recommendation:
        fields.append("recommendation")
    if use_z:
        fields.append("Z")
    options = {"gamma": 1.0, "device": "cpu", **options}
    with contextlib.nullcontext() if seed is None else _own_generators():
        return library.PPO("MultiInputPolicy", InfoInObservation(env, fields), seed=seed, **options).learn(steps)


class _Spaces(gym.Env[Array, np.int64]):
    """Gives DQN its spaces. It is never stepped."""

    def __init__(self, columns: int, actions: int) -> None:
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (columns,), np.float32)
        self.action_space = gym.spaces.Discrete(actions)


@saveable
@dataclass(eq=False, repr=False)
class OfflineDQN(Agent):
    """Stable-Baselines3's DQN, trained on a Dataset in place of its replay buffer. It ignores confounding.

    It reads the step, the observation and Z. The network is kept as arrays, so a saved agent acts without torch.

    Args:
        gradient_steps: minibatches of 256 steps.
        hidden: the widths of the Q-network's hidden layers.
    """

    use_recommendation = False

    gradient_steps: int = 3000
    hidden: Sequence[int] = (64, 64)
    use_z: bool = True
    seed: int | None = 0

    @_own_generators()
    def _fit(self, data: Dataset, rng: np.random.Generator) -> None:
        library = require("stable_baselines3", "sb3")
        check_int("gradient_steps", self.gradient_steps, 1)
        if data.probability is not None:
            raise NotApplicable("OfflineDQN takes a sample, and this Dataset holds exact frequencies")
        steps = len(data.action)
        inputs = self._inputs(current(data, np.arange(steps)), data.t)
        self.scaling_ = Scaling.fit(inputs, KNEE)
        inputs = self.scaling_(inputs)
        model = library.DQN(
            "MlpPolicy",
            _Spaces(inputs.shape[1], data.n_actions),
            learning_rate=lambda remaining: 1e-3 * remaining,
            buffer_size=steps,
            gamma=1.0,
            policy_kwargs={"net_arch": list(self.hidden)},
            seed=next_seed(rng),
            device="cpu",
        )
        model.set_logger(library.common.logger.Logger(None, []))
        buffer = model.replay_buffer
        buffer.observations[:, 0] = inputs
        buffer.next_observations[:, 0] = np.roll(inputs, -1, axis=0)
        buffer.actions[:, 0, 0] = data.action
        buffer.rewards[:, 0] = data.reward / (data.reward.std() or 1.0)
        buffer.dones[:, 0] = data.t + 1 == data.lengths[data.episode]
        buffer.full = True
        for done in range(0, self.gradient_steps, 50):
            model._current_progress_remaining = 1 - done / self.gradient_steps
            model.train(min(50, self.gradient_steps - done), batch_size=256)
            model.q_net_target.load_state_dict(model.q_net.state_dict())
        self.weights_ = [part.detach().numpy().astype(float) for part in model.q_net.parameters()]

    def _inputs(self, history: History, t: Array) -> Array:
        return np.column_stack([t, self._columns(history)])

    def _act(self, history: History) -> Array:
        layer = self.scaling_(self._inputs(history, np.full(len(history), history.t)))
        for index in range(0, len(self.weights_), 2):
            layer = (np.maximum(layer, 0) if index else layer) @ self.weights_[index].T + self.weights_[index + 1]
        return layer.argmax(axis=1)
