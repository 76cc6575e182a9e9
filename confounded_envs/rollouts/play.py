"""The one loop behind ``collect`` and ``evaluate``."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from confounded_envs.rollouts.copies import LEAST_EPISODES, CopiesSource, confound_in
from confounded_envs.rollouts.policy import ask, follow, start_batch
from confounded_envs.rollouts.sb3 import as_policy
from confounded_envs.rollouts.sources import Frame, open_source
from confounded_envs.rollouts.spaces import check_numbers
from confounded_envs.rollouts.tape import SEEN, Tape, Viewer
from confounded_envs.rollouts.trust import LEAST_COPIES, Untrusted
from confounded_envs.rollouts.vetting import vet
from confounded_envs.support import Array, check_int, draw, long_job, progress, warn

MAX_EPISODES = 100_000_000
ROLLING_OUT = "rolling out episodes"
MAX_EPISODE_STEPS = 100_000
MAX_COPIES = 10_000
#: A user's policy is tried on a batch of this many episodes, and then alone on about this many of their steps.
TRIAL_BATCH = 32
TRIAL_STEPS = 300
Result = TypeVar("Result")


@dataclass(frozen=True)
class Batch:
    """Finished episodes. ``steps`` holds (time, episode, ...) arrays, whose entries past an episode's end are junk."""

    steps: dict[str, Array]
    o0: Array
    lengths: Array
    truncated: Array
    timed_out: Array
    returns: Array


def choose_seed(env: Any, seed: int | None) -> int:
    if seed is None:
        own = env.np_random  # Gymnasium's sync and async vector environments have one for each copy.
        if not isinstance(own, tuple):
            return int(np.random.default_rng(own if isinstance(own, np.random.Generator) else None).integers(2**62))
        # An async one hands out copies, which a draw here does not advance, but the seeded reset that follows does.
        return int(np.random.default_rng([each.integers(2**62) for each in own]).integers(2**62))
    check_int("seed", seed, 0)
    return seed


class BatchFailed(Untrusted):
    """An error that the trials did not meet. It may be the batch's doing, or one that will recur."""


class Player:
    """Plays seeded episodes of one environment, for one policy after another.

    Args:
        env: a Gymnasium environment that keeps the info contract.
        episodes, seed: of each rollout.
        copies: of a task under ``Confound``, the most to roll out together. By default as many as pay.
    """

    def __init__(self, env: Any, episodes: int, seed: int, copies: int | None = None) -> None:
        check_int("episodes", episodes, 1, MAX_EPISODES)
        self.episodes = episodes
        self.seed = seed
        self.source = open_source(env)
        check_numbers(self.source.observation_space, "Leave it out with gymnasium.wrappers.FilterObservation")
        self.copies: CopiesSource | None = None
        self.why_alone: str | None = None
        if copies is not None:
            check_int("copies", copies, 1, MAX_COPIES)
        if confound_in(env) is not None and copies != 1 and episodes >= LEAST_EPISODES:
            try:
                self.copies = CopiesSource(env, copies, seed, episodes)
            except Untrusted as reason:
                self.why_alone = str(reason)

    def returns(self, policy: Any) -> Array:
        return self.play(policy, lambda batches: np.concatenate([batch.returns for batch in batches]))

    @long_job()
    def play(
        self,
        policy: Any,
        gather: Callable[[Iterator[Batch]], Result],
        record: tuple[str, ...] = (),
        randomize: float = 0.0,
    ) -> Result:
        """What ``gather`` makes of the batches. It is called again if copies prove unfit on the way.

        A batch keeps what a policy sees and the entries named in ``record``: a frame's, or ``"propensity"``. At each
        step, with chance ``randomize``, the action is drawn uniformly instead.
        """
        policy = as_policy(policy, self.source.observation_space)
        why_alone = self.why_alone
        failed = False
        if self.copies:
            try:
                return gather(self._together(self.copies, policy, record, randomize))
            except Untrusted as reason:
                why_alone = str(reason)
                failed = isinstance(reason, BatchFailed)
        doing = f"rolling out episodes one at a time, because {why_alone}" if why_alone else ROLLING_OUT
        result = gather(self._batches(self.source, policy, record, randomize, doing))
        if failed:  # The error did not recur, so nothing else will show it.
            warn(f"the episodes were played again, one at a time, because {why_alone}. Pass copies=1 to start so")
        return result

    def _batches(
        self, source: Any, policy: Any, record: tuple[str, ...], randomize: float, doing: str
    ) -> Iterator[Batch]:
        def show_left(episodes: float) -> None:
            progress(doing, self.episodes - episodes, self.episodes)

        seeds = np.random.default_rng(self.seed)
        left = self.episodes
        while left:
            batch = _play_batch(source, policy, seeds, left, record, randomize, show_left)
            left -= len(batch.lengths)
            yield batch

    def _together(
        self, copies: CopiesSource, policy: Any, record: tuple[str, ...], randomize: float
    ) -> Iterator[Batch]:
        """The copies are examined after the first batch, which finds most marks early, and after the last."""
        draws = vet(policy, copies.trial.blueprint, partial(self._trial_actions, copies, randomize))
        played = 0
        try:
            for batch in self._batches(copies, policy, record, randomize, ROLLING_OUT):
                if generator := draws.used():
                    raise Untrusted(f"the policy draws from {generator}: let it return probabilities")
                is_first = not played
                played = played + len(batch.lengths)
                if is_first or played == self.episodes:
                    copies.examine()
                yield batch
        except Untrusted:
            draws.undo()
            raise
        except Exception as error:
            draws.undo()
            raise BatchFailed(f"a batch of them failed ({type(error).__name__}: {error})") from error
        copies.finish()

    def _trial_actions(self, copies: CopiesSource, randomize: float, policy: Any, together: bool) -> list[Array]:
        """Those of the rollout's first few episodes. Alone, it stops once there are enough to compare."""
        count = min(TRIAL_BATCH, copies.most, self.episodes)
        seeds = np.random.default_rng(self.seed)
        actions = list[Array]()
        for wanted in [count] if together else [1] * count:
            batch = _play_batch(copies, policy, seeds, wanted, (), randomize, lambda episodes: None)
            actions += [batch.steps["action"][:length, place] for place, length in enumerate(batch.lengths)]
            if len(actions) >= LEAST_COPIES and sum(map(len, actions)) >= TRIAL_STEPS:
                break
        return actions


def _play_batch(
    source: Any,
    policy: Any,
    seeds: np.random.Generator,
    wanted: int,
    record: tuple[str, ...],
    randomize: float,
    show_left: Callable[[float], None],
) -> Batch:
    frame, rng = source.start(seeds, wanted)
    o0 = frame["O_0"]
    n = len(frame["recommendation"])
    kept = [name for name in (*SEEN, *record, "allowed") if name in frame]
    alive = np.arange(n) < wanted
    timed_out = np.zeros(n, dtype=bool)
    lengths = np.zeros(n, dtype=np.int64)
    returns = np.zeros(n)
    truncated = np.zeros(n, dtype=bool)
    tape = Tape()
    tape.write(0, {"action": lengths, **{name: frame[name] for name in kept}})
    viewer = Viewer(tape, n)
    start_batch(policy, int(alive.sum()))
    for t in range(MAX_EPISODE_STEPS):
        rows: Array | slice = slice(None) if alive.all() else np.flatnonzero(alive)
        if policy is follow:
            answer = frame["recommendation"][rows]
        else:
            hidden = frame["U"][rows].astype(float)
            one_for_all = not isinstance(source, CopiesSource)
            answer = ask(policy, viewer.history(t, alive), source.n_actions, hidden, one_for_all)
        actions = np.zeros(n, dtype=np.int64)
        chance = np.ones(n)
        actions[rows] = draw(answer, rng.random(n)[rows]) if answer.ndim == 2 else answer
        if "propensity" in record and answer.ndim == 2:
            chance[rows] = np.minimum(answer[np.arange(len(answer)), actions[rows]], 1)
        if randomize:
            drawn = rng.random(n) < randomize
            actions = np.where(drawn, _guesses(frame, source.n_actions, rng), actions)
            tape.write(t, {"randomized": drawn})
        if "propensity" in record:
            tape.write(t, {"propensity": chance})

        frame, reward, terminated, cut = source.step(actions)
        if not np.isfinite(reward[rows]).all():
            raise ValueError(f"the environment returned a reward that is not finite at step {t}")
        tape.write(t, {"action": actions, "reward": reward})
        tape.write(t + 1, {name: frame[name] for name in kept})
        returns[rows] += reward[rows]
        lengths += alive
        truncated |= alive & cut & ~terminated
        if (alive & terminated).any():
            timed_out |= alive & terminated & source.out_of_time()
        alive &= ~(terminated | cut)
        if not (going := int(alive.sum())):
            steps = {name: array[: t + 2, :wanted] for name, array in tape.arrays.items()}
            show_left(max(wanted - n, 0))
            return Batch(steps, o0[:wanted], lengths[:wanted], truncated[:wanted], timed_out[:wanted], returns[:wanted])
        still_to_play = going * max(1 - t / source.limit, 0) if source.limit else going
        show_left(max(wanted - n, 0) + still_to_play)
    raise ValueError(f"an episode passed the limit of {MAX_EPISODE_STEPS:,} steps: give the environment a time limit")


def _guesses(frame: Frame, n_actions: int, rng: Any) -> Array:
    """Uniform among the allowed actions."""
    n = len(frame["recommendation"])
    if "allowed" in frame:
        return draw(frame["allowed"] / frame["allowed"].sum(axis=1, keepdims=True), rng.random(n))
    return rng.integers(n_actions, size=n)
