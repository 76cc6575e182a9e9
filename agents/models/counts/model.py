"""Latent counts, for a state that takes few values. See "Latent counts" in docs/method.md."""

from __future__ import annotations

from operator import attrgetter

import numpy as np

from agents.identification.doubt import Doubt
from agents.identification.proxies.scrutiny import CountScrutiny
from agents.models.aim import Aim
from agents.models.base import UNLESS_REFUTED, Candidate, Judge, Judged, Model, net_of_overrides
from agents.models.counts.delays import delayed_effect
from agents.models.counts.emissions import has_many_levels, merges_levels
from agents.models.counts.plan import CountPlan, counts_of
from agents.models.counts.scores import CountScores
from agents.models.estimator import MARKOV, EpisodeScores, Estimator, Folds, logged_chances
from agents.models.evidence import Evidence
from agents.models.tally import Charge
from confounded_envs.rollouts.policy import PolicyLike
from confounded_envs.support import Array, one_hot

MERGED = (
    "The proxies show more levels of the hidden state than the count model keeps apart, and the interval does not "
    "count the bias that results."
)


def can_count(log: Evidence) -> bool:
    """The whole state or, beside numbers that matter, its categories alone."""
    return log.sequential and log.is_sample and log.has_proxies and log.finite_encoding is not None


def are_counts_thin(log: Evidence) -> bool:
    """Whether many levels of U spread them thin, or episodes were cut."""
    data = log.data
    return has_many_levels(data.z, data.w) or bool((data.truncated & (data.lengths < data.horizon)).any())


def tally_by_counts(log: Evidence, policy: PolicyLike, chances: Array, charge: Charge) -> Array:
    scores = CountScores(counts_of(log.finite), log.finite.data, charge.discount, low_variance=True)
    return scores.totals(chances, charge.at_rows(log.data, chances))


class Counts(Model):
    name = "latent counts"
    tally = staticmethod(tally_by_counts)

    def objection(self, log: Evidence) -> str | None:
        return delayed_effect(log.finite)

    def candidates(self, log: Evidence, aim: Aim) -> list[Candidate]:
        return [Candidate(self.name, CountPlan.fit, UNLESS_REFUTED, attrgetter("finite"))]

    def judges(self, training: Evidence, held_out: Evidence, aim: Aim) -> list[Judge]:
        seen = held_out.finite
        gains = CountScores(counts_of(seen), seen.data, aim.discount, low_variance=True).gains
        return [
            net_of_overrides(lambda policy: Judged(gains(policy.chances(held_out.cases))), held_out, aim, self.tally)
        ]


class CountEstimator(Estimator):
    name = "latent"
    scrutiny = CountScrutiny()
    assumptions = (MARKOV,)
    counts_thin_logs = True
    folds = 5  # Counts are cheap, and a plan from half of them is clearly worse than one from all.

    def obstacle(self, log: Evidence) -> str | None:
        return None if can_count(log) else "it takes a sample of several steps, with Z, W and few observations"

    def values(self, folds: Folds) -> EpisodeScores:
        """The model and the policies are learned without the episodes that they score. The weights balance them all.

        The scores do not correct for errors in the beliefs, so the jackknife over the folds' models adds those.
        """
        data = folds.evidence.data
        returns = np.add.reduceat(data.reward, data.starts)
        estimates = []

        def score_fold(k: int) -> dict[str, Array]:
            gains = CountScores(counts_of(folds.parts(k)[0].finite), folds.evidence.finite.data).gains
            logged = gains(one_hot(data.action, data.n_actions))
            found = {name: gains(logged_chances(policy, data)) - logged for name, policy in folds.policies(k).items()}
            estimates.append(np.average(found["policy"], weights=data.weight))
            return {name: (returns + own)[folds.fold == k] for name, own in found.items()}

        scores = folds.gathered(score_fold)
        return EpisodeScores(scores, refit_variance=float((folds.count - 1) * np.var(estimates)))

    def overrides(self, folds: Folds) -> Array:
        """A fold alone has too few rows to count."""
        log = folds.evidence

        def of_fold(k: int) -> dict[str, Array]:
            policy = folds.policy("policy", k)
            return {
                "policy": tally_by_counts(log, policy, logged_chances(policy, log.data), Charge(1))[folds.fold == k]
            }

        return folds.gathered(of_fold)["policy"]

    def doubts(self, log: Evidence) -> list[Doubt]:
        doubts = [Doubt("merged levels", MERGED)] if merges_levels(log.data.z, log.data.w) else []
        if delay := delayed_effect(log.finite):
            doubts.append(Doubt("delayed effect", f"The counts are wrong about this log: {delay}."))
        if not log.is_finite:
            doubts.append(Doubt("uncounted state", "Some numbers in the state matter, and the counts leave them out."))
        return doubts
