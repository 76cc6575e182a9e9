"""What the afterstate model hands the scorer, and how wrong it may be.

See "Predicted next states" in docs/method.md.
"""

from __future__ import annotations

import numpy as np

from agents.core.chunks import chunks
from agents.models.fitted_q.afterstates import AfterstateModel
from agents.models.fitted_q.pooled_q import CHANCE_FLOOR
from agents.models.scorer import Features, Outlook, gains_over_log
from agents.regression.cells import cell_sums
from confounded_envs.support import Array, one_hot

LONG_TRACE = 0.9  # It sums errors over about ten steps, so that a slow drift shows.


class AfterstateGains:
    """The gains by one afterstate model, and the misfit that their standard error cannot show."""

    def __init__(self, model: AfterstateModel) -> None:
        self.model = model
        self.steps = steps = model.steps
        self.each = np.arange(len(steps.t))
        self.taken = one_hot(steps.rows.action, steps.n_actions)
        self.logged = model.features[steps.rows.action, self.each]
        # A last step has a block of its own, since it may earn in another way.
        inverses = np.array([model.smoother, model.last_reward.inverse])
        self.features = Features(
            self.logged, model.last * 1, inverses, ~steps.cut * model.root**2 / steps.sample.weight
        )
        values = np.einsum("nf,nf->n", self.logged, self._coefficients(self._onward(self.logged)))
        self.errors = steps.residuals(values, steps.following(values))
        self.following = self._over_log(one_hot(steps.rows.advice, steps.n_actions))

    def __call__(self, chances: Array) -> Array:
        """Each episode's gain over the advice."""
        return self._over_log(chances) - self.following

    def _features(self, chances: Array) -> Array:
        return np.einsum("anf,na->nf", self.model.features, chances.astype(np.float32))

    def _onward(self, chosen: Array) -> Array:
        """From the next step's coefficients to those of their mean. It is damped if values would grow without bound."""
        model = self.model
        now = model.moved[:-1]
        later = chosen[1:]
        weight = self.steps.following(np.ones(len(chosen))) * model.root
        cross = sum(now[part].T @ (later[part] * weight[:-1][part, None]) for part in chunks(len(now)))
        onward = model.smoother @ cross
        return onward / max(np.abs(np.linalg.eigvals(onward)).max(), 1)

    def _coefficients(self, onward: Array) -> Array:
        """Each row's, for its step."""
        found = [self.model.earnings(0)]
        for left in range(1, self.steps.horizon):
            found.insert(0, self.model.earnings(left) + onward @ found[0])
        return np.array(found, dtype=np.float32)[self.steps.t]

    def _visits(self, changes: Array, onward: Array) -> Array:
        """Before the last step and at it, less the log's. Each change of action is carried forward by the model."""
        steps = self.steps
        shift, total = np.zeros((2, changes.shape[1]))
        for added in cell_sums(steps.t, changes, steps.horizon, steps.sample.weight * steps.delay):
            total += shift
            shift = onward.T @ shift + added
        return np.array([total, shift])

    def _over_log(self, chances: Array) -> Array:
        steps = self.steps
        if np.array_equal(chances, self.taken):
            return steps.by_episode(np.zeros(len(chances)))
        under_policy = self._features(chances)
        changes = under_policy - self.logged
        onward = self._onward(under_policy)
        coefficients = self._coefficients(onward)
        advantage, chosen = (np.einsum("nf,nf->n", x, coefficients).astype(float) for x in (changes, under_policy))
        visits = self._visits(changes, onward)
        outlook = Outlook(chosen - advantage, chosen, steps.following(chosen), self.features, visits)
        return gains_over_log(steps, outlook) + self.model.log.credit_correction(chances)

    def misfit(self, chances: Array) -> float:
        """How far estimates of one quantity differ that would agree if the model were right.

        The quantity is the first-order gain from the overrides that take a less usual action than the advice. Its
        errors are weighed by the features or by inverse chances, and summed over one step or over several.
        """
        model = self.model
        steps = self.steps
        usual = self.model.chances
        away = chances * (usual < usual[self.each, steps.rows.advice, None])
        away += (1 - away.sum(axis=1, keepdims=True)) * self.taken
        changes = (self._features(away) - self.logged).sum(axis=0)
        by_features = self.logged @ (model.inverse @ changes)
        moved = (away - self.taken)[self.each, steps.rows.action]
        liked = (chances * self.taken).sum(axis=1) * (usual[self.each, steps.rows.action] < usual.max(axis=1))
        ratios = liked / (usual[self.each, steps.rows.action] + CHANCE_FLOOR)
        ratios = moved - ratios * moved.sum() / (ratios.sum() + 1e-9)
        by_chances = ratios - self.logged @ (model.inverse @ (ratios @ self.logged))
        later = steps.summed_ahead(self.errors, np.full(len(self.errors), LONG_TRACE)) - self.errors
        gaps = steps.by_episode(np.array([by_chances * self.errors, by_features * later]))
        sizes = np.abs(np.mean(gaps, axis=1))
        errors = np.std(gaps, axis=1) / np.sqrt(gaps.shape[1])
        return float(np.hypot(sizes, errors).max())
