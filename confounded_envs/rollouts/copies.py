"""Rolls out copies of one confounded task together, so that a policy is asked once for them all.

Each episode has the seeds that it would have had alone, so the result is that of stepping the user's own environment.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from confounded_envs.rollouts.sources import SEEDS, Draws, Frame, GymSource, Stepped, out_of_time
from confounded_envs.rollouts.spaces import stacked, width
from confounded_envs.support import Array
from confounded_envs.support.gym_types import Env, Info, SingleOrVector
from confounded_envs.wrappers.confound import Confound, step_together
from confounded_envs.wrappers.copying import Copier
from confounded_envs.wrappers.layers import CHECKERS, all_layers, is_watcher
from confounded_envs.wrappers.snapshot import NotCopyable, Snapshot

MOST_COPIES = 512
MOST_TASK_BYTES = 2**18
MAX_BATCH_NUMBERS = 2**24  # In the observations of one batch.
MOST_GLANCED_BYTES = 2**16  # A larger snapshot costs more than a step.


def confound_in(env: SingleOrVector) -> Confound | None:
    """The layer that gives the advice, if it is a single ordinary task under ``Confound``."""
    return next((layer for layer in all_layers(env) if isinstance(layer, Confound)), None)


def copier_of(env: Env, policy: object) -> Copier[Env]:
    """It raises :class:`NotCopyable` if something must see every episode, or if copies would not pay."""
    for layer in all_layers(env):
        if is_watcher(layer) and type(layer) not in CHECKERS:
            raise NotCopyable(f"{type(layer).__name__} would see only some of the episodes")
    if env.render_mode == "human":
        raise NotCopyable("it is being rendered")
    copier = Copier(env, policy)
    if copier.size > MOST_TASK_BYTES:
        raise NotCopyable("the task or its expert is too large to be worth copying")
    return copier


class Lookout:
    """Remembers whether some objects, or the variables of the code in them, were ever seen to have changed."""

    def __init__(self, watched: object) -> None:
        self.watched = watched
        self.before = Snapshot(watched, enters_code=True).state
        self.has_changed = False

    def look(self) -> bool:
        try:
            self.has_changed = self.has_changed or Snapshot(self.watched, enters_code=True).state != self.before
        except NotCopyable:  # It could be pickled before.
            self.has_changed = True
        return self.has_changed

    def glance(self) -> bool:
        """A look between two steps, if that is cheap. It sees a change that is undone before the episode ends."""
        return len(self.before) <= MOST_GLANCED_BYTES and self.look()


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

    The last episode has the first row. So the first ones, which are checked, show a policy that reads its row's number.

    Args:
        copier: of the user's own environment.
        most: copies. By default as many as pay.
        length: of an episode, roughly.
    """

    def __init__(self, copier: Copier[Env], most: int | None, length: int) -> None:
        super().__init__(copier.env)
        self.copier = copier
        by_batch = MAX_BATCH_NUMBERS // (width(self.observation_space) * (self.limit or 4 * length) + 1)
        self.most = most or max(min(MOST_COPIES, by_batch), 2)
        self.made = self.envs = [copier.copy()]
        self.unplayed = _state_on_reset(self.made[0])

    def check_forgetful(self) -> None:
        """Raises :class:`NotCopyable` if the last batch left anything in a copy that a reset does not clear."""
        if any(_state_on_reset(env) != self.unplayed for env in self.envs):
            raise NotCopyable("the task or its expert keeps something from one episode to the next")

    def start(self, seeds: np.random.Generator, wanted: int) -> tuple[Frame, Draws]:
        batches = -(-wanted // self.most)
        self.n = -(-wanted // batches)
        worlds, choices = seeds.integers(SEEDS, size=(self.n, 2))[::-1].T.tolist()
        self.made += [self.copier.copy() for _ in range(self.n - len(self.made))]
        self.envs = self.made[: self.n]
        self.world = worlds[0]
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


def _state_on_reset(env: Env) -> bytes:
    env.reset(seed=0)
    return Snapshot(env).state
