"""Where a policy's gain comes from: the leaves of its rule, and the columns that it reads.

Both are scored by refits on rows that they have not seen. See "Intervals and the verdict" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from agents.agent.base import Agent
from agents.core.cases import Cases
from agents.core.imputation import as_recorded
from agents.core.tree import Tree
from agents.default.decision import Decision
from agents.evaluation.intervals import Interval
from agents.evaluation.overrides import MIN_GROUP
from agents.evaluation.valuing import Valuer
from agents.identification.scores import ByAdvice, Choices
from agents.reports.findings import Leaf, Reliance
from confounded_envs import Dataset, History
from confounded_envs.rollouts.policy import PolicyLike, action_probabilities
from confounded_envs.support import Array, one_hot

SCORED_COLUMNS = 5  # Each costs one more pass of the policy over the table.
SCREENED_CELLS = 400_000  # Read in all, in finding the columns that change the most actions.
LEAST_SCREENED = 100


def decision_of(policy: PolicyLike) -> Decision | None:
    """If it is a rule."""
    decision = getattr(policy, "decision_", policy)
    return decision if isinstance(decision, Decision) and decision.tree else None


def leaves_of(agent: Agent, data: Dataset) -> list[Leaf]:
    """With their cases, and no gains yet."""
    if (decision := decision_of(agent)) is None or decision.tree is None:
        return []
    leaf = decision.tree.leaf(decision.tree_inputs(Cases(data), data.n_actions))
    paths = decision.tree.paths(data.schema.labels)
    cases = np.bincount(leaf[data.advised] if data.advised.any() else leaf, minlength=len(paths)).tolist()
    return [Leaf(*path, count) for path, count in zip(paths, cases, strict=True)]


def leaf_gains(decision: Decision, refits: Sequence[PolicyLike], valuer: Valuer) -> list[Interval | None]:
    """The mean gain of each leaf's cases, with intervals that hold for all at once.

    The rows that drew a leaf's edges flatter it. So its order is scored in those leaves of each refit that lie mostly
    inside it. A leaf that too few rows of the refits share has no estimate.
    """
    assert decision.tree is not None
    data = valuer.data
    history = as_recorded(data).history(0)

    def numbered(policy: PolicyLike) -> ByAdvice:
        rule = decision_of(policy)
        assert rule is not None

        def leaf(advice: Array) -> Array:
            cases = Cases(replace(history, recommendations=advice[:, None]))
            return (rule.tree or Tree()).leaf(rule.tree_inputs(cases, data.n_actions))

        return ByAdvice(leaf, data.recommendation)

    def chances(obeying: Choices, leaves: ByAdvice, inside: Array, advice: Array) -> Array:
        is_inside = np.isin(leaves.at(advice), inside)
        return np.where(is_inside[:, None], obeying.at(advice), one_hot(advice, data.n_actions))

    own = numbered(decision).logged
    folds = [numbered(refit) for refit in refits]
    obeyed = [Choices.of(replace(decision, tree=decision.tree.only(x)), data) for x in decision.tree.leaves()]
    overrides = [x.logged[own == place, data.recommendation[own == place]] < 1 for place, x in enumerate(obeyed)]
    valuer = replace(valuer, draws=valuer.draws.for_all(sum(each.any() for each in overrides)))
    gains: list[Interval | None] = []
    for place, obeying in enumerate(obeyed):
        matched = [np.flatnonzero(np.bincount(x.logged, np.where(own == place, 1, -1)) > 0) for x in folds]
        pairs = list(zip(folds, matched, strict=True))
        share = valuer.held_out([np.isin(leaves.logged, inside) for leaves, inside in pairs])
        policies = [Choices(partial(chances, obeying, *pair), data.recommendation) for pair in pairs]
        if not overrides[place].any():
            gains.append(Interval(0.0, 0.0, 0.0, 0.0))
        else:
            gains.append(valuer.gain_among(policies, share) if share @ data.advised >= MIN_GROUP else None)
    return gains


def reliances(agent: Agent, refits: Sequence[PolicyLike], owner: Array, valuer: Valuer) -> list[Reliance]:
    """What the gain loses when one column is shuffled. Row i is held out of ``refits[owner[i]]``."""
    data = as_recorded(valuer.data)
    rng = np.random.default_rng(0)
    columns = dict(_columns(data))
    screened = rng.permutation(len(data))[: max(SCREENED_CELLS // max(len(columns), 1) ** 2, LEAST_SCREENED)]
    donors = rng.permutation(len(data))

    def chances(policy: PolicyLike, rows: Array, shuffled: slice, advice: Array) -> Array:
        features = np.hstack([data.observation[rows], data.z[rows]])
        features[:, shuffled] = np.hstack([data.observation[donors[rows]], data.z[donors[rows]]])[:, shuffled]
        state, z = np.hsplit(features, [data.observation.shape[1]])
        history: History = data.select(rows).history(0)
        history = replace(history, observations=state[:, None], zs=z[:, None], recommendations=advice[rows, None])
        return action_probabilities(policy, history, data.n_actions)

    def held_out(shuffled: slice, advice: Array) -> Array:
        found = np.empty((len(data), data.n_actions))
        for fold, refit in enumerate(refits):
            found[owner == fold] = chances(refit, np.flatnonzero(owner == fold), shuffled, advice)
        return found

    sampled = partial(chances, agent, screened, advice=data.recommendation)
    as_it_is = sampled(slice(0))
    changed = {name: float(np.abs(sampled(x) - as_it_is).sum(axis=1).mean() / 2) for name, x in columns.items()}
    names = sorted(filter(changed.__getitem__, changed), key=changed.__getitem__, reverse=True)[:SCORED_COLUMNS]
    if not names:
        return []
    whole, *parts = (
        valuer.scored(Choices(partial(held_out, shuffled), data.recommendation))
        for shuffled in (slice(0), *map(columns.__getitem__, names))
    )
    draws = valuer.draws.for_all(len(names))
    found = [Reliance(name, changed[name], draws.gain(whole.less(x))) for name, x in zip(names, parts, strict=True)]
    return sorted(found, key=lambda each: -each.loss.value)


def _columns(data: Dataset) -> Iterator[tuple[str, slice]]:
    """Each one's name, and its features' places among those of the state and Z."""
    start = 0
    for column in (*data.schema.state, *data.schema.z):
        yield column.name, slice(start, start := start + len(column.features))
