"""Latent counts, for a state that takes few values.

A score has the form of those in ``afterstates.py``. See "Latent counts" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from agents.identification.proxies.scrutiny import CountScrutiny
from agents.models.base import (
    MARKOV,
    PAST,
    EpisodeScores,
    Folds,
    Judge,
    Judged,
    Method,
    logged_chances,
    net_of_overrides,
)
from agents.models.counts.emissions import has_many_levels, merges_levels
from agents.models.counts.latent import LatentModel, row_weights
from agents.models.counts.plan import CANDIDATES, counts_of
from agents.models.counts.planning import Planner
from agents.models.evidence import Evidence
from agents.regression.cells import cell_grams, cell_sums
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot

CELL_RIDGE = 0.5  # Rows' worth. It keeps the weights finite in a cell whose few rows have like beliefs.
MERGED = (
    "The proxies show more levels of the hidden state than the count model keeps apart, and the interval does not "
    "count the bias that results."
)


class LatentCounts(Method):
    """Beside numbers that matter, it counts the categories alone. It can then propose a plan, but not score one."""

    name = "latent"
    candidates = CANDIDATES
    scrutiny = CountScrutiny()
    assumptions = (MARKOV,)
    counts_thin_logs = True
    folds = 5  # Counts are cheap, and a plan from half of them is clearly worse than one from all.

    def obstacle(self, evidence: Evidence) -> str | None:
        data = evidence.data
        has_roles = data.z.size and data.w.size and data.advised.all()
        if evidence.sequential and data.probability is None and has_roles and evidence.finite_encoding:
            return None
        return "it takes a sample of several steps, with Z, W and few observations"

    def judges(self, evidence: Evidence) -> bool:
        return evidence.is_finite

    def suits_report(self, evidence: Evidence, reads: set[str]) -> bool:
        """Bridges serve better, if they can, where many levels of U spread the counts thin or episodes were cut."""
        data = evidence.data
        is_thin = has_many_levels(data.z, data.w) or (data.truncated & (data.lengths < data.horizon)).any()
        return evidence.is_finite and bool(reads & PAST or not is_thin)

    def judge(self, training: Evidence, held_out: Evidence) -> Judge:
        seen = held_out.finite
        gains = latent_gains(counts_of(seen), seen.data, held_out.request.discount, low_variance=True)
        return net_of_overrides(lambda policy: Judged(gains(policy.chances(held_out.cases))), held_out)

    def values(self, folds: Folds) -> EpisodeScores:
        """The model and the policies are learned without the episodes that they score. The weights balance them all.

        The scores do not correct for errors in the beliefs, so the jackknife over the folds' models adds those.
        """
        data = folds.evidence.data
        estimates = []
        scores = {name: np.add.reduceat(data.reward, data.starts) for name in folds.names}
        for k in folds:
            gains = latent_gains(counts_of(folds.parts(k)[0].finite), folds.evidence.finite.data)
            logged = gains(one_hot(data.action, data.n_actions))
            found = {name: gains(logged_chances(policy, data)) - logged for name, policy in folds.policies(k).items()}
            for name, own in found.items():
                scores[name][folds.fold == k] += own[folds.fold == k]
            estimates.append(np.average(found["policy"], weights=data.weight))
            folds.release(k)
        return EpisodeScores(scores, refit_variance=float((folds.count - 1) * np.var(estimates)))

    def doubts(self, evidence: Evidence) -> dict[str, str]:
        doubts = {"merged levels": MERGED} if merges_levels(evidence.data.z, evidence.data.w) else {}
        if not evidence.is_finite:
            doubts["uncounted state"] = "Some numbers in the state matter, and the counts leave them out."
        return doubts


def latent_gains(
    model: LatentModel, data: Dataset, discount: float = 1.0, low_variance: bool = False
) -> Callable[[Array], Array]:
    """A function from a policy's (rows, actions) chances to each episode's gain over the advice.

    The policy is summarised by its mean chances given the state and U, at the logged histories. An overridden row
    starts with a weight of -1, so its own outcome is taken back in full. With ``low_variance`` every weight starts at
    0, and where cells have few rows the gain leans towards the model's.
    """
    state = model.states_of(data.observation)
    planner = Planner(model, discount)
    states, actions, levels = model.counts.shape
    belief = model.beliefs_before_outcome(data)
    cell = state * actions + data.action
    taken = one_hot(data.action, actions)
    each = np.arange(len(state))
    cut = ~data.shows_next & (data.t + 1 < data.horizon)
    goes_on = np.roll(data.t, -1) > 0
    weight = row_weights(data)
    gram = cell_grams(cell, belief * (~cut * weight**0.5)[:, None], states * actions) + CELL_RIDGE * np.eye(levels)
    steps = [data.rows_at(t) for t in range(data.horizon)]

    def mass(chances: Array, rows: Array) -> Array:
        """``[state, action, u]``."""
        parts = (chances[rows, :, None] * belief[rows, None]).reshape(len(rows), actions * levels)
        return cell_sums(state[rows], parts, states, weight[rows]).reshape(states, actions, levels)

    def over_log(chances: Array) -> Array:
        if np.array_equal(chances, taken):
            return np.zeros(len(data))
        usual = mass(chances, each) + 1e-3 * model.advice
        usual /= usual.sum(axis=1, keepdims=True)
        q = np.empty((len(state), actions))
        value = None
        for rows in reversed(steps):
            table = planner.backup(value).mean
            q[rows] = np.einsum("nu,nau->na", belief[rows], table[state[rows]])
            value = (usual * table).sum(axis=1)
        shift, total = np.zeros((2, states, actions, levels))
        for t, rows in enumerate(steps):
            shift = planner.flow(shift)[:, None] * usual + discount**t * mass(chances - taken, rows)
            total += shift
        start = discount**data.t * (chances - taken)[each, data.action] * ~cut * (not low_variance)
        total -= cell_sums(cell, start[:, None] * belief, states * actions, weight).reshape(total.shape)
        g = start + (np.linalg.solve(gram, total.reshape(-1, levels, 1))[cell, :, 0] * belief).sum(axis=1)
        chosen = (chances * q).sum(axis=1)
        logged = q[each, data.action]
        residuals = (data.reward + discount * np.roll(chosen, -1) * goes_on - logged) * ~cut
        return np.add.reduceat(discount**data.t * (chosen - logged) + g * residuals, data.starts)

    following = over_log(one_hot(data.recommendation, actions))
    return lambda chances: over_log(chances) - following
