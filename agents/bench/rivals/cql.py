"""Conservative Q-learning for discrete actions (Kumar, Zhou, Tucker and Levine, 2020), with a memory."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Self

import torch

from agents.bench.rivals.recurrent import RecurrentAgent, at, surprise
from confounded_envs import Dataset
from confounded_envs.support import check_range


@dataclass(eq=False, kw_only=True)
class CQL(RecurrentAgent):
    """Double Q-learning on histories h, with a penalty on the values of actions that the log does not take:

        E[(Q(h, a) - y)^2 / 2] + alpha * E[T log sum over b of exp(Q(h, b) / T) - Q(h, a)],
        y = r + discount * Q_target(h', argmax over b of Q(h', b)).

    The penalty fits ``softmax(Q / T)`` to the logged actions, so an action's score is ``Q(h, a) / T``. Like the
    original, it takes the log to be unconfounded.

    Args:
        alpha: the weight of the penalty. At 0 this is Q-learning, and as it grows, cloning.
        temperature: T, in standard deviations of the return. The original sets it through the rewards' scale.
        target_rate: how far the target network moves at each update.
    """

    trust: float = 0.5
    alpha: float = 1.0
    temperature: float = 0.3
    discount: float = 0.9
    target_rate: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("alpha", self.alpha, 0, 1e6)
        check_range("temperature", self.temperature, 1e-6, 1e6)
        check_range("discount", self.discount, 0, 1)
        check_range("target_rate", self.target_rate, 1e-6, 1)

    def fit(self, data: Dataset) -> Self:
        data = data.flattened()
        batches = self.start(data, outputs=1 + data.n_actions, discount=self.discount)
        target_network = copy.deepcopy(self.network)
        for batch in batches:
            q = self.q_values(self.network(batch.inputs))

            with torch.no_grad():
                greedy = q.masked_fill(~batch.allowed, -torch.inf).argmax(dim=-1)
                value = at(self.q_values(target_network(batch.inputs)), greedy)
                target = batch.reward + self.discount * batch.following(value)
            bellman_loss = batch.mean((at(q, batch.action) - target) ** 2 / 2, batch.has_target)

            gap = self.temperature * surprise(q / self.temperature, batch.action, batch.allowed)
            penalty = batch.mean(gap, batch.logged)

            self.descend(bellman_loss + self.alpha * penalty)
            target_network.move_towards(self.network, self.target_rate)
        return self

    def q_values(self, outputs: torch.Tensor) -> torch.Tensor:
        """A duelling head: one output is shared by all actions."""
        return outputs[..., :1] + self.temperature * outputs[..., 1:]

    def scores(self, outputs: torch.Tensor) -> torch.Tensor:
        return self.q_values(outputs) / self.temperature
