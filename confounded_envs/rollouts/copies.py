"""Rolls out copies of one confounded task together, so that a policy is asked once for them all.

Each episode has the seeds that it would have had alone, so the result is that of stepping the user's own environment.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from confounded_envs.rollouts.sources import SEEDS, Frame, GymSource, Outcome, out_of_time
from confounded_envs.rollouts.spaces import stacked, width
from confounded_envs.rollouts.trust import LEAST_TRIAL_STEPS, Trial, all_layers
from confounded_envs.support import Array
from confounded_envs.wrappers.confound import Confound, step_together
from confounded_envs.wrappers.layers import without_checkers

MOST_COPIES = 512
MOST_CONSTRUCTED = 64  # Of a task whose constructor must run again, which may load a whole engine.
LEAST_EPISODES = 8  # Fewer are played sooner than copies are tried.
MAX_COPIED_BYTES = 2**26
MAX_BATCH_NUMBERS = 2**24  # In the observations of one batch.


def confound_in(env: Any) -> Confound | None:
    """The layer that gives the advice, if it is a single ordinary task under ``Confound``."""
    return next((layer for layer in all_layers(env) if isinstance(layer, Confound)), None)


class EachOwn:
    """Draws like one generator, but each entry comes from its own episode's."""

    def __init__(self, seeds: Sequence[int]) -> None:
        self.generators = [np.random.default_rng(seed) for seed in seeds]

    def random(self, size: int) -> Array:
        return np.array([each.random() for each in self.generators])

    def integers(self, high: int, size: int) -> Array:
        return np.array([each.integers(high) for each in self.generators])


class CopiesSource(GymSource):
    """It raises :class:`Untrusted` if copies of ``env`` fail their trial."""

    def __init__(self, env: gym.Env[Any, Any], most: int | None, seed: int, episodes: int) -> None:
        super().__init__(env)
        seeds = np.random.default_rng([seed, 1]).integers(SEEDS, size=LEAST_TRIAL_STEPS).tolist()
        self.trial = Trial(env, seeds, episodes)
        self.made: list[Any] = []
        by_size = MAX_COPIED_BYTES // len(self.trial.blueprint.content)
        by_batch = MAX_BATCH_NUMBERS // (width(self.observation_space) * (self.limit or 4 * self.trial.longest) + 1)
        usual = MOST_CONSTRUCTED if self.trial.blueprint.runs_constructors else MOST_COPIES
        self.most = most or max(min(usual, by_size, by_batch, self.trial.affordable), 2)

    def examine(self) -> None:
        self.trial.examine(self.made)

    def finish(self) -> None:
        """The user's own environment repeats the last episode, so that it is left as it would have been alone."""
        self.env.reset(seed=self.last_world)
        for action in self.last_actions:
            self.env.step(action)

    def start(self, seeds: np.random.Generator, wanted: int) -> tuple[Frame, EachOwn]:
        batches = -(-wanted // self.most)
        self.n = -(-wanted // batches)
        worlds, choices = seeds.integers(SEEDS, size=(self.n, 2)).T.tolist()
        self.made += [self.trial.blueprint.build() for _ in range(self.n - len(self.made))]
        self.envs = self.made[: self.n]
        self.last_world = worlds[-1]
        self.last_actions = list[int]()
        self.ended = np.zeros(self.n, dtype=bool)
        self.timed_out = np.zeros(self.n, dtype=bool)
        self.t = 0
        starts = [env.reset(seed=world) for env, world in zip(self.envs, worlds, strict=True)]
        self.inner = [without_checkers(env) for env in self.envs]
        self.frame = self._frame_of(self.envs, [each[0] for each in starts], [each[1] for each in starts])
        return self.frame, EachOwn(choices)

    def step(self, actions: Array) -> Outcome:
        rows = np.flatnonzero(~self.ended)
        envs = [self.inner[row] for row in rows]
        moves = step_together(envs, actions[rows].tolist())
        observations, rewards, terminated, truncated, infos = zip(*moves, strict=True)
        if not self.ended[-1]:
            self.last_actions.append(int(actions[-1]))
        self.t += 1
        self.frame = {name: values.copy() for name, values in self.frame.items()}
        for name, values in self._frame_of(envs, observations, infos).items():
            self.frame[name][rows] = values
        reward = np.zeros(self.n)
        ends = np.zeros(self.n, dtype=bool)
        cuts = np.zeros(self.n, dtype=bool)
        reward[rows] = np.ravel(rewards)
        ends[rows] = np.ravel(terminated)
        cuts[rows] = np.ravel(truncated)
        for row in np.flatnonzero(ends):
            self.timed_out[row] = out_of_time(self.envs[row], 1, self.t, self.limit).all()
        self.ended |= ends | cuts
        return self.frame, reward, ends, cuts

    def out_of_time(self) -> Array:
        return self.timed_out

    def _frame_of(self, envs: Sequence[Any], observations: Sequence[Any], infos: Sequence[dict[str, Any]]) -> Frame:
        keys = ("U", "W", "Z", "O_0", "recommendation", "action_mask", *self.logged_roles)
        info = {key: [each[key] for each in infos] for key in keys if key in infos[0]}
        if self.masks_by_method:
            info["action_mask"] = [env.get_wrapper_attr("action_masks")() for env in envs]
        return self._read(stacked(self.observation_space, observations), info, len(envs))
