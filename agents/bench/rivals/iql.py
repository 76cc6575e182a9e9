"""Implicit Q-learning (Kostrikov, Nair and Levine, 2022) for discrete actions, with a memory."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Self

import torch

from agents.bench.rivals.recurrent import RecurrentAgent, at, surprise
from confounded_envs import Dataset
from confounded_envs.support import check_range


@dataclass(eq=False, kw_only=True)
class IQL(RecurrentAgent):
    """Values a history h by an upper expectile of its logged actions' values, and so never asks about another action:

        V minimises  E[|expectile - [d < 0]| d^2],  where d = Q_target(h, a) - V(h),
        Q minimises  E[(r + discount * V(h') - Q(h, a))^2],
        pi(a | h) is proportional to  mu(a | h) exp(beta * (Q(h, a) - V(h))).

    The original reaches that pi by a weighted regression. With discrete actions it is enough to clone the logging
    policy mu, which needs no clipped weights. An action's score is ``log pi(a | h)``. Like the original, it takes the
    log to be unconfounded.

    Args:
        expectile: at 0.5, V is the logging policy's value. Towards 1 it is that of the best logged action.
        beta: the weight of an advantage of one standard deviation of the return. At 0 this is cloning.
        target_rate: how far the target network moves at each update.
    """

    trust: float = 1.0
    expectile: float = 0.7
    beta: float = 1.0
    discount: float = 0.9
    target_rate: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("expectile", self.expectile, 0.5, 0.999)
        check_range("beta", self.beta, 0, 1e6)
        check_range("discount", self.discount, 0, 1)
        check_range("target_rate", self.target_rate, 1e-6, 1)

    def fit(self, data: Dataset) -> Self:
        data = data.flattened()
        batches = self.start(data, outputs=2 + 2 * data.n_actions, discount=self.discount)
        target_network = copy.deepcopy(self.network)
        for batch in batches:
            value, q, logits = self.heads(self.network(batch.inputs))

            with torch.no_grad():
                _, target_q, _ = self.heads(target_network(batch.inputs))
            difference = at(target_q, batch.action) - value
            weight = torch.where(difference < 0, 1 - self.expectile, self.expectile)
            value_loss = batch.mean(weight * difference**2, batch.logged)

            target = batch.reward + self.discount * batch.following(value.detach())
            q_loss = batch.mean((target - at(q, batch.action)) ** 2, batch.has_target)

            cloning_loss = batch.mean(surprise(logits, batch.action, batch.allowed), batch.logged)

            self.descend(value_loss + q_loss + cloning_loss)
            target_network.move_towards(self.network, self.target_rate)
        return self

    def heads(self, outputs: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """V, Q and the logits of mu. Q has a duelling head: one output is shared by all actions."""
        value = outputs[..., 0]
        shared = outputs[..., 1:2]
        advantage, logits = outputs[..., 2:].chunk(2, dim=-1)
        return value, shared + advantage, logits

    def scores(self, outputs: torch.Tensor) -> torch.Tensor:
        value, q, logits = self.heads(outputs)
        return logits + self.beta * (q - value[..., None])
