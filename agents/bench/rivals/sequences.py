"""A log as batches of whole episodes, for the recurrent rivals."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from sklearn.preprocessing import OneHotEncoder

from agents.bench.cells.logs import sums_to_come
from agents.regression.scaling import KNEE, Scaling
from confounded_envs import Dataset, History
from confounded_envs.support import Array, one_hot

MAX_LEVELS = 1000  # Of one categorical column. The rarest beyond that share an indicator.


def as_floats(array: Array) -> torch.Tensor:
    return torch.tensor(array, dtype=torch.float32)


class NetworkInputs:
    """What a network reads at a step: the time, the observation, Z, and the previous step's advice and override.

    It never reads the current advice. In a log that is the action, so a network would learn only to repeat it.

    The previous advice and action are not given side by side either. Where they always agree, a network would split
    their weight by chance. It gets the advice, and the action's difference from it. If the log has no overrides, that
    difference is left out, and the memory goes on as if the advice had been followed.
    """

    def __init__(self, data: Dataset) -> None:
        self.n_actions = data.n_actions
        self.horizon = data.horizon
        self.reads_time = not data.open_ended
        self.reads_overrides = bool((data.action != data.recommendation).any())
        self.categorical = np.array(data.categorical, dtype=bool)
        self.scaling = Scaling.fit(self._numbers(data.observation, data.z), KNEE)
        self.indicators = OneHotEncoder(handle_unknown="ignore", max_categories=MAX_LEVELS, sparse_output=False)
        if self.categorical.any():
            self.indicators.fit(data.observation[:, self.categorical])

    def of_log(self, data: Dataset) -> torch.Tensor:
        """A row for each step of the log."""
        previous_advice = np.roll(data.recommendation, 1)
        previous_action = np.roll(data.action, 1)
        return self._encode(data.t, data.observation, data.z, previous_advice, previous_action)

    def of_history(self, history: History) -> torch.Tensor:
        """A row for the current step of each episode."""
        t = np.full(len(history), history.t)
        if history.t == 0:
            previous_advice = previous_action = np.zeros(len(history), dtype=np.int64)
        else:
            previous_advice = history.recommendations[:, -2]
            previous_action = history.actions[:, -1]
        return self._encode(t, history.observation, history.z, previous_advice, previous_action)

    def _numbers(self, observation: Array, z: Array) -> Array:
        return np.hstack([observation[:, ~self.categorical], z])

    def _encode(self, t: Array, observation: Array, z: Array, advice: Array, action: Array) -> torch.Tensor:
        has_previous = (t > 0)[:, None]
        advised = one_hot(advice, self.n_actions) * has_previous
        columns = [self.scaling(self._numbers(observation, z)), advised]
        if self.reads_overrides:
            columns.append(one_hot(action, self.n_actions) * has_previous - advised)
        if self.reads_time:
            columns.append(2 * np.minimum(t / self.horizon, 1)[:, None] - 1)
        if self.categorical.any():
            columns.append(self.indicators.transform(observation[:, self.categorical]))
        return as_floats(np.hstack(columns))


@dataclass(frozen=True)
class Batch:
    """Episodes, padded to one length. Each field is (episodes, steps, ...).

    Attributes:
        logged: false in the padding.
        continues: whether another step follows.
        has_target: false in the padding, and where an episode was cut, so that what followed is not known.
    """

    inputs: torch.Tensor
    advice: torch.Tensor
    action: torch.Tensor
    reward: torch.Tensor
    allowed: torch.Tensor
    logged: torch.Tensor
    continues: torch.Tensor
    has_target: torch.Tensor

    def mean(self, losses: torch.Tensor, where: torch.Tensor) -> torch.Tensor:
        """The sum of some steps' losses, over the number of logged steps."""
        return losses[where].sum() / self.logged.sum()

    def following(self, values: torch.Tensor) -> torch.Tensor:
        """Each step's next value, and 0 after the last."""
        return values.roll(-1, dims=1) * self.continues


def standard_rewards(data: Dataset, discount: float) -> Array:
    """Rewards under which the log's returns have mean 0 at each step, and variance 1.

    With m(t) the mean return from step t, the reward becomes ``r + discount * m(t + 1) - m(t)``, where m is 0 after an
    episode's end. That takes m(t) off every action's value alike, and so changes no policy's rank.
    """
    continues = data.t + 1 < data.lengths[data.episode]
    returns = sums_to_come(data.reward, data, discount)
    mean = (np.bincount(data.t, returns) / np.bincount(data.t))[data.t]
    shaped = data.reward + discount * np.roll(mean, -1) * continues - mean
    spread = (returns - mean).std()
    is_constant = spread <= 1e-12 * np.abs(returns).max()
    return shaped if is_constant else shaped / spread


def draw_batches(data: Dataset, inputs: torch.Tensor, reward: Array, size: int, seed: int) -> Iterator[Batch]:
    """Endless batches of at most ``size`` steps with their padding, or one episode. Episodes come by their weights."""
    rng = np.random.default_rng(seed)
    weights = next((each for each in (data.weight, data.probability) if each is not None), np.ones(len(data)))
    count = max(size // data.lengths.max(), 1)
    allowed = np.ones((len(data.action), data.n_actions), dtype=bool) if data.allowed is None else data.allowed
    while True:
        episodes = rng.choice(len(data), count, p=weights / weights.sum())
        lengths = data.lengths[episodes, None]
        t = np.arange(lengths.max())
        rows = data.starts[episodes, None] + np.minimum(t, lengths - 1)
        logged = t < lengths
        continues = t + 1 < lengths
        yield Batch(
            inputs=inputs[torch.from_numpy(rows)],
            advice=torch.from_numpy(data.recommendation[rows]),
            action=torch.from_numpy(data.action[rows]),
            reward=as_floats(reward[rows]),
            allowed=torch.from_numpy(allowed[rows]),
            logged=torch.from_numpy(logged),
            continues=torch.from_numpy(continues),
            has_target=torch.from_numpy(continues | (logged & ~data.truncated[episodes, None])),
        )
