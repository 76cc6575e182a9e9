"""The afterstate model, and its doubly robust gains over the log.

They have the form of ``models/pooled_q.py``. With Q the policy's own action values, an episode's gain is the sum
over its steps of

    Q(nu) - Q(A) + g (R + Q'(nu) - Q(A)).

The first part is the performance difference lemma. The weights g carry each change of action forward through the
model, and express the resulting shift in visits as a combination of the logged rows. They undo the model's shrinkage,
and they grow where the policy leaves the log, so that the standard error shows it.

See "Predicted next states" in docs/method.md.
"""

from __future__ import annotations

import numpy as np

from agents.core.chunks import chunks
from agents.identification.catalogue import TRIAL
from agents.models.base import Contender, Judge, Judged, Method, net_of_overrides
from agents.models.evidence import Evidence
from agents.models.fitted_q.afterstate_plan import CANDIDATES, afterstates_of, too_wide
from agents.models.fitted_q.afterstates import AfterstateModel
from agents.models.fitted_q.pooled_q import CHANCE_FLOOR
from agents.regression.cells import cell_sums
from confounded_envs.support import Array, one_hot

LONG_TRACE = 0.9  # It sums errors over about ten steps, so that a slow drift shows.


class AfterstateMethod(Method):
    name = "afterstates"
    candidates = CANDIDATES
    reports = False

    def obstacle(self, evidence: Evidence) -> str | None:
        request = evidence.request
        if not evidence.sequential or request.way is None or evidence.data.probability is not None:
            return "it takes a sample of several steps, with both proxies or randomised rows"
        return None if request.use_z or request.way is TRIAL else "its policies read Z"

    def suits(self, evidence: Evidence) -> bool:
        """Bumps are for a state with too many values to count."""
        data = evidence.data
        return not (evidence.is_finite and data.z.size and data.w.size and data.advised.all())

    def judges(self, evidence: Evidence) -> bool:
        return too_wide(evidence.numeric) is None

    def judge(self, training: Evidence, held_out: Evidence) -> Judge:
        gains_of = AfterstateGains(afterstates_of(held_out.numeric))

        def judge(policy: Contender) -> Judged:
            chances = policy.chances(held_out.cases)
            return Judged(gains_of(chances), gains_of.misfit(chances))

        return net_of_overrides(judge, held_out)


class AfterstateGains:
    """The gains by one afterstate model, and the misfit that their standard error cannot show."""

    def __init__(self, model: AfterstateModel) -> None:
        self.model = model
        self.steps = model.steps
        steps = model.steps
        self.starts = np.flatnonzero(steps.t == 0)
        self.each = np.arange(len(steps.t))
        self.taken = one_hot(steps.rows.action, steps.n_actions)
        self.logged = model.features[steps.rows.action, self.each]
        self.own = self._coefficients(self._onward(self.logged))
        values = np.einsum("nf,nf->n", self.logged, self.own)
        self.errors = (steps.reward + steps.following(values) - values) * ~steps.cut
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
        reward = self.model.reward.coefficients
        found = [reward + self.model.last_reward.coefficients]
        for _ in range(self.steps.horizon - 1):
            found.insert(0, reward + onward @ found[0])
        return np.array(found, dtype=np.float32)[self.steps.t]

    def _over_log(self, chances: Array) -> Array:
        model = self.model
        steps = self.steps
        if np.array_equal(chances, self.taken):
            return np.zeros(len(self.starts))
        chosen = self._features(chances)
        delay = steps.discount**steps.t
        changes = chosen - self.logged
        onward = self._onward(chosen)
        coefficients = self._coefficients(onward)
        direct, values = (np.einsum("nf,nf->n", x, coefficients).astype(float) for x in (changes, chosen))
        residuals = (steps.reward + steps.following(values) - (values - direct)) * ~steps.cut
        shift, total = np.zeros((2, chosen.shape[1]))
        for added in cell_sums(steps.t, changes, steps.horizon, steps.sample.weight * delay):
            total += shift
            shift = onward.T @ shift + added
        at_last = np.zeros(len(steps.t))
        at_last[model.last] = model.at_last @ (model.last_reward.inverse @ shift)
        g = (model.moved @ (model.smoother @ total) + at_last) * model.root / steps.sample.weight
        return np.add.reduceat(delay * direct + g * residuals, self.starts)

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
        gaps = [np.add.reduceat(x, self.starts) for x in (by_chances * self.errors, by_features * later)]
        sizes = np.abs(np.mean(gaps, axis=1))
        errors = np.std(gaps, axis=1) / np.sqrt(len(self.starts))
        return float(np.hypot(sizes, errors).max())
