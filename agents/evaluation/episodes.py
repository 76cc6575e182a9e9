"""The scores of an estimator that follows whole episodes. See "Intervals and the verdict" in docs/method.md."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from agents.evaluation.doubts import ending_doubts
from agents.evaluation.gaps import share_of_one_draw
from agents.evaluation.intervals import Draws, excess
from agents.evaluation.options import Options, Refit
from agents.evaluation.saved import unlike_refits
from agents.evaluation.sequential import sequential_scores
from agents.evaluation.uncertainty import Scored, Uncertainty
from agents.evaluation.valuation import Entries, Valuation
from agents.identification.catalogue import way_behind
from agents.models.estimator import logged_chances
from confounded_envs import Dataset
from confounded_envs.support import Array


def value_episodes(entries: Entries, data: Dataset, options: Options) -> Valuation:
    if options.costs:
        data = data.replace(reward=data.reward - options.costs.action[data.action])
    entry = entries["policy"]
    saved = None
    if isinstance(entry, Refit) and entry.saved is not None:
        saved = logged_chances(entry.saved, data)
        if _follows_advice(saved, data):  # It learned nothing that could flatter it.
            entries = entries | {"policy": entry.saved}
    valued = sequential_scores(entries, data, options)
    found = valued.found
    method = valued.method

    own = found.scores["policy"]
    if options.costs and options.costs.override:
        own = own - options.costs.of_overrides(data, valued.chosen)
    behavior = Scored(found.scores.get("behavior", np.add.reduceat(data.reward, data.starts)))
    policy = Scored(own, extra_variance=found.refit_variance if excess(own, behavior.lower).any() else 0.0)
    draws = Draws.of(data, options.level)
    if found.cluster is not None:
        draws = replace(draws, cluster=found.cluster)
    uncertainty = Uncertainty(draws, imputed_share=share_of_one_draw(data))

    doubts = [*found.doubts, *method.doubts(valued.evidence)]
    if saved is not None:
        doubts += unlike_refits(valued.chosen, saved, data, uncertainty.gain(policy.less(behavior)))
    has_steps = data.lengths.max() > 1
    if has_steps:
        doubts += ending_doubts(data, method.bridges_cuts)
    way = way_behind(method.name, data)
    scrutiny = way.scrutiny_under(method.scrutiny)
    checked = valued.evidence.checked
    return Valuation(
        data=data,
        way=way,
        method=method.name,
        refitted=isinstance(entries["policy"], Refit),
        policy=policy,
        behavior=behavior,
        common=Scored(found.scores["common"]) if "common" in found.scores else None,
        uncertainty=uncertainty,
        chosen=valued.chosen,
        scrutiny=scrutiny,
        checks=scrutiny.checks(checked),
        strength=scrutiny.strengths(checked),
        doubts=doubts,
        assumptions=method.assumptions if has_steps else (),
        scores_episodes=found.cluster is None,
        counts_thin_logs=method.counts_thin_logs,
    )


def _follows_advice(chances: Array, data: Dataset) -> bool:
    return bool(data.advised.all() and (chances[np.arange(len(chances)), data.recommendation] == 1).all())
