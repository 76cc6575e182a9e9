"""Rolls out copies of one confounded task together, so that a policy is asked once for them all.

Each episode has the seeds that it would have had alone, so the result is that of stepping the user's own environment.
Copies are used only after a trial has shown that they behave as the original does.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from confounded_envs.envs.task import ConfoundedTask
from confounded_envs.rollouts.sources import SEEDS, Frame, GymSource, Outcome, out_of_time
from confounded_envs.rollouts.spaces import stacked, to_rows, width
from confounded_envs.support import Array
from confounded_envs.wrappers.confound import Confound, Step, step_together
from confounded_envs.wrappers.copying import Blueprint, NotCopyable
from confounded_envs.wrappers.layers import CHECKERS, is_watcher, layers_of, without_checkers

MOST_COPIES = 512
MOST_CONSTRUCTED = 64  # Of a task whose constructor must run again, which may load a whole engine.
LEAST_EPISODES = 8  # Fewer are played sooner than copies are tried.
MAX_COPIED_BYTES = 2**26
MAX_BATCH_NUMBERS = 2**24  # In the observations of one batch.
#: The trial plays at least this many steps, in at least two episodes. Each is cut off after the most.
LEAST_TRIAL_STEPS, MOST_TRIAL_STEPS = 60, 1000


class Untrusted(ValueError):
    """Copies would not give what the environment itself gives. The message says why."""


def is_confounded(env: Any) -> bool:
    return isinstance(env, gym.Env) and any(isinstance(each, (Confound, ConfoundedTask)) for each in layers_of(env))


class EachOwn:
    """Draws like one generator, but each entry comes from its own episode's."""

    def __init__(self, seeds: Sequence[int]) -> None:
        self.generators = [np.random.default_rng(seed) for seed in seeds]

    def random(self, size: int) -> Array:
        return np.array([each.random() for each in self.generators])

    def integers(self, high: int, size: int) -> Array:
        return np.array([each.integers(high) for each in self.generators])


class CopiesSource(GymSource):
    """The user's own environment plays each batch's last episode, so it is left as it would have been alone."""

    def __init__(self, env: gym.Env[Any, Any], most: int | None, seed: int) -> None:
        super().__init__(env)
        self.blueprint = _blueprint_of(env)
        self.spares: list[Any] = []
        longest = self._try_copies(seed)
        by_size = MAX_COPIED_BYTES // len(self.blueprint.content)
        by_batch = MAX_BATCH_NUMBERS // (width(self.observation_space) * (self.limit or 4 * longest) + 1)
        usual = MOST_CONSTRUCTED if self.blueprint.runs_constructors else MOST_COPIES
        self.most = most or max(min(usual, by_size, by_batch), 2)

    def _copies(self, count: int) -> list[Any]:
        self.spares += [self.blueprint.build() for _ in range(count - len(self.spares))]
        return self.spares[:count]

    def _try_copies(self, seed: int) -> int:
        """Raises :class:`Untrusted`, or returns the longest episode seen.

        The original is played only once a copy has shown that an episode leaves no mark on the task.
        """
        seeds = np.random.default_rng([seed, 1]).integers(SEEDS, size=LEAST_TRIAL_STEPS).tolist()
        try:
            first = self._copies(1)[0]
            once, state = _traces([first], seeds[:1]), _state_of(first)
            if _traces([first], seeds[:1]) != once:
                raise Untrusted("one seed gives two different episodes")
            if changed := _changed(state, _state_of(first)):
                raise Untrusted(f"{changed} keeps something from one episode to the next")
            seeds = seeds[: max(LEAST_TRIAL_STEPS // len(once[0]), 2)]
            together = _traces(self._copies(len(seeds)), seeds)
        except Untrusted:
            raise
        except Exception as error:  # If the fault is the task's own, the original will raise it again.
            raise Untrusted(f"a copy of the task failed ({type(error).__name__}: {error})") from error
        if together != [_traces([self.env], [seed])[0] for seed in seeds]:
            raise Untrusted("copies of the task do not behave as it does")
        return max(map(len, together))

    def start(self, seeds: np.random.Generator, wanted: int) -> tuple[Frame, EachOwn]:
        batches = -(-wanted // self.most)
        self.n = -(-wanted // batches)
        worlds, choices = seeds.integers(SEEDS, size=(self.n, 2)).T.tolist()
        self.envs = [*self._copies(self.n - 1), self.env]
        self.ended, self.timed_out, self.t = np.zeros(self.n, dtype=bool), np.zeros(self.n, dtype=bool), 0
        starts = [env.reset(seed=world) for env, world in zip(self.envs, worlds, strict=True)]
        self.inner = [without_checkers(env) for env in self.envs]
        self.frame = self._frame_of(self.envs, [each[0] for each in starts], [each[1] for each in starts])
        return self.frame, EachOwn(choices)

    def step(self, actions: Array) -> Outcome:
        rows = np.flatnonzero(~self.ended)
        envs = [self.inner[row] for row in rows]
        observations, rewards, terminated, truncated, infos = zip(*_step(envs, actions[rows].tolist()), strict=True)
        self.t += 1
        self.frame = {name: values.copy() for name, values in self.frame.items()}
        for name, values in self._frame_of(envs, observations, infos).items():
            self.frame[name][rows] = values
        reward, ends, cuts = np.zeros(self.n), np.zeros(self.n, dtype=bool), np.zeros(self.n, dtype=bool)
        reward[rows], ends[rows], cuts[rows] = np.ravel(rewards), np.ravel(terminated), np.ravel(truncated)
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


def _step(envs: Sequence[Any], actions: Sequence[int]) -> list[Step]:
    if type(envs[0]) is Confound and "step" not in vars(envs[0]):
        return step_together(envs, actions)
    return [env.step(action) for env, action in zip(envs, actions, strict=True)]


def _all_layers(env: Any) -> list[Any]:
    layers = layers_of(env)
    return layers + layers_of(layers[-1].confounded) if isinstance(layers[-1], ConfoundedTask) else layers


def _blueprint_of(env: gym.Env[Any, Any]) -> Blueprint:
    for layer in _all_layers(env):
        if is_watcher(layer) and type(layer) not in CHECKERS:
            raise Untrusted(f"{type(layer).__name__} would see only some of the episodes")
    if env.render_mode == "human":
        raise Untrusted("it is being rendered")
    try:
        return Blueprint(env, share_large_arrays=True)
    except NotCopyable as error:
        raise Untrusted(f"the task cannot be copied ({error})") from error


def _traces(envs: Sequence[Any], seeds: Sequence[int]) -> list[list[bytes]]:
    """What each shows at each step of one episode of its advice. They take turns, so that a shared state tells."""
    space = envs[0].observation_space
    latest: dict[int, Any] = {}
    for place, (env, seed) in enumerate(zip(envs, seeds, strict=True)):
        observation, info = env.reset(seed=seed)
        latest[place] = observation, 0.0, False, False, info
    traces: list[list[bytes]] = [[] for _ in envs]
    while latest:
        for place, (observation, reward, terminated, truncated, info) in list(latest.items()):
            shown = [to_rows(space, observation, 1), reward, terminated, truncated]
            shown += [info.get(key, ()) for key in ("U", "W", "Z", "recommendation", "action_mask")]
            traces[place].append(b"".join(np.asarray(each, dtype=float).tobytes() for each in shown))
            if terminated or truncated or len(traces[place]) > MOST_TRIAL_STEPS:
                del latest[place]
            else:
                latest[place] = envs[place].step(info["recommendation"])
    return traces


def _state_of(env: Any) -> dict[str, bytes]:
    """By name, the attributes of each layer that can be copied."""
    layers = _all_layers(env)
    stand_ins = {id(layer): None for layer in layers}
    state = {}
    for layer in layers:
        for name, value in vars(layer).items():
            try:
                content = Blueprint(value, stand_ins, share_large_arrays=True).content
            except NotCopyable:
                continue
            state[f"{type(layer).__name__}.{name}"] = content
    return state


def _changed(before: dict[str, bytes], after: dict[str, bytes]) -> str | None:
    names = [name for name in after if before.get(name) != after[name]]
    return next((name for name in names if "._" not in name), names[0] if names else None)
