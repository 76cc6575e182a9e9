"""Cloning with a memory. It never looks at a reward."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import torch

from agents.bench.rivals.recurrent import RecurrentAgent, surprise
from confounded_envs import Dataset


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
