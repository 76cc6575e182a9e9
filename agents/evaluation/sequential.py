"""Each episode's score under some policies, where the method follows whole episodes.

See "Several steps" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.bridges.auto import UndersmoothedBridge
from agents.bridges.per_action import resolve_parts
from agents.core.folds import assign_folds, clusters, next_seed
from agents.core.imputation import as_recorded
from agents.core.rare_actions import check_support, supported
from agents.evaluation.methods import FORBIDDEN_INPUTS, RECURSIONS, check_method, choose_method, inputs_read
from agents.evaluation.model_scores import latent_gains
from agents.evaluation.operators import OperatorScorer
from agents.evaluation.options import Options, Refit
from agents.evaluation.recursion import recursion_scores
from agents.models.latent.model import LatentModel
from agents.models.pooled_q import StepDesign, StepScorer
from agents.models.sparse_q import SparseQ
from agents.models.steps import bounded, most_rows
from agents.ways.catalogue import WAYS, Way, choose_way
from agents.ways.proxies.requirements import all_discrete
from confounded_envs import Dataset
from confounded_envs.rollouts.policy import action_probabilities, follow
from confounded_envs.support import Array, one_hot, progress

LATENT_FOLDS = 5  # Counts are cheap, and a plan from half of them is clearly worse than one from all.


@dataclass(frozen=True)
class EpisodeScores:
    """``chosen`` is one of the policy's fits on the logged rows, and ``cluster`` numbers the independent draws."""

    method: str
    scores: dict[str, Array]
    chosen: Array
    cluster: Array
    doubt: str | None = None
    refit_variance: float = 0.0


def logged_chances(policy: Any, data: Dataset, advice: Array | None = None) -> Array:
    """(rows, actions): what the policy does after each logged history, perhaps with other advice at its last step."""
    data, chances = as_recorded(data), np.empty((len(data.action), data.n_actions))
    for t in range(data.lengths.max()):
        rows, history = data.rows_at(t), data.history(t)
        if advice is not None:
            history.recommendations[:, -1] = advice[rows]
        chances[rows] = action_probabilities(policy, history, data.n_actions)
    return chances


def sequential_scores(
    entries: dict[str, Any], data: Dataset, method: str, may_change: bool, options: Options
) -> EpisodeScores:
    """With ``may_change``, another method is taken if the policies read more than this one allows."""
    check_method(method, data, set())
    rng, refits = np.random.default_rng(options.seed), [each for each in entries.values() if isinstance(each, Refit)]
    unlogged = (data.action != data.recommendation).any() or (method in WAYS and data.truncated.any())
    if data.advised.any() and (unlogged or method == "operators"):
        entries = {**entries, "behavior": follow}
    if options.bridge is not None and method not in RECURSIONS:
        if not may_change:
            raise ValueError(f"over several steps the method {method!r} takes no bridge of your own: use 'plug_in'")
        method = "plug_in" if data.z.size and data.w.size else "q_bridge" if data.w.size else "v_bridge"
    count = 1
    if data.probability is None and (refits or method in WAYS):
        count = options.folds or (LATENT_FOLDS if method == "latent" else 2)
    fold = assign_folds(data, count, rng) if count > 1 else np.zeros(len(data), dtype=int)

    rivals: dict[str, list[Any]] = {}
    for name, entry in entries.items():
        rivals[name] = [entry] * count
        if isinstance(entry, Refit) and entry.shares != method:
            progress(f"refitting: {name}")
            rivals[name] = [entry(data.select(fold != k) if count > 1 else data) for k in range(count)]
    fitted = {id(each): each for copies in rivals.values() for each in copies if not isinstance(each, Refit)}
    reads = set().union(*(inputs_read(each, data) for each in fitted.values()))
    if may_change and reads & FORBIDDEN_INPUTS.get(method, set()):
        method = choose_method(data, reads)
    check_method(method, data, reads)

    if method in WAYS:
        scores = _pooled(rivals, data, fold, choose_way(data, method=method), rng)
        return EpisodeScores(method, scores, logged_chances(rivals["policy"][0], data), clusters(data))
    for copies in rivals.values():
        copies[:] = [each(data.select(fold != k)) if isinstance(each, Refit) else each for k, each in enumerate(copies)]
    chosen = logged_chances(rivals["policy"][0], data)
    if method == "latent":
        if not refits:
            fold = assign_folds(data, options.folds or LATENT_FOLDS, rng)
            rivals = {name: copies[:1] * (fold.max() + 1) for name, copies in rivals.items()}
        return _by_counts(rivals, data, fold, chosen, rng)
    if method == "operators":
        return _by_operators(rivals, data, fold if refits else 0 * fold, chosen, rng)
    scores = _by_recursion(rivals, data, fold if refits else 0 * fold, method, options.bridge, rng)
    return EpisodeScores(method, scores, chosen, clusters(data))


def _pooled(
    rivals: dict[str, list[Any]], data: Dataset, fold: Array, way: Way, rng: np.random.Generator
) -> dict[str, Array]:
    """The design and each policy's q are fitted without the episodes that they score. Refits replace their entries.

    The weights are balanced on every episode, or on large blocks of them: on fewer, each would sway its own weight.
    """
    assert way.pool is not None
    scores = {name: np.empty(len(data)) for name in rivals}
    blocks = np.array_split(rng.permutation(len(data)), -(-len(data.action) // most_rows(data)))
    for k in range(fold.max() + 1):
        progress(f"cross-fitting: {k + 1} of {fold.max() + 1}")
        training = bounded(data.select(fold != k), rng)
        design = way.pool(training, rng)
        log, fits = design.log(training), {}
        for name, copies in rivals.items():
            if isinstance(copies[k], Refit):
                copies[k] = copies[k](training, way.method, design)
            fits[name] = log.fit_q(logged_chances(copies[k], training))
        policies = {name: copies[k] for name, copies in rivals.items()}
        for block in blocks:
            for name, own in _block_scores(policies, fits, design, data.select(block)).items():
                scores[name][block[fold[block] == k]] = own[fold[block] == k]
    return scores


def _block_scores(
    policies: dict[str, Any], fits: dict[str, SparseQ], design: StepDesign, data: Dataset
) -> dict[str, Array]:
    log, allowed, scores = design.log(data), supported(data.action, data.n_actions), {}
    advice = log.other_advice().advice
    for name, policy in policies.items():
        chances = logged_chances(policy, data)
        check_support(data, chances * (1 - one_hot(data.action, data.n_actions)), allowed, len(data))
        scores[name] = StepScorer(log, fits[name].allowing(log.trend))(chances, logged_chances(policy, data, advice))
    return scores


def _by_counts(
    rivals: dict[str, list[Any]], data: Dataset, fold: Array, chosen: Array, rng: np.random.Generator
) -> EpisodeScores:
    """The model and the policies are learned without the episodes that they score. The weights balance them all.

    The scores do not correct for errors in the beliefs, so the jackknife over the folds' models adds those.
    """
    scores, estimates = {name: np.add.reduceat(data.reward, data.starts) for name in rivals}, []
    for k in range(fold.max() + 1):
        gains = latent_gains(LatentModel.fit(data.select(fold != k), rng), data)
        logged = gains(one_hot(data.action, data.n_actions))
        found = {name: gains(logged_chances(copies[k], data)) - logged for name, copies in rivals.items()}
        for name, own in found.items():
            scores[name][fold == k] += own[fold == k]
        estimates.append(found["policy"].mean())
    return EpisodeScores("latent", scores, chosen, clusters(data), refit_variance=float(fold.max() * np.var(estimates)))


def _by_operators(
    rivals: dict[str, list[Any]], data: Dataset, fold: Array, chosen: Array, rng: np.random.Generator
) -> EpisodeScores:
    scores, cluster, doubt = {name: np.empty(len(data)) for name in rivals}, np.full(len(data), -1), None
    for k in range(fold.max() + 1):
        scorer = OperatorScorer(data.select(fold == k), rng)
        cluster[fold == k], doubt = cluster.max() + 1 + scorer.group, doubt or scorer.doubt
        for name, copies in rivals.items():
            scores[name][fold == k] = scorer(copies[k])
    return EpisodeScores("operators", scores, chosen, cluster, doubt)


def _by_recursion(
    rivals: dict[str, list[Any]], data: Dataset, fold: Array, method: str, bridge: Any, rng: np.random.Generator
) -> dict[str, Array]:
    """``rivals[name][k]`` has not seen fold k."""
    tabular = data.probability is not None or (method.endswith("_bridge") and all_discrete(data))
    if bridge is None and not tabular:
        bridge = UndersmoothedBridge(seed=None)
    bridge = resolve_parts(bridge, None, data, tabular)[0]
    scores = {name: np.empty(len(data)) for name in rivals}
    for k in range(fold.max() + 1):
        part, seed = data.select(fold == k), next_seed(rng)
        for name, copies in rivals.items():
            scores[name][fold == k] = recursion_scores(copies[k], part, method, bridge, np.random.default_rng(seed))
    return scores
