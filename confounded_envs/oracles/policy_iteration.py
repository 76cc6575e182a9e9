"""The best policies known for a problem whose U lasts, by approximate policy iteration in the true model.

A sweep plays episodes with the policy so far, and some random actions. Then, from the last step back, it tries every
action in every episode on the same noise, and regresses what follows on the policy's inputs. The policy takes the
action of the largest

    expected reward + chance of going on * regression of the value to come

where the first two come from its belief. With a sufficient belief this is fitted value iteration. A policy without
memory has no such belief, so its value is regressed on U too, as in policy search by dynamic programming (Bagnell,
Kakade, Ng and Schneider, 2003). Neither is sure to reach the optimum, so a policy's value is a lower bound on it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from confounded_envs.envs.model import Situation
from confounded_envs.oracles.filtering import Belief
from confounded_envs.oracles.viewpoints import Viewpoint
from confounded_envs.support import Array

#: The share of random actions in each sweep, and its episodes.
SWEEPS = ((1.0, 1500), (0.15, 3000))
#: A policy without memory changes what its observation says about U, so it needs more sweeps to settle.
SWEEPS_WITHOUT_MEMORY = ((1.0, 1500), (0.2, 2000), (0.1, 3000), (0.05, 6000))
BENDS = 32
RIDGE = 3.0


class Basis:
    """Standardised inputs, their products in pairs, and random smooth steps in them."""

    def __init__(self, inputs: Array) -> None:
        self.centre = inputs.mean(axis=1, keepdims=True)
        spread = inputs.std(axis=1, keepdims=True)
        self.scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-9)
        rng = np.random.default_rng(0)
        self.directions = (1.5 * rng.standard_normal((BENDS, len(inputs))) / np.sqrt(len(inputs))).astype(np.float32)
        self.offsets = rng.standard_normal((BENDS, 1)).astype(np.float32)

    def __call__(self, inputs: Array) -> Array:
        """(features, episodes)."""
        x = np.clip((inputs - self.centre) * self.scale, -4, 4).astype(np.float32)
        products = [0.5 * row * x[place:] for place, row in enumerate(x)]
        return np.vstack([x, *products, np.tanh(self.directions @ x + self.offsets)])


class Regression:
    def __init__(self, inputs: Array, targets: Array) -> None:
        self.basis = Basis(inputs)
        features = self.basis(inputs).astype(float)
        feature_means = features.mean(axis=1)
        features -= feature_means[:, None]
        slopes = np.linalg.solve(features @ features.T + RIDGE * np.eye(len(features)), features @ targets.T).T
        self.intercept = (targets.mean(axis=-1) - slopes @ feature_means)[..., None]
        self.slopes = slopes.astype(np.float32)

    def __call__(self, inputs: Array) -> Array:
        return self.slopes @ self.basis(inputs) + self.intercept


def policy_inputs(viewpoint: Viewpoint, now: Situation, belief: Belief) -> Array:
    return np.vstack([*now.observation.T, *viewpoint.tracker.summary(now, belief), *viewpoint.further_inputs(now)])


def value_inputs(viewpoint: Viewpoint, now: Situation, belief: Belief) -> Array:
    inputs = policy_inputs(viewpoint, now, belief)
    if viewpoint.sufficient:
        return inputs
    return np.vstack([inputs, *now.U.T, *viewpoint.tracker.expert_state(now), *viewpoint.tracker.action_traces(now)])


class Step(NamedTuple):
    now: Situation
    belief: Belief
    action: Array


@dataclass(frozen=True)
class LookaheadPolicy:
    """For each step, the regression of each action's value to come. With none, it follows the advice."""

    viewpoint: Viewpoint
    futures: tuple[Regression, ...] = ()

    def act(self, t: int, now: Situation, belief: Belief) -> Array:
        if not self.futures:
            return now.recommendation
        believed = self.viewpoint.tracker.believed(now, belief)
        future = self.futures[t](policy_inputs(self.viewpoint, now, belief))
        return (believed.reward + believed.survival * future).argmax(axis=0)

    def play(self, rng: np.random.Generator, n: int, exploring: float = 0.0) -> list[Step]:
        """No episode ends early: the caller weighs by the chance of that."""
        model = self.viewpoint.model
        now = model.reset(rng, n)
        belief = self.viewpoint.start(now)
        steps = []
        for t in range(model.horizon):
            action = self.act(t, now, belief)
            if exploring:
                action = np.where(rng.random(n) < exploring, rng.integers(model.n_actions, size=n), action)
            steps.append(Step(now, belief, action))
            following = model.step(rng, now, action)[0]
            belief = self.viewpoint.advance(belief, now, action, following)
            now = following
        return steps

    def returns(self, seed: int, n: int) -> Array:
        """Each episode's return, averaged over the rewards' noise and over when it ends."""
        returns = np.zeros(n)
        going = np.ones(n)
        for now, _, action in self.play(np.random.default_rng(seed), n):
            reward, survival = self.viewpoint.tracker.true(now)
            returns += going * reward[action, np.arange(n)]
            going *= survival[action, np.arange(n)]
        return returns


@lru_cache(maxsize=8)
def best_known_plan(viewpoint: Viewpoint) -> LookaheadPolicy:
    rng = np.random.default_rng(0)
    plan = LookaheadPolicy(viewpoint)
    for exploring, n in SWEEPS if viewpoint.sufficient else SWEEPS_WITHOUT_MEMORY:
        plan = _improved(viewpoint, plan.play(rng, n, exploring), rng)
    return plan


def _improved(viewpoint: Viewpoint, steps: list[Step], rng: np.random.Generator) -> LookaheadPolicy:
    futures: list[Regression] = []
    value: Regression | None = None
    for now, belief, _ in reversed(steps):
        believed = viewpoint.tracker.believed(now, belief)
        # A sufficient belief gives the same means as the true U, with less noise.
        known = believed if viewpoint.sufficient else viewpoint.tracker.true(now)
        earned = known.reward
        if value is not None:
            earned = earned + known.survival * _onward(viewpoint, now, belief, value, int(rng.integers(2**62)))
        inputs = policy_inputs(viewpoint, now, belief)
        future = Regression(inputs, (earned - believed.reward) / believed.survival)
        chosen = (believed.reward + believed.survival * future(inputs)).argmax(axis=0)
        value = Regression(value_inputs(viewpoint, now, belief), earned[chosen, np.arange(len(chosen))])
        futures.insert(0, future)
    return LookaheadPolicy(viewpoint, tuple(futures))


def _onward(viewpoint: Viewpoint, now: Situation, belief: Belief, value: Regression, seed: int) -> Array:
    """(actions, episodes): the next step's value after each action, on the same noise."""
    values = []
    for choice in range(viewpoint.model.n_actions):
        action = np.full(len(now.observation), choice)
        following = viewpoint.model.step(np.random.default_rng(seed), now, action)[0]
        values.append(value(value_inputs(viewpoint, following, viewpoint.advance(belief, now, action, following))))
    return np.array(values)
