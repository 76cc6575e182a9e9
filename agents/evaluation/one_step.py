"""The scores of one step. One model for each fold serves them, and every learner that can read it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from agents.core.errors import NotApplicable
from agents.core.folds import clusters
from agents.core.imputation import has_gaps
from agents.core.memo import memoised
from agents.evaluation.arms import arm_scores, gains_over, has_few_untailored, is_constant, untailored
from agents.evaluation.doubts import UNLIKE, flattered, unshared
from agents.evaluation.gaps import complete_rows_doubts, with_imputation
from agents.evaluation.intervals import Scored
from agents.evaluation.options import Options, Refit
from agents.evaluation.valuation import CrossFit, Entries, Valuation
from agents.evaluation.valuing import Valuer
from agents.identification.scores import Choices, Scores, repeats_for
from agents.identification.way import Way
from agents.models.estimator import inputs_read
from agents.paper.estimators.outcome_bridge import with_outcome_bridge
from confounded_envs import Dataset
from confounded_envs.support import progress

FOLDS = 5


def value_one_step(entries: Entries, raw: Dataset, way: Way, options: Options) -> Valuation:
    """``raw`` is the way's part of the log, not yet prepared."""
    if raw.probability is not None:
        raise NotApplicable("bounds on a value take a sample, and this Dataset holds exact frequencies")
    rng = np.random.default_rng(options.seed)
    data = way.prepared(raw)
    valuer, policies, choices = _cross_fit(entries, data, way, options, rng)

    entry = entries["policy"]
    refitted = isinstance(entry, Refit)
    own = valuer.scored(choices["policy"])
    saved_gain = None
    if isinstance(entry, Refit) and entry.saved is not None:
        saved = Choices.of(entry.saved, data)
        own, stand_in = _for_saved(saved, choices["policy"], own, valuer, way)
        if stand_in is None:
            saved_gain = valuer.gain(saved)
        else:
            refitted = False
            choices["policy"] = [stand_in] * len(valuer.scores.folds)
            policies["refits"] = policies["policy"]
            policies["policy"] = [entry.saved] * len(valuer.scores.folds)

    gains = own.less(valuer.following)
    doubts = []
    if has_gaps(raw):
        if options.bridge is None and gains.lower.any():
            valuer = with_imputation(valuer, choices["policy"], gains, way, raw, rng)
        doubts += complete_rows_doubts(valuer, choices["policy"], gains, way, raw)
    if saved_gain:
        doubts += flattered(saved_gain, valuer.draws.gain(gains))
    return Valuation(
        data=data,
        way=way,
        method=way.method,
        refitted=refitted,
        policy=own,
        behavior=valuer.following,
        common=valuer.scored(choices["common"]) if "common" in choices else None,
        draws=valuer.draws,
        chosen=valuer.chosen(choices["policy"]),
        scrutiny=way.scrutiny,
        checks=way.scrutiny.checks(raw),
        strength=way.scrutiny.strengths(data),
        doubts=doubts,
        cross_fit=CrossFit(valuer, policies, choices),
    )


def _for_saved(
    saved: Choices, refits: list[Choices], by_refits: Scored, valuer: Valuer, way: Way
) -> tuple[Scored, Choices | None]:
    """The scores that stand for the saved policy's and, unless they are the refits', whose they are.

    Refits that agree with each other may still differ from it, and its own rows flatter whatever it tailors.
    """
    data = valuer.data
    draws = valuer.draws
    on_own_rows = valuer.scored(saved)
    if not on_own_rows.less(valuer.following).lower.any():
        return on_own_rows, saved

    def near_saved(scored: Scored) -> Scored:
        apart = draws.variance(on_own_rows.lower - scored.lower)
        return replace(scored, extra_variance=max(scored.extra_variance, apart))

    def as_chosen(scored: Scored) -> Scored:
        arms = gains_over(valuer.following, arm_scores(valuer), draws)
        return replace(scored, tests=max((each.tests for each in arms.values()), default=1.0))

    def least_gain(scored: Scored) -> float:
        return draws.gain(scored.less(valuer.following)).low

    if is_constant(saved, data):
        return as_chosen(on_own_rows), saved
    is_unlike = unshared(valuer.chosen(refits), saved.logged, data) > UNLIKE
    if is_unlike and draws.mean(on_own_rows.lower) <= draws.mean(by_refits.lower):
        return on_own_rows, saved  # Its own score, if anything too high, is the safer one.
    by_refits = near_saved(by_refits)
    if has_few_untailored(data):
        # Refits may lose the arm's own effect, which the policy keeps unless it tailors worse than chance would.
        at_random = untailored(saved, data, way)
        by_shares = as_chosen(near_saved(valuer.scored(at_random)))
        if least_gain(by_shares) > max(least_gain(by_refits), 0):
            return by_shares, at_random
    return by_refits, None


def _cross_fit(entries: Entries, data: Dataset, way: Way, options: Options, rng: np.random.Generator) -> CrossFit:
    refits = {name: each for name, each in entries.items() if isinstance(each, Refit)}
    given = {name: each for name, each in entries.items() if not isinstance(each, Refit)}
    for policy in given.values():
        inputs_read(policy, data)  # It refuses one that answers at random.
    share_models = all(each.shares == way.method for each in refits.values())
    is_cheap = options.folds is None and options.bridge is None and share_models
    count = options.folds or int(np.clip(clusters(data).max() + 1, 2, FOLDS))
    scores = Scores.cross_fit(way.fit, data, count, repeats_for(data) if is_cheap else 1, rng)
    if options.bridge is not None:
        scores = with_outcome_bridge(scores, options.bridge, rng)

    policies = {name: [policy] * len(scores.folds) for name, policy in given.items()}
    choices = {name: [Choices.of(policy, data)] * len(scores.folds) for name, policy in given.items()}
    if not refits:
        scores = way.scores_for(choices["policy"][0], scores)
    learned = [(fold.held_out, memoised(fold.model, "gains", "mean_gains")) for fold in scores.folds]
    for name, refit in refits.items():
        progress(f"scoring: {name}")
        policies[name] = [refit(data.select(~held_out), way.method, model) for held_out, model in learned]
        choices[name] = [Choices.of(policy, data) for policy in policies[name]]
    return CrossFit(Valuer.of(scores, options.level, options.costs), policies, choices)
