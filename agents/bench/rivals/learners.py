"""Cloning, CQL and IQL, each with a memory. Like the originals, they take the log to be unconfounded."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Self

import torch

from agents.bench.rivals.recurrent import RecurrentAgent, at, surprise
from confounded_envs import Dataset
from confounded_envs.support import check_range


@dataclass(eq=False, kw_only=True)
class RecurrentCloning(RecurrentAgent):
    """Learns the chance of each advice from the history h, by minimising

        E[-log mu(advice | h)].

    An action's score is ``log mu(a | h)``. So it overrides advice that is at odds with the observations and with the
    expert's own earlier advice. That removes an expert's slips and noise, and leaves their bias.
    """

    trust: float = 0.5

    def fit(self, data: Dataset) -> Self:
        data = data.flattened()
        for batch in self.start(data, outputs=data.n_actions):
            logits = self.network(batch.inputs)
            self.descend(batch.mean(surprise(logits, batch.advice, batch.allowed), batch.logged))
        return self

    def scores(self, outputs: torch.Tensor) -> torch.Tensor:
        return outputs


@dataclass(eq=False, kw_only=True)
class QLearner(RecurrentAgent):
    """``target_rate`` is how far the target network moves at each update."""

    discount: float = 0.9
    target_rate: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("discount", self.discount, 0, 1)
        check_range("target_rate", self.target_rate, 1e-6, 1)


@dataclass(eq=False, kw_only=True)
class CQL(QLearner):
    """Conservative Q-learning (Kumar, Zhou, Tucker and Levine, 2020). It is double Q-learning on histories h, with a
    penalty on the values of actions that the log does not take:

        E[(Q(h, a) - y)^2 / 2] + alpha * E[T log sum over b of exp(Q(h, b) / T) - Q(h, a)],
        y = r + discount * Q_target(h', argmax over b of Q(h', b)).

    The penalty fits ``softmax(Q / T)`` to the logged actions, so an action's score is ``Q(h, a) / T``.

    Args:
        alpha: the weight of the penalty. At 0 this is Q-learning, and as it grows, cloning.
        temperature: T, in standard deviations of the return. The original sets it through the rewards' scale.
        target_rate: how far the target network moves at each update.
    """

    trust: float = 0.5
    alpha: float = 1.0
    temperature: float = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("alpha", self.alpha, 0, 1e6)
        check_range("temperature", self.temperature, 1e-6, 1e6)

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


@dataclass(eq=False, kw_only=True)
class IQL(QLearner):
    """Implicit Q-learning (Kostrikov, Nair and Levine, 2022). It values a history h by an upper expectile of its logged
    actions' values, and so never asks about another action:

        V minimises  E[|expectile - [d < 0]| d^2],  where d = Q_target(h, a) - V(h),
        Q minimises  E[(r + discount * V(h') - Q(h, a))^2],
        pi(a | h) is proportional to  mu(a | h) exp(beta * (Q(h, a) - V(h))).

    The original reaches that pi by a weighted regression. With discrete actions it is enough to clone the logging
    policy mu, which needs no clipped weights. An action's score is ``log pi(a | h)``.

    Args:
        expectile: at 0.5, V is the logging policy's value. Towards 1 it is that of the best logged action.
        beta: the weight of an advantage of one standard deviation of the return. At 0 this is cloning.
        target_rate: how far the target network moves at each update.
    """

    trust: float = 1.0
    expectile: float = 0.7
    beta: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("expectile", self.expectile, 0.5, 0.999)
        check_range("beta", self.beta, 0, 1e6)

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
