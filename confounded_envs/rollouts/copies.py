"""Rolls out copies of one confounded task together, so that a policy is asked once for them all.

Each episode has the seeds that it would have had alone, so the result is that of stepping the user's own environment.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from confounded_envs.rollouts.sources import SEEDS, Draws, Frame, GymSource, Stepped, out_of_time
from confounded_envs.rollouts.spaces import stacked, width
from confounded_envs.support import Array
from confounded_envs.support.gym_types import Env, Info, SingleOrVector
from confounded_envs.wrappers.confound import Confound, step_together
from confounded_envs.wrappers.copying import Copier
from confounded_envs.wrappers.layers import CHECKERS, all_layers, is_watcher
from confounded_envs.wrappers.stateless import NotCopyable

MOST_COPIES = 512
LEAST_COPIES = 4
#: Copying this much of a task takes about as long as one step of it alone.
BYTES_PER_STEP = 500
LEAST_COPIED_BYTES = 2**20
MOST_COPIED_BYTES = 2**24
MAX_BATCH_NUMBERS = 2**24  # In the observations of one batch.


def confound_in(env: SingleOrVector) -> Confound | None:
    """The layer that gives the advice, if it is a single ordinary task under ``Confound``."""
    return next((layer for layer in all_layers(env) if isinstance(layer, Confound)), None)


def copier_of(env: Env, policys_tables: list[object]) -> Copier[Env]:
    """It raises :class:`NotCopyable` if something must see every episode."""
    for layer in all_layers(env):
        if is_watcher(layer) and type(layer) not in CHECKERS:
            raise NotCopyable(f"{type(layer).__name__} would see only some of the episodes")
    if env.render_mode == "human":
        raise NotCopyable("it is being rendered")
    return Copier(env, policys_tables)


@contextmanager
def failing_safely() -> Iterator[None]:
    """If the copies are not the cause of an error, the user's own environment will raise it again."""
    try:
        yield
    except Exception as error:
        raise NotCopyable(f"copies failed ({type(error).__name__}: {error})") from error


class EachOwn:
    """Draws like one generator, but each entry comes from its own episode's."""

    def __init__(self, seeds: Sequence[int]) -> None:
        self.generators = [np.random.default_rng(seed) for seed in seeds]

    def random(self, size: int, /) -> Array:
        return np.array([each.random() for each in self.generators])

    def integers(self, high: int, /, *, size: int) -> Array:
        return np.array([each.integers(high) for each in self.generators])


class CopiesSource(GymSource):
    """Plays a batch of episodes, each on a copy of the task.

    Args:
        copier: of the user's own environment, which is left alone until ``finish``.
        most: copies. By default as many as pay.
        episodes, length: how many will be played, and about how long each is.
    """

    def __init__(self, copier: Copier[Env], most: int | None, episodes: int, length: int) -> None:
        super().__init__(copier.env)
        self.copier = copier
        budget = min(max(BYTES_PER_STEP * episodes * length, LEAST_COPIED_BYTES), MOST_COPIED_BYTES)
        affordable = budget // self.copier.size
        if affordable < LEAST_COPIES:
            raise NotCopyable("the task or its expert is too large to be worth copying")
        by_batch = MAX_BATCH_NUMBERS // (width(self.observation_space) * (self.limit or 4 * length) + 1)
        self.most = most or max(min(MOST_COPIES, affordable, by_batch), 2)
        self.made = [self.copier.copy()]
        self.has_played = False
        self.unplayed = self._state_on_reset(self.made[0])
        confound = confound_in(copier.env)
        #: A library's wrapper that remembers does so in every episode. A user's code may do so only now and then.
        self.may_remember_rarely = self.copier.has_users_classes or (confound is not None and "task" in confound.wants)

    def check_forgetful(self) -> None:
        """Raises :class:`NotCopyable` if the last batch left anything in a copy that a reset does not clear."""
        is_needed = self.may_remember_rarely or not self.has_played
        self.has_played = True
        if is_needed and any(self._state_on_reset(env) != self.unplayed for env in self.envs):
            raise NotCopyable("the task or its expert keeps something from one episode to the next")

    def _state_on_reset(self, env: Env) -> bytes:
        with failing_safely():
            env.reset(seed=0)
        return self.copier.state_of(env)

    def finish(self) -> None:
        """The user's own environment repeats the last episode, so that it is left as it would have been alone."""
        self.env.reset(seed=self.last_world)
        for action in self.last_actions:
            self.env.step(action)

    def start(self, seeds: np.random.Generator, wanted: int) -> tuple[Frame, Draws]:
        batches = -(-wanted // self.most)
        self.n = -(-wanted // batches)
        worlds, choices = seeds.integers(SEEDS, size=(self.n, 2)).T.tolist()
        self.made += [self.copier.copy() for _ in range(self.n - len(self.made))]
        self.envs = self.made[: self.n]
        self.last_world = worlds[-1]
        self.last_actions = list[int]()
        self.ended = np.zeros(self.n, dtype=bool)
        self.timed_out = np.zeros(self.n, dtype=bool)
        self.t = 0
        starts = [env.reset(seed=world) for env, world in zip(self.envs, worlds, strict=True)]
        self.frame = self._frame_of(self.envs, [each[0] for each in starts], [each[1] for each in starts])
        return self.frame, EachOwn(choices)

    def step(self, actions: Array) -> Stepped:
        rows = np.flatnonzero(~self.ended)
        envs = [self.envs[row] for row in rows]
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
        return Stepped(self.frame, reward, ends, cuts)

    def out_of_time(self) -> Array:
        return self.timed_out

    def _frame_of(self, envs: Sequence[Env], observations: Sequence[object], infos: Sequence[Info]) -> Frame:
        keys = ("U", "W", "Z", "O_0", "recommendation", "action_mask", *self.logged_roles)
        info = {key: [each[key] for each in infos] for key in keys if key in infos[0]}
        if self.masks_by_method:
            info["action_mask"] = [env.get_wrapper_attr("action_masks")() for env in envs]
        return self._read(stacked(self.observation_space, observations), info, len(envs))
