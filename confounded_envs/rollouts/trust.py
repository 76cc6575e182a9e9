"""Whether copies of a task give what the task itself would.

They do if they behave as it does, and if no episode leaves a mark on the next. A trial checks both before a rollout.
A rare event or the policy's own actions can leave a mark too, so the copies are examined again after they have played.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from confounded_envs.envs.task import ConfoundedTask
from confounded_envs.rollouts.spaces import to_rows
from confounded_envs.wrappers.confound import step_together
from confounded_envs.wrappers.copying import Blueprint
from confounded_envs.wrappers.inspection import Draws, SharedVariables, digest
from confounded_envs.wrappers.layers import CHECKERS, is_watcher, layers_of, step_limit, without_checkers

#: The trial plays at least this many steps, in at least two episodes. Each is cut off after the most.
LEAST_TRIAL_STEPS = 60
MOST_TRIAL_STEPS = 1000
#: Once an episode has overwritten an attribute in this many copies, it is taken for scratch space, and only sampled.
ENOUGH_OVERWRITES = 32
SAMPLED = 16
#: Copying may take about as long as a trivial policy would on its own, and always this long.
SECONDS_PER_STEP = 1e-4
LEAST_SECONDS = 0.3
LEAST_COPIES = 4
#: A wrapper's arguments and its spec are never read by a step.
UNREAD = ("_saved_kwargs", "_cached_spec", "spec")

State = dict[str, bytes]


class Untrusted(ValueError):
    """Copies would not give what the environment itself gives. The message says why."""


def all_layers(env: Any) -> list[Any]:
    layers = layers_of(env)
    return layers + layers_of(layers[-1].confounded) if isinstance(layers[-1], ConfoundedTask) else layers


class Trial:
    """Raises :class:`Untrusted`, or gives the ``blueprint``, the ``affordable`` copies and the ``longest`` episode.

    The original is played only once copies have shown that those very episodes leave no mark.
    """

    def __init__(self, env: gym.Env[Any, Any], seeds: list[int], episodes: int) -> None:
        for layer in all_layers(env):
            if is_watcher(layer) and type(layer) not in CHECKERS:
                raise Untrusted(f"{type(layer).__name__} would see only some of the episodes")
        if env.render_mode == "human":
            raise Untrusted("it is being rendered")
        self.seed = seeds[0]
        self.overwrites: Counter[str] = Counter()
        draws = Draws()
        try:
            self.blueprint = Blueprint(env, share_large_arrays=True)
            self._afford(episodes * (step_limit(env) or MOST_TRIAL_STEPS))
            self._try_one(SharedVariables(env), draws)
            self._afford(episodes * len(self.trace))
            seeds = seeds[: min(max(LEAST_TRIAL_STEPS // len(self.trace), 2), self.affordable)]
            copies = [self.blueprint.build() for _ in seeds]
            together = _traces(copies, seeds)
            self.examine(copies)
        except Exception as error:  # If the fault is the task's own, the original will raise it again.
            draws.undo()
            failed = f"the task cannot be copied, or a copy failed ({type(error).__name__}: {error})"
            raise Untrusted(error if isinstance(error, Untrusted) else failed) from error
        if together != [_traces([env], [seed])[0] for seed in seeds]:
            raise Untrusted("copies of the task do not behave as it does")
        self.longest = max(map(len, together))

    def _afford(self, steps: int) -> None:
        self.affordable = int(max(SECONDS_PER_STEP * steps, LEAST_SECONDS) / self.blueprint.seconds)
        if self.affordable < LEAST_COPIES:
            raise Untrusted("the task or its expert holds too many objects to be worth copying")

    def _try_one(self, shared: SharedVariables, draws: Draws) -> None:
        """Play one episode twice. The first may fill caches."""
        copy = self.blueprint.build()
        self.trace = _traces([copy], [self.seed])[0]
        self.after_episode = _state_of(copy)
        variables = shared.digests()
        again = _traces([copy], [self.seed])[0]
        if changed := shared.changed(variables):
            shared.restore(changed)
        if changed := changed or _changes(self.after_episode, _state_of(copy)):
            raise _marked(changed)
        if generator := draws.used():
            raise Untrusted(f"it draws from {generator}")
        if again != self.trace:
            raise Untrusted("one seed gives two different episodes")
        copy.reset(seed=self.seed)
        self.after_reset = _state_of(copy)

    def examine(self, copies: Sequence[Any]) -> None:
        """Raises :class:`Untrusted` if an episode has left a mark on one of them."""
        for place, copy in enumerate(copies):
            copy.reset(seed=self.seed)
            left_over = _changes(self.after_reset, _state_of(copy))
            is_scratch = all(self.overwrites[name] >= ENOUGH_OVERWRITES for name in left_over)
            if not left_over or (is_scratch and place % SAMPLED):
                continue
            if _traces([copy], [self.seed])[0] != self.trace:
                raise _marked(left_over)
            if lasting := _changes(self.after_episode, _state_of(copy)):
                raise _marked(lasting)
            self.overwrites.update(left_over)


def _marked(names: list[str]) -> Untrusted:
    return Untrusted(f"{names[-1]} keeps something from one episode to the next")


def _traces(envs: Sequence[Any], seeds: Sequence[int]) -> list[list[bytes]]:
    """What each shows at each step of one episode of its advice. They move together, so that a shared state tells."""
    space = envs[0].observation_space
    starts = [env.reset(seed=seed) for env, seed in zip(envs, seeds, strict=True)]
    latest = {place: (observation, 0.0, False, False, info) for place, (observation, info) in enumerate(starts)}
    traces: list[list[bytes]] = [[] for _ in envs]
    while True:
        advice = {}
        for place, (observation, reward, terminated, truncated, info) in latest.items():
            shown = [to_rows(space, observation, 1), reward, terminated, truncated]
            shown += [info.get(key, ()) for key in ("U", "W", "Z", "recommendation", "action_mask")]
            traces[place].append(b"".join(np.asarray(each, dtype=float).tobytes() for each in shown))
            if not (terminated or truncated or len(traces[place]) > MOST_TRIAL_STEPS):
                advice[place] = info["recommendation"]
        if not advice:
            return traces
        going = [without_checkers(envs[place]) for place in advice]
        latest = dict(zip(advice, step_together(going, list(advice.values())), strict=True))


def _state_of(env: Any) -> State:
    """A digest of each attribute of each layer."""
    layers = all_layers(env)
    kinds = tuple({type(layer) for layer in layers})
    state: State = {}
    for layer in layers:
        for name, value in vars(layer).items():
            if name not in UNREAD and type(layer) not in CHECKERS:
                label = f"{type(layer).__name__}.{name}"
                state[label] = state.get(label, b"") + digest(value, kinds)
    return state


def _changes(before: State, after: State) -> list[str]:
    return [name for name in before | after if before.get(name) != after.get(name)]
