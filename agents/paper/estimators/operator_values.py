"""The value of any policy on discrete data, through the operators that all steps share.

A belief over W is carried down the tree of histories, and weighs each reward. Where the tree grows too wide, a sample
of its branches is followed. The error comes from the jackknife: the operators are estimated again without each of some
groups of episodes, and all those models go down the same branches. See "Operators and histories" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from agents.core.folds import clusters, next_seed
from agents.core.rare_actions import check_support
from agents.encoding.encoding import Encoding
from agents.identification.doubt import Doubt
from agents.identification.proxies.requirements import check_discrete, suits_operators
from agents.identification.proxies.scrutiny import LatentScrutiny
from agents.models.estimator import MARKOV, EpisodeScores, Estimator, Folds
from agents.models.evidence import Evidence, once
from agents.models.tally import Charge
from agents.paper.estimators.operator_model import ModelBuilder, layouts
from confounded_envs import Dataset, History
from confounded_envs.rollouts.policy import PolicyLike, action_probabilities, follow
from confounded_envs.support import Array

GROUPS = 20  # Of the jackknife. With 19 degrees of freedom, an interval is 7% wider than a normal one.
MAX_PATHS = 20_000
MAX_ENTRIES = 8_000_000


def has_operators(log: Evidence) -> bool:
    return log.is_finite and suits_operators(log.finite.data)


@once
def operators_of(log: Evidence) -> OperatorScorer:
    return OperatorScorer(log.data, log.encoding, log.rng)


def tally_by_operators(log: Evidence, policy: PolicyLike, chances: Array, charge: Charge) -> Array:
    return operators_of(log).as_independent(policy, charge)


class OperatorEstimator(Estimator):
    name = "operators"
    tally = staticmethod(tally_by_operators)
    cross_fits = False
    scrutiny = LatentScrutiny()
    assumptions = (MARKOV,)

    def obstacle(self, log: Evidence) -> str | None:
        """Asked for by name, it tries any discrete log."""
        return None if log.data.advised.all() else "it needs the recommendation on every row"

    def values(self, folds: Folds) -> EpisodeScores:
        """The expert is valued in the same way as the others, so that their errors cancel."""
        cluster = np.full(len(folds.fold), -1)
        doubts: list[Doubt] = []

        def score_fold(k: int) -> dict[str, Array]:
            scorer = OperatorScorer(folds.parts(k)[1].data, folds.evidence.encoding, folds.rng)
            cluster[folds.fold == k] = cluster.max() + 1 + scorer.group
            if (doubt := scorer.doubt) and not doubts:
                doubts.append(Doubt("weak proxies", f"{doubt[0].upper()}{doubt[1:]}."))
            return {name: scorer(policy) for name, policy in (folds.policies(k) | {"behavior": follow}).items()}

        return EpisodeScores(folds.gathered(score_fold), cluster, doubts)


class OperatorScorer:
    """``group`` numbers each episode's group, and ``doubt`` says if the proxies' ranks are too low."""

    def __init__(self, data: Dataset, encoding: Encoding, rng: np.random.Generator) -> None:
        # A policy may read an idle column. One that cannot be counted too is drawn afresh from the log.
        encoding = Encoding.fit(data, screens=False) if suits_operators(data) else encoding
        self.encoding = replace(encoding, as_codes=True)
        self.examples = data.observation
        data = self.encoding.log(data)
        with_w = bool(data.w.size)
        check_discrete(data, with_w, "the method 'operators'")
        self.data = data
        self.seed = next_seed(rng)
        builder = ModelBuilder(data, np.column_stack([data.observation, data.z, data.recommendation]), with_w)
        layout, rewards, moves = builder.fit(layouts(with_w))
        horizon = data.horizon if layout.pooled else int(data.lengths.max())
        self.signals = builder.signals
        self.doubt = builder.doubt
        self.allowed = builder.allowed(layout, horizon)
        self.models = [builder.build(layout, rewards, moves, horizon)]
        self.group = np.zeros(len(data), dtype=np.int64)
        if data.probability is None:
            self.group, refits = builder.jackknife(layout, horizon, GROUPS, rng)
            self.models += refits

    def __call__(self, policy: PolicyLike, charge: Charge | None = None) -> Array:
        """For each episode, its group's pseudo-value, centred on the estimate. A charge takes the rewards' place."""
        whole, *others = self._values(policy, charge)
        if not others:
            return np.full(len(self.data), whole)
        deviations = ((len(others) - 1) * (np.mean(others) - np.array(others)))[self.group]
        return whole + deviations - np.average(deviations, weights=self.data.weight)

    def as_independent(self, policy: PolicyLike, charge: Charge | None = None) -> Array:
        """The same, spread so as to give the jackknife's error to one who takes the log's own draws as independent."""
        scores = self(policy, charge)
        mean = np.average(scores, weights=self.data.weight)
        draws_per_group = (clusters(self.data).max() + 1) / (self.group.max() + 1)
        return np.asarray(mean + (scores - mean) * np.sqrt(draws_per_group))

    def _values(self, policy: PolicyLike, charge: Charge | None) -> Array:
        """Under each model. Beliefs are (models, paths, levels)."""
        first = self.models[0]
        rng = np.random.default_rng(self.seed)
        signals, levels = first.start.shape
        most = int(np.clip(MAX_ENTRIES // max(levels**2, signals * self.data.n_actions), 500, MAX_PATHS))
        paths = np.arange(signals)[:, None]
        actions = np.empty((signals, 0), dtype=np.int64)
        beliefs = np.array([model.start for model in self.models])
        values = np.zeros(len(self.models))
        unsupported = np.zeros(self.data.n_actions)
        for t, allowed in enumerate(self.allowed):
            chances = action_probabilities(policy, self._history(paths, actions), self.data.n_actions)
            context = first.context[paths[:, -1]]
            unsupported += np.abs(beliefs[0].sum(axis=1)) @ (chances * ~allowed[context])
            if charge is None:
                for k, model in enumerate(self.models):
                    values[k] += np.einsum("pl,pal,pa->", beliefs[k], model.reward(t)[context], chances)
            else:
                kept = chances[np.arange(len(paths)), self.signals[paths[:, -1], -1].astype(np.int64)]
                values += charge.discount**t * beliefs.sum(axis=2) @ (charge.override * (1 - kept) + charge.decision)
            if t + 1 == len(self.allowed):
                break
            parent, action = np.nonzero(chances)
            held = beliefs[:, parent] * chances[parent, action, None]
            sizes = np.zeros((len(parent), signals))
            reach = np.abs(first.operator(t)).sum(axis=-1)
            for level in range(levels):
                sizes += np.abs(held[0, :, level, None]) * reach[context[parent], action, :, level]
            kept = np.minimum(1, most * sizes / sizes.sum()) if np.count_nonzero(sizes) > most else (sizes > 0) * 1.0
            branch, signal = np.nonzero(rng.random(kept.shape) < kept)
            if not len(branch):
                break
            where = context[parent[branch]], action[branch], signal
            operators = (model.operator(t)[where] for model in self.models)
            moved = [np.einsum("pl,plm->pm", held[k, branch], operator) for k, operator in enumerate(operators)]
            beliefs = np.array(moved) / kept[branch, signal, None]
            paths = np.column_stack([paths[parent[branch]], signal])
            actions = np.column_stack([actions[parent[branch]], action[branch]])
        check_support(self.data, unsupported[None], unsupported == 0, 1)
        return values

    def _history(self, paths: Array, actions: Array) -> History:
        seen = self.signals[paths]
        columns = self.data.observation.shape[1]
        codes = seen[..., :columns].reshape(paths.size, columns)
        others = self.examples[np.random.default_rng(self.seed).integers(len(self.examples), size=paths.size)]
        observations = self.encoding.written(codes, others)
        return History(
            observations.reshape(*paths.shape, -1), seen[..., columns:-1], seen[..., -1].astype(np.int64), actions
        )
