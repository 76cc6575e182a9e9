"""What one q for all steps hands the scorer.

The weights g start from products of the ratios ``nu(A | S, Z) / P(A | S, Z)``, which fade where they would grow too
noisy. q's own terms cannot show that q is wrong just where a policy exploits it, and these can. g is then corrected
until an error in any term of q leaves the mean score unmoved, which allows for U and for the rest of the shift in the
states.

See "One q for all steps" in docs/method.md.
"""

from __future__ import annotations

import numpy as np

from agents.models.fitted_q.pooled_q import Log
from agents.models.scorer import Features, Outlook, gains_over_log
from agents.regression.sparse_q import SparseQ, balancing_map, loose_ridge
from confounded_envs.support import Array

TERM_BLOCKS = 6  # A score works through this many parts of the terms in turn, to hold few copies of them all.
LOW_VARIANCE_TRACE = 0.8  # How far such a score trusts the logged future, at each step where the policy agrees.
VARIANCE_GROWTH = 10.0  # The most that the products of ratios may grow in variance over an episode.


class PooledScores:
    """Each episode's score under any policy, from one q.

    An interval wants little bias, and so the products of the ratios. To tell close policies apart, ``low_variance``
    scores do better: they use each ratio alone, and trust the logged future only where the policy agrees with the log.
    They also use the first stage in place of W where they may: a power of W that Z predicts poorly would drown any gain
    in noise.
    """

    def __init__(self, log: Log, q: SparseQ, low_variance: bool = False) -> None:
        self.low_variance = low_variance
        self.log = log
        self.steps = log.steps
        self.q = q
        self.terms = (log.onward if low_variance else log.with_w).split(q.terms)
        signals = log.expected.view.split(q.terms).at(log.steps.rows.action)
        self.instruments = signals * log.fit_weights
        self.gram = self.instruments @ signals.T
        self.values = q.shift + q.scale * self.terms.values(q.coefficients)
        self.taken = np.arange(len(self.values)), log.steps.rows.action

    def __call__(self, chances: Array, otherwise: Array | None = None) -> Array:
        """The policy is (rows, actions) probabilities on the logged rows, and on ``other_advice``.

        After a cut, q of the logged action stands for its reward and for all that followed.
        """
        steps = self.steps
        earned = steps.delay * np.where(steps.cut, self.values[self.taken], steps.reward)
        gains = gains_over_log(steps, self._outlook(chances, otherwise))
        return steps.by_episode(earned) + gains + self.log.credit_correction(chances)

    def _carry(self, chances: Array, ratios: Array) -> Array:
        if self.low_variance:
            return LOW_VARIANCE_TRACE * chances[self.taken]
        mean_length = len(ratios) / np.count_nonzero(self.steps.t == 0)
        growth = VARIANCE_GROWTH ** (1 / max(mean_length - 1, 1))
        return ratios * min(np.sqrt(growth / max(np.mean(ratios**2), 1e-9)), 1)

    def _outlook(self, chances: Array, otherwise: Array | None) -> Outlook:
        steps = self.steps
        weight = steps.sample.weight
        delay = steps.delay
        ratios = self.log.ratios(chances, otherwise)
        carry = self._carry(chances, ratios)
        first = delay * (ratios * steps.staying - 1) * ~steps.cut
        cross = np.empty_like(self.gram)
        unmet = np.empty(len(self.gram))
        for part in np.array_split(np.arange(len(self.gram)), TERM_BLOCKS):
            terms = self.terms.where(part)
            under_policy = terms.under(chances)
            as_logged = terms.at(steps.rows.action) * ~steps.cut
            moves = steps.summed_ahead(as_logged - steps.following(under_policy) * ~steps.cut, carry)
            cross[part] = moves @ self.instruments.T
            unmet[part] = (under_policy - as_logged) @ (delay * weight) - moves @ (first * weight)
        ridge = loose_ridge(self.q, len(chances), for_interval=not self.low_variance)
        inverse = balancing_map(cross, self.gram, ridge)
        features = Features(self.instruments.T, np.zeros_like(steps.t), inverse[None], 1 / weight)
        chosen = (self.values * chances).sum(axis=1)
        return Outlook(self.values[self.taken], chosen, steps.following(chosen), features, unmet[None], first, carry)
