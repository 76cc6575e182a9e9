"""The features of the shared bridge. They are learned without the reward.

The bridge ``q(W, S, a)`` is a sum of products of: lines and curves in the state; the expert's usual chances given the
state; a function of W; and a code of the action. Given (S, Z, A), the mean of such a product is the same product with
the function of W replaced by its *reading*. So one regression of the reward on those solves the bridge's equation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from agents.core.inputs import Rows
from agents.core.saving import saveable
from agents.identification.proxies.readings import Expert, Outlook, ProxyFeatures, Readings, action_codes
from agents.regression.atoms import Atoms, Factors, Kind, constant
from agents.regression.sample import Sample
from agents.regression.sparse import design, lines_of, products, tidy_terms
from confounded_envs.support import Array, one_hot

POWER_F = 100.0  # About the first-stage F above which an instrument's usual t-test keeps its level.


@dataclass(frozen=True)
class View:
    """The factors of some rows. The readings come last in ``shared``, and an action's factors follow them.

    ``leanings`` is (factors, actions, rows): how the expert regards each action. One coefficient on such a factor pools
    every state and action, so the expert acts as a prior whose weight the rewards decide.
    """

    shared: Factors
    leanings: Array

    @property
    def readings(self) -> Array:
        return np.flatnonzero(np.isin(self.shared.kind, [Kind.SIGNAL, Kind.FINE_SIGNAL]))

    def action_factors(self, actions: Array) -> Array:
        codes = action_codes(actions, self.leanings.shape[1])
        return np.vstack([codes, self.leanings[:, actions, np.arange(len(actions))]])

    def factors(self, actions: Array) -> Factors:
        return self.shared.join(Factors.alternatives(self.action_factors(actions), Kind.ACTION))

    def with_w(self, features: Array) -> View:
        """With the functions of W themselves in place of their readings."""
        values = np.vstack([self.shared.values[: -len(features)], features])
        return View(replace(self.shared, values=values), self.leanings)

    def split(self, terms: Array) -> SplitTerms:
        acts = terms[:, 0] >= len(self.shared)
        rest = terms.copy()
        rest[acts] = tidy_terms(terms[acts, 1:])
        factor = np.where(acts, terms[:, 0] - len(self.shared) + 1, 0)
        return SplitTerms(
            View(constant(self.leanings.shape[2]), self.leanings), factor, design(rest, self.shared.values)
        )


@dataclass(frozen=True)
class SplitTerms:
    """Terms as an action's factor times the rest, so that trying another action is cheap."""

    view: View
    factor: Array  # For each term, 1 + its action factor's place, or 0 if it has none.
    rest: Array

    def _multipliers(self, actions: Array | int) -> Array:
        return self.view.factors(np.broadcast_to(actions, self.rest.shape[1])).values

    def at(self, actions: Array | int) -> Array:
        """(terms, rows)."""
        return self._multipliers(actions)[self.factor] * self.rest

    def values(self, coefficients: Array) -> Array:
        """(rows, actions)."""
        count = len(self._multipliers(0))
        sums = ((self.factor == np.arange(count)[:, None]) * coefficients) @ self.rest
        return np.column_stack([(self._multipliers(a) * sums).sum(axis=0) for a in range(self.view.leanings.shape[1])])

    def total(self, weights: Array) -> Array:
        """Each term's sum over rows and actions, under (rows, actions) weights."""
        mixed = np.sum([self._multipliers(action) * column for action, column in enumerate(weights.T)], axis=0)
        return (self.rest @ mixed.T)[np.arange(len(self.factor)), self.factor]


@dataclass(frozen=True)
class Pool:
    """The terms that a search starts from. See :class:`TermSearch`."""

    free: Array
    standing: Array
    stems: Array


@saveable
@dataclass(frozen=True)
class BridgeDesign:
    """``overridden`` says that the log's actions were not always the advice. They may then say more of U."""

    atoms: Atoms
    expert: Expert
    features: ProxyFeatures
    readings: Readings
    overridden: bool
    usable: Array
    reading_scale: float
    logit_scale: float

    @classmethod
    def fit(cls, rows: Rows, w: Array, n_actions: int, sample: Sample) -> BridgeDesign:
        atoms = Atoms.fit(rows.state)
        state = constant(len(rows)).join(atoms(rows.state))
        expert = Expert.fit(state, rows.z, rows.advice, n_actions, sample)
        outlook = expert.look(state, rows.z)
        clues = np.vstack([outlook.z_left, outlook.advice_surprise(rows.advice)[1:]])
        features = ProxyFeatures.fit(w, state, clues, sample)
        overridden = bool((rows.action != rows.advice).any())
        evidence = _evidence(outlook, rows, overridden)
        targets = features(w, state)
        readings = Readings.fit(evidence, features, targets, sample)
        means = readings(evidence)
        usable = _identified(targets, means, len(features.directions), one_hot(rows.advice, n_actions).T)
        reading_scale = max(float(means[0].std()), 0.05)
        logit_scale = max(float(_centred_logs(expert.look(state, None).chances).std()), 0.2)
        return cls(atoms, expert, features, readings, overridden, usable, reading_scale, logit_scale)

    def view(self, rows: Rows) -> View:
        state = constant(len(rows)).join(self.atoms(rows.state))
        readings = self.usable @ self.readings(_evidence(self.expert.look(state, rows.z), rows, self.overridden))
        usual = self.expert.look(state, None).chances
        logits = _centred_logs(usual) / self.logit_scale
        habits = Factors.alternatives(np.vstack([logits[1:], 4 * (usual[1:] - 1 / len(usual))]), Kind.EXPERT)
        kinds = np.where(np.arange(len(readings)) < len(self.features.directions), Kind.SIGNAL, Kind.FINE_SIGNAL)
        return View(state.join(habits, Factors.alternatives(readings / self.reading_scale, kinds)), logits[None])

    def with_w(self, view: View, w: Array) -> View:
        return view.with_w(self.usable @ self.features(w, view.shared) / self.reading_scale)

    def pool(self, view: View) -> Pool:
        shared, n_actions = view.shared, view.leanings.shape[1]
        readings = view.readings
        shown, lines = readings[: self.features.shown], lines_of(shared)
        codes = len(shared) + np.arange(1 if n_actions == 2 else n_actions)
        leanings = codes[-1] + 1 + np.arange(len(view.leanings))
        main = [*leanings, *readings, *np.flatnonzero(shared.kind == Kind.EXPERT), *lines]
        return Pool(
            free=products([*codes, *shown]),
            standing=np.vstack([products(codes, shown), products(main), products(codes, [*readings, *lines])]),
            stems=products([0, *leanings, *codes[:8]], [0, *readings[: len(shown) + 3][:6]]),
        )


def reads_w(terms: Array, view: View) -> Array:
    """Which terms hold a function of W."""
    return np.isin(terms, view.readings).sum(axis=1) > 0


def _identified(targets: Array, means: Array, directions: int, advice: Array) -> Array:
    """A map from all the functions of W to those that the bridge uses.

    It keeps the directions. It keeps a power, less what the earlier readings explain of its own, if what is left is
    well predicted. The coefficient of any other could not be told from theirs, and would only add noise.
    """
    mixing = np.eye(directions, len(means))
    for unit in np.eye(len(means))[directions:]:
        known = np.vstack([mixing @ means, advice]).T
        both = np.column_stack([unit @ means, unit @ targets])
        slopes = np.linalg.lstsq(known, both, rcond=1e-8)[0]
        mean, target = (both - known @ slopes).T
        if len(mean) * max(target @ mean, 0) ** 2 > POWER_F * (target @ target) * (mean @ mean + 1e-9):
            mixing = np.vstack([mixing, unit - slopes[: len(mixing), 0] @ mixing])
    return mixing


def _centred_logs(chances: Array) -> Array:
    return np.log(chances) - np.log(chances).mean(axis=0)


def _evidence(outlook: Outlook, rows: Rows, overridden: bool) -> Factors:
    factors = outlook.with_advice(rows.advice)
    if not overridden:
        return factors
    count = len(outlook.chances)
    changes = (one_hot(rows.action, count) - one_hot(rows.advice, count)).T[1:]
    return factors.join(Factors.alternatives(changes, Kind.SIGNAL))
