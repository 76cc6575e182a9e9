"""What the recurrent rivals share: the network, its optimiser, and how the advice enters a decision."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import torch
from torch import nn

from agents.bench.rivals.sequences import Batch, NetworkInputs, draw_batches, standard_rewards
from confounded_envs import Dataset, History
from confounded_envs.support import Array, check_int, check_range


class Network(nn.Module):
    """An LSTM, and then one hidden layer that reads both its output and the step's own inputs."""

    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(inputs, width, batch_first=True)
        self.hidden = nn.Linear(width + inputs, 2 * width)
        self.output = nn.Linear(2 * width, outputs)
        with torch.no_grad():
            self.lstm.bias_hh_l0[width : 2 * width] += 1  # The forget gate starts open.

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        """From (episodes, steps, inputs) to (episodes, steps, outputs)."""
        remembered, _ = self.lstm(inputs)
        return self._read(remembered, inputs)

    def step(self, inputs: torch.Tensor, memory: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """One step's outputs, and the memory after it. That is the LSTM's two states, (2, episodes, width)."""
        remembered, states = self.lstm(inputs[:, None], memory.split(1))
        return self._read(remembered[:, 0], inputs), torch.cat(states)

    def _read(self, remembered: torch.Tensor, inputs: torch.Tensor) -> torch.Tensor:
        return self.output(self.hidden(torch.cat([remembered, inputs], dim=-1)).relu())

    @torch.no_grad()
    def move_towards(self, other: Network, rate: float) -> None:
        """Polyak averaging, for a target network."""
        for own, others in zip(self.parameters(), other.parameters(), strict=True):
            own.lerp_(others, rate)


def at(values: torch.Tensor, action: torch.Tensor) -> torch.Tensor:
    """Each step's value of its action."""
    return values.gather(-1, action[..., None])[..., 0]


def surprise(logits: torch.Tensor, action: torch.Tensor, allowed: torch.Tensor) -> torch.Tensor:
    """Minus the log of each action's chance, by a softmax over those allowed. One that was logged counts as allowed."""
    possible = allowed.scatter(-1, action[..., None], True)
    return logits.masked_fill(~possible, -torch.inf).logsumexp(dim=-1) - at(logits, action)


@dataclass(eq=False, kw_only=True)
class RecurrentAgent(ABC):
    """Scores each action from the history h, without the current advice, and then takes

        argmax over the allowed a of  score(h, a) + trust * [a is the advice].

    The scores are log chances, so this is Bayes' rule for advice that is ``exp(trust)`` times as likely to name the
    right action as any one other. At 0 the current advice is ignored, and at infinity it is followed.

    Args:
        trust: the margin by which another action must beat the advice.
        width: of the LSTM.
        updates: steps of Adam. Its rate falls from ``learning_rate`` to 0.
        batch_size: logged steps in each, with their padding.
        prior: the precision of a normal prior on the weights. Its pull fades as the log grows.
    """

    trust: float = 1.0
    width: int = 32
    updates: int = 300
    batch_size: int = 1536
    learning_rate: float = 0.01
    prior: float = 10.0
    seed: int = 0

    def __post_init__(self) -> None:
        check_range("trust", self.trust, 0, np.inf)
        check_int("width", self.width, 1)
        check_int("updates", self.updates, 1)
        check_int("batch_size", self.batch_size, 1)
        check_range("learning_rate", self.learning_rate, 1e-12, 1)
        check_range("prior", self.prior, 0, 1e6)
        check_int("seed", self.seed, 0)

    @abstractmethod
    def scores(self, outputs: torch.Tensor) -> torch.Tensor:
        """From the network's outputs to each action's log chance, up to a constant."""

    def start(self, data: Dataset, outputs: int, discount: float = 1.0) -> Iterator[Batch]:
        """Make a new network and its optimiser, and return a batch for each update."""
        self.encoding = NetworkInputs(data)
        inputs = self.encoding.of_log(data)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.seed)
            self.network = Network(inputs.shape[1], self.width, outputs)
        weights = [each for each in self.network.parameters() if each.ndim > 1]
        biases = [each for each in self.network.parameters() if each.ndim == 1]
        groups = [{"params": weights, "weight_decay": self.prior / len(inputs)}, {"params": biases}]
        self.optimiser = torch.optim.Adam(groups, self.learning_rate, fused=True)
        self.schedule = torch.optim.lr_scheduler.CosineAnnealingLR(self.optimiser, self.updates)
        batches = draw_batches(data, inputs, standard_rewards(data, discount), self.batch_size, self.seed)
        return islice(batches, self.updates)

    def descend(self, loss: torch.Tensor) -> None:
        if not loss.isfinite():
            raise ValueError("training diverged: lower learning_rate")
        self.optimiser.zero_grad()
        loss.backward()
        self.optimiser.step()
        self.schedule.step()

    def reset(self, n: int) -> None:
        self.memory = torch.zeros(2, n, self.width)

    @torch.no_grad()
    def act(self, history: History) -> Array:
        if not hasattr(self, "network"):
            raise ValueError(f"this {type(self).__name__} is not fitted: call fit(data) first")
        if history.episodes is None:
            raise ValueError("a recurrent policy needs reset(n), and then every step in turn with history.episodes")
        going = torch.tensor(history.episodes)
        outputs, self.memory[:, going] = self.network.step(self.encoding.of_history(history), self.memory[:, going])
        scores = self.scores(outputs).numpy()
        scores[np.arange(len(history)), history.recommendation] += self.trust
        if history.allowed is not None:
            scores = np.where(history.allowed, scores, -np.inf)
        return scores.argmax(axis=1)
