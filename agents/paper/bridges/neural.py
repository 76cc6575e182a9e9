"""The min-max bridge with neural networks. Fitting needs torch; predicting does not."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress, pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit
from sklearn.base import BaseEstimator

from agents.core.chunks import chunks
from agents.core.errors import NotApplicable
from agents.core.folds import next_seed
from agents.core.saving import saveable
from agents.regression.scaling import KNEE, Scaling
from agents.regression.sieves.arguments import check_fit, check_predict
from agents.regression.sieves.selection import near_best, projected_losses
from agents.regression.sieves.sized_bases import rich_basis
from confounded_envs.support import Array, check_int, check_range, require

CHECKPOINTS = 30
ADVERSARY_STEPS = 2


@saveable
@dataclass(eq=False, repr=False)
class NeuralBridge(BaseEstimator):
    """Plays ``min over h, max over f of E[(y - h(X)) f(instruments) - f(instruments)^2 / 2]`` by gradient steps.

    The iterates of such a game circle, so the answer is a running average of h's weights. It is scored by its
    residual, projected on the instruments, on a held-out fifth of the rows. Once that score levels off, h drifts in
    ways that the instruments cannot see, so the checkpoints up to the best that come within one standard error of it
    are averaged once more.

    Args:
        hidden: the widths of the hidden layers of h and of f.
        steps: gradient steps for h.
        batch_size: rows in each.
        learning_rate: Adam's, for h. The adversary's is three times as large.
    """

    hidden: Sequence[int] = (32, 32)
    steps: int = 1500
    batch_size: int = 512
    learning_rate: float = 2e-3
    seed: int | None = 0

    def fit(self, X: ArrayLike, y: ArrayLike, instruments: ArrayLike) -> Self:
        torch = require("torch", "torch")
        check_int("steps", self.steps, 1)
        check_int("batch_size", self.batch_size, 1)
        check_range("learning_rate", self.learning_rate, 1e-12, 1)
        X, y, instruments = check_fit(self, X, y, instruments)
        rng = np.random.default_rng(self.seed)
        self.scaling_ = Scaling.fit(X, KNEE)
        self.offset_ = y.mean(axis=0)
        self.spread_ = y.std(axis=0)
        y = (y - self.offset_) / np.where(self.spread_ > 0, self.spread_, 1)
        held_out, training = np.split(rng.permutation(len(X)), [min(len(X) // 5, 5000)])
        held_out = held_out if len(held_out) > 1 else training
        tests = np.linalg.qr(rich_basis(instruments[held_out])(instruments[held_out]))[0]
        arrays = self.scaling_(X), y, Scaling.fit(instruments, KNEE)(instruments)
        inputs, targets, given = (torch.tensor(array, dtype=torch.float32) for array in arrays)
        generator = torch.Generator().manual_seed(next_seed(rng))
        h, f = (_network([part.shape[1], *self.hidden, y.shape[1]], generator) for part in (inputs, given))
        average = copy.deepcopy(h).requires_grad_(False)
        descent = torch.optim.Adam(h.parameters(), self.learning_rate, betas=(0.5, 0.99), fused=True)
        ascent = torch.optim.Adam(f.parameters(), 3 * self.learning_rate, betas=(0.5, 0.99), fused=True)
        checkpoints = []
        losses = []
        for step in range(1, self.steps + 1):
            for turn in range(ADVERSARY_STEPS):
                rows = rng.choice(training, self.batch_size)
                residual = targets[rows] - h(inputs[rows])
                test = f(given[rows])
                loss = (test**2 / 2 - residual.detach() * test).mean()
                optimisers = [ascent]
                if turn == ADVERSARY_STEPS - 1:
                    loss = loss + (residual * test.detach()).mean()
                    optimisers = [ascent, descent]
                loss.backward()
                for optimiser in optimisers:
                    optimiser.step()
                    optimiser.zero_grad()
            for slow, fast in zip(average.parameters(), h.parameters(), strict=True):
                slow.lerp_(fast.detach(), min(1.0, 4 / step))
            if step % max(self.steps // CHECKPOINTS, 1) == 0 or step == self.steps:
                errors = y[held_out] - average(inputs[held_out]).numpy()
                if np.isfinite(errors).all():
                    losses.append(projected_losses(np.sqrt(len(tests)) * tests, errors, self_share=0).sum(axis=1))
                    checkpoints.append([part.numpy().astype(float) for part in average.parameters()])
        if not checkpoints:
            raise NotApplicable("the min-max game diverged: lower learning_rate")
        until_best = np.column_stack(losses[: np.mean(losses, axis=1).argmin() + 1])
        kept = compress(checkpoints, near_best(until_best, slack=1.0))
        self.weights_ = [np.mean(layers, axis=0) for layers in zip(*kept, strict=True)]
        return self

    def predict(self, X: ArrayLike) -> Array:
        X = check_predict(self, X)
        pieces = []
        for rows in chunks(len(X)):
            layer = self.scaling_(X[rows])
            for index in range(0, len(self.weights_), 2):
                layer = (layer * expit(layer) if index else layer) @ self.weights_[index].T + self.weights_[index + 1]
            pieces.append(layer * self.spread_ + self.offset_)
        return np.concatenate(pieces).reshape(len(X), *self.target_shape_)


def _network(widths: list[int], generator: object) -> Any:
    """With torch's usual first weights, drawn without touching its global generator."""
    nn = require("torch", "torch").nn
    layers = []
    for inputs, outputs in pairwise(widths):
        linear = nn.utils.skip_init(nn.Linear, inputs, outputs)
        bound = max(inputs, 1) ** -0.5
        for part in linear.parameters():
            nn.init.uniform_(part, -bound, bound, generator=generator)
        layers += [linear, nn.SiLU()]
    return nn.Sequential(*layers[:-1])
