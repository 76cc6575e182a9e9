"""The model ``P(Z | U) P(W | U) P(advice | S, U) P(S' | S, A, U) P(U' | S, A, U, S')``, fitted by EM.

Z and W tell the levels of U apart. Given U nothing is confounded, so counts give the effect of every logged move.
Each law backs off to coarser ones, so U may be drawn afresh, persist, or be moved by the actions, as the data show.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from agents.core.saving import saveable
from agents.models.counts.backoff import Backoff, Context
from agents.models.counts.emissions import Emission, first_posterior
from agents.models.counts.random_effects import random_effects
from agents.regression.cells import cell_grams, cell_sums, find_cells, number_cells
from agents.regression.sample import sample_of
from confounded_envs import Dataset, History
from confounded_envs.rollouts.filters import filtered
from confounded_envs.support import Array, softmax

#: Rows' worth. To shrink the advice's law towards one that ignores U is to assume that nothing is confounded.
ADVICE_PRIOR = 0.5
MAX_ROUNDS = 60
SETTLED = 7e-4  # EM stops when the posteriors move by less, on average.


def row_weights(data: Dataset) -> Array:
    """The sampling weights, scaled to add up to the number of rows that they are worth."""
    weight = sample_of(data, np.arange(len(data.action))).weight
    return weight / np.mean(weight**2)


def _normalised(weights: Array) -> Array:
    weights = weights + 1e-100
    return weights / (weights @ np.ones(weights.shape[-1]))[..., None]


def effective_counts(cell: Array, belief: Array, cells: int) -> Array:
    """(cells, levels of U): the precision of each level's mean in a regression on the beliefs, with a prior of one row.

    Where U is known, that is the count. Many rows that each give a level a small chance say next to nothing of it,
    however large the sum of those chances.
    """
    precision = cell_grams(cell, belief, cells) + np.eye(belief.shape[1])
    return np.maximum(1 / np.einsum("cuu->cu", np.linalg.inv(precision)) - 1, 0)


class Moves(NamedTuple):
    """The logged (state, action, next state), one of each. ``ended`` stands in for the next state after an end."""

    state: Array
    action: Array
    following: Array


@saveable
@dataclass(frozen=True)
class LatentModel:
    """A state is a place in ``cells``. One more stands for any other observation, and the next for the end.

    Attributes:
        start: ``[state, u]``, the belief at the first step.
        advice: ``[state, advice, u]``, its chance.
        codes: of the logged moves, rising.
        chance, reward: ``[move, u]``.
        drift: ``[move, u, u']``, and then ``[action, u, u']`` for a move that was never logged.
        last_reward: ``[state, action, u]``, what the last step earns beyond the others.
        counts: ``[state, action, u]``, what the rows that show what came next are worth, in rows with a known U.
    """

    cells: Array
    z_law: Emission
    w_law: Emission
    start: Array
    advice: Array
    codes: Array
    chance: Array
    drift: Array
    reward: Array
    last_reward: Array
    reward_noise: float
    counts: Array

    @classmethod
    def fit(cls, data: Dataset, rng: np.random.Generator) -> LatentModel:
        return _Estimation(data, first_posterior(data.z, data.w, rng)).run()

    @property
    def moves(self) -> Moves:
        states, actions = self.advice.shape[:2]
        return Moves(*np.unravel_index(self.codes, (states, actions, states + 1)))

    @property
    def levels(self) -> int:
        return self.start.shape[1]

    def states_of(self, observation: Array) -> Array:
        return find_cells(self.cells, observation) % (len(self.cells) + 1)

    def _evidence(self, z: Array, use_z: bool) -> Array:
        return softmax(self.z_law.log_likelihood(self.z_law.coded(z))) if use_z else np.ones((len(z), self.levels))

    def _carriers(self, state: Array, action: Array, following: Array) -> Array:
        """``[..., u, u']``: the chance of the next state and the next U."""
        states, actions = self.advice.shape[:2]
        code = (state * actions + action) * (states + 1) + following
        known = np.append(self.codes, -1)[place := np.searchsorted(self.codes, code)] == code
        chance = np.vstack([self.chance, np.ones((actions, self.levels))])
        return (chance[..., None] * self.drift)[np.where(known, place, len(self.codes) + action)]

    def belief_before_advice(self, history: History, use_advice: bool, use_z: bool) -> Array:
        """(episodes, levels of U), from all that a policy has seen but this step's advice."""
        return filtered(history, (self, use_advice, use_z), partial(self._advance, use_advice, use_z))

    def _advance(self, use_advice: bool, use_z: bool, belief: Array | None, history: History) -> Array:
        n, steps = history.recommendations.shape
        states = self.states_of(history.observations.reshape(n * steps, -1)).reshape(n, steps)
        evidence = self._evidence(history.zs.reshape(n * steps, -1), use_z).reshape(n, steps, -1)
        carriers = self._carriers(states[:, :-1], history.actions, states[:, 1:]) * evidence[:, 1:, None]
        if belief is None:
            belief = _normalised(self.start[states[:, 0]] * evidence[:, 0])
        for t in range(history.t):
            if use_advice:
                belief = self.with_advice(belief, states[:, t], history.recommendations[:, t])
            belief = _normalised(np.einsum("nu,nuv->nv", belief, carriers[:, t]))
        return belief

    def logged_beliefs(self, data: Dataset, use_advice: bool, use_z: bool, use_w: bool = False) -> Array:
        """The same for every row of a log. W is for scores, which may use more than a policy."""
        state = self.states_of(data.observation)
        beliefs = self._evidence(data.z, use_z)
        if use_w:
            beliefs *= softmax(self.w_law.log_likelihood(self.w_law.coded(data.w)))
        beliefs[data.starts] = _normalised(beliefs[data.starts] * self.start[state[data.starts]])
        for t in range(1, data.lengths.max()):
            earlier = (rows := data.rows_at(t)) - 1
            before = beliefs[earlier]
            if use_advice:
                before = self.with_advice(before, state[earlier], data.recommendation[earlier])
            carriers = self._carriers(state[earlier], data.action[earlier], state[rows])
            beliefs[rows] = _normalised(beliefs[rows] * np.einsum("nu,nuv->nv", before, carriers))
        return beliefs

    def beliefs_before_outcome(self, data: Dataset) -> Array:
        """Each row's belief in U from all that the log shows up to its action, W included."""
        beliefs = self.logged_beliefs(data, True, True, use_w=True)
        return self.with_advice(beliefs, self.states_of(data.observation), data.recommendation)

    def with_advice(self, belief: Array, state: Array, advice: Array) -> Array:
        return _normalised(belief * self.advice[state, advice])


class _Estimation:
    """One run of EM. Arrays of rows are followed by those of the queries that the model will keep."""

    def __init__(self, data: Dataset, posterior: Array) -> None:
        self.data = data
        self.posterior = posterior
        self.levels = posterior.shape[1]
        self.cells, self.state = number_cells(data.observation)
        self.states = len(self.cells) + 1
        actions = data.n_actions
        goes_on = np.roll(data.t, -1) > 0
        self.inner = np.flatnonzero(goes_on)
        self.moved = np.flatnonzero(data.shows_next)
        following = np.where(goes_on, np.roll(self.state, -1), self.states)
        self.own = Moves(self.state, data.action, following)
        self.codes = np.unique(((self.state * actions + data.action) * (self.states + 1) + following)[self.moved])
        self.moves = Moves(*np.unravel_index(self.codes, (self.states, actions, self.states + 1)))
        self.grid = np.divmod(np.arange(self.states * actions), actions)
        self.proxies = [(law := Emission.blank(proxy), law.coded(proxy)) for proxy in (data.z, data.w)]
        self.steps = [data.rows_at(t) for t in range(1, data.lengths.max())]
        self.weight = row_weights(data)
        self._lay_out()

    def _lay_out(self) -> None:
        data = self.data
        states = self.states
        first = np.append(self.state[data.starts], np.arange(states))
        contexts = [Context([], False), Context([first], False)]
        self.start = Backoff(contexts, None, len(data), self.levels)

        state = np.append(self.state, self.grid[0])
        advice = np.append(data.recommendation, self.grid[1])
        contexts = [Context([], False), Context([state], False), Context([state], True, ADVICE_PRIOR, fixed=True)]
        self.advice = Backoff(contexts, advice, len(self.state), data.n_actions)

        state, action, following = self._with_moves(self.moved)
        contexts = [Context([state], False), Context([state, action], False), Context([state, action], True)]
        self.transition = Backoff(contexts, following, len(self.moved), states)

        state, action, following = self._with_moves(self.inner)
        nowhere = np.full(data.n_actions, -1)
        state = np.append(state, nowhere)
        following = np.append(following, nowhere)
        action = np.append(action, np.arange(data.n_actions))
        finer = [Context(columns, True, 30.0, dormant=True) for columns in ([action], [state, action, following])]
        self.drift = Backoff([Context([], True), *finer], None, len(self.inner), self.levels)

    def _with_moves(self, rows: Array) -> list[Array]:
        return [np.append(own[rows], asked) for own, asked in zip(self.own, self.moves, strict=True)]

    def run(self) -> LatentModel:
        pairs = self.posterior[self.inner, :, None] * self.posterior[self.inner + 1, None]
        posterior, pairs = self._settle(self.posterior, pairs)
        posterior, pairs = self._loosened(posterior, pairs)
        while self.drift.wake():
            posterior, pairs = self._settle(posterior, pairs)
        return self._model(posterior, pairs)

    def _loosened(self, posterior: Array, pairs: Array) -> tuple[Array, Array]:
        """Normal proxies get a mixing, if the likelihood gains more than 2 for each of its parameters."""
        continuous = sum(law.cells is None for law, _ in self.proxies)
        if not continuous:
            return posterior, pairs
        trial = copy.copy(self)
        for name in ("start", "advice", "transition", "drift"):
            setattr(trial, name, copy.deepcopy(getattr(self, name)))
        trial.proxies = [(law.loosened(), coded) for law, coded in self.proxies]
        found = trial._settle(*trial._expect(posterior, pairs, refits_proxies=False))
        if trial.log_likelihood - self.log_likelihood < 2 * continuous * self.levels * (self.levels - 1):
            return posterior, pairs
        vars(self).update(vars(trial))
        return found

    def _settle(self, posterior: Array, pairs: Array) -> tuple[Array, Array]:
        for _ in range(MAX_ROUNDS):
            before = posterior
            posterior, pairs = self._expect(posterior, pairs)
            if np.abs(posterior - before).sum(axis=1).mean() < SETTLED:
                break
        return posterior, pairs

    def _weighted(self, posterior: Array, pairs: Array) -> tuple[Array, Array]:
        return posterior * self.weight[:, None], pairs * self.weight[self.inner, None, None]

    def _expect(self, posterior: Array, pairs: Array, refits_proxies: bool = True) -> tuple[Array, Array]:
        """The forward and backward passes, under chances that leave each row out."""
        data = self.data
        posterior, pairs = self._weighted(posterior, pairs)
        if refits_proxies:
            self.proxies = [(law.refitted(coded, posterior), coded) for law, coded in self.proxies]
        logs = np.add(*(law.log_likelihood(coded) for law, coded in self.proxies))
        scales = logs.max(axis=1)
        evidence = np.exp(logs - scales[:, None])
        evidence *= self.advice.update(posterior[..., None])[..., 0]
        evidence[data.starts] *= self.start.update(posterior[data.starts, None])[:, 0]
        evidence[self.moved] *= self.transition.update(posterior[self.moved, :, None])[..., 0]
        drift = np.empty((len(evidence), self.levels, self.levels))
        drift[self.inner] = self.drift.update(pairs)
        forward = _normalised(evidence)
        backward = np.ones_like(evidence)
        totals = evidence.sum(axis=1)
        for rows in self.steps:
            joint = forward[rows] * np.einsum("nu,nuv->nv", forward[rows - 1], drift[rows - 1])
            totals[rows] *= joint.sum(axis=1)
            forward[rows] = _normalised(joint)
        self.log_likelihood = float(self.weight @ (scales + np.log(totals + 1e-300)))
        for rows in reversed(self.steps):
            backward[rows - 1] = _normalised(np.einsum("nuv,nv->nu", drift[rows - 1], evidence[rows] * backward[rows]))
        pairs = forward[self.inner, :, None] * drift[self.inner] * (evidence * backward)[self.inner + 1, None] + 1e-300
        return _normalised(forward * backward), pairs / pairs.sum(axis=(1, 2), keepdims=True)

    def _model(self, posterior: Array, pairs: Array) -> LatentModel:
        data = self.data
        shape = (self.states, self.data.n_actions, self.levels)
        counted, pairs = self._weighted(posterior, pairs)
        chance = self.transition.answer(counted[self.moved, :, None])[..., 0]
        pair = self.moves.state * data.n_actions + self.moves.action
        chance /= cell_sums(pair, chance, len(self.grid[0]))[pair]

        state, action, following = self._with_moves(self.moved)
        contexts = [[], [following], [action], [state], [state, action]]
        reward, noise = random_effects(
            data.reward[self.moved], posterior[self.moved], contexts, self.weight[self.moved]
        )

        last = data.t + 1 == data.horizon
        taken = self.state * data.n_actions + data.action
        expected = (cell_sums(pair, chance * reward, len(self.grid[0]))[taken] * posterior).sum(axis=1)
        state = np.append(self.state[last], self.grid[0])
        action = np.append(data.action[last], self.grid[1])
        contexts = [[], [action], [state], [state, action]]
        beyond = random_effects((data.reward - expected)[last], posterior[last], contexts, self.weight[last])
        model = LatentModel(
            cells=self.cells,
            z_law=self.proxies[0][0],
            w_law=self.proxies[1][0],
            start=self.start.answer(counted[data.starts, None])[:, 0],
            advice=self.advice.answer(counted[..., None]).reshape(shape),
            codes=self.codes,
            chance=chance,
            drift=self.drift.answer(pairs),
            reward=reward,
            last_reward=beyond[0].reshape(shape),
            reward_noise=noise,
            counts=np.empty(0),
        )
        # A belief that has seen where the move led would vouch for the very rows that it chose to fit.
        belief = model.beliefs_before_outcome(data) * self.weight[:, None] ** 0.5
        counts = effective_counts(taken[self.moved], belief[self.moved], len(self.grid[0]))
        return replace(model, counts=counts.reshape(shape), cells=self._shared_cells())

    def _shared_cells(self) -> Array:
        """A state that only one episode had would be that person's row, so it counts as never seen."""
        visited = np.unique(self.data.episode * self.states + self.state) % self.states
        return np.where(np.bincount(visited)[:, None] > 1, self.cells, np.nan)
