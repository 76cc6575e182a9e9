"""The one loop behind ``collect`` and ``evaluate``."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from confounded_envs.rollouts.copies import CopiesSource, confound_in, copier_of, failing_safely
from confounded_envs.rollouts.policy import Actor, Privileged, ask, follow, start_batch
from confounded_envs.rollouts.sb3 import Playable, as_policy
from confounded_envs.rollouts.sources import SEEDS, Draws, Frame, GymSource, ModelSource, open_source
from confounded_envs.rollouts.spaces import check_numbers
from confounded_envs.rollouts.tape import SEEN, Tape, Viewer
from confounded_envs.support import Array, check_int, draw, long_job, progress
from confounded_envs.support.gym_types import Env, SingleOrVector
from confounded_envs.wrappers.copying import state_of_tables
from confounded_envs.wrappers.stateless import NotCopyable, is_users_code, tables_of_shared
from confounded_envs.wrappers.watch import drawn_from, global_generators

MAX_EPISODES = 100_000_000
ROLLING_OUT = "rolling out episodes"
MAX_EPISODE_STEPS = 100_000
MAX_COPIES = 10_000
LEAST_EPISODES = 8  # Fewer are played sooner than copies are made.
#: A user's policy may never have met a batch. So this many of its episodes and steps are played both ways.
LEAST_CHECKED_EPISODES = 4
MOST_CHECKED_EPISODES = 32
CHECKED_STEPS = 300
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

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, episodes: slice) -> Batch:
        steps = {name: tape[:, episodes] for name, tape in self.steps.items()}
        per_episode = self.o0, self.lengths, self.truncated, self.timed_out, self.returns
        return Batch(steps, *(each[episodes] for each in per_episode))

    def course(self, episode: int) -> list[bytes]:
        """What a policy saw, did and earned in it."""
        return [self.steps[name][: self.lengths[episode], episode].tobytes() for name in (*SEEN, "action", "reward")]


class Rollout(NamedTuple):
    """How to play.

    Attributes:
        policy: who acts.
        record: what a batch keeps besides what a policy sees: entries of a frame, or ``"propensity"``.
        randomize: the chance, at each step, that the action is drawn uniformly instead.
    """

    policy: Actor
    record: tuple[str, ...] = ()
    randomize: float = 0.0


def choose_seed(env: SingleOrVector, seed: int | None) -> int:
    if seed is None:
        own = env.np_random  # Gymnasium's sync and async vector environments have one for each copy.
        if not isinstance(own, tuple):
            return int(np.random.default_rng(own if isinstance(own, np.random.Generator) else None).integers(2**62))
        # An async one hands out copies, which a draw here does not advance, but the seeded reset that follows does.
        return int(np.random.default_rng([each.integers(2**62) for each in own]).integers(2**62))
    check_int("seed", seed, 0)
    return seed


class Player:
    """Plays seeded episodes of one environment, for one policy after another.

    Args:
        env: a Gymnasium environment that keeps the info contract.
        episodes, seed: of each rollout.
        copies: of a task under ``Confound``, the most to roll out together. By default as many as pay.
    """

    def __init__(self, env: SingleOrVector, episodes: int, seed: int, copies: int | None = None) -> None:
        check_int("episodes", episodes, 1, MAX_EPISODES)
        if copies is not None:
            check_int("copies", copies, 1, MAX_COPIES)
        self.episodes = episodes
        self.seed = seed
        self.most_copies = copies
        self.source = open_source(env)
        check_numbers(self.source.observation_space, "Leave it out with gymnasium.wrappers.FilterObservation")
        self.may_copy = confound_in(env) is not None and copies != 1 and episodes > LEAST_EPISODES
        self.proven_copies: CopiesSource | None = None

    def returns(self, policy: Playable) -> Array:
        return self.play(policy, lambda batches: np.concatenate([batch.returns for batch in batches]))

    @long_job()
    def play(
        self,
        policy: Playable,
        gather: Callable[[Iterator[Batch]], Result],
        record: tuple[str, ...] = (),
        randomize: float = 0.0,
    ) -> Result:
        """What ``gather`` makes of the batches. The last two arguments are those of a :class:`Rollout`."""
        rollout = Rollout(as_policy(policy, self.source.observation_space), record, randomize)
        return gather(self._batches(rollout, policy.rule if isinstance(policy, Privileged) else policy))

    def _batches(self, rollout: Rollout, code: object) -> Iterator[Batch]:
        """On copies for as long as they are shown to be right, and from there on the user's own environment."""
        seeds = np.random.default_rng(self.seed)
        left = self.episodes
        doing = ROLLING_OUT
        if self.may_copy and isinstance(self.source, GymSource):
            try:
                for batch in self._with_copies(self.source.env, rollout, code):
                    seeds.integers(SEEDS, size=(len(batch), 2))  # Those that it used.
                    left -= len(batch)
                    yield batch
            except NotCopyable as reason:
                doing = f"{ROLLING_OUT} one at a time, because {reason}"
        while left:
            batch = _play_batch(self.source, rollout, seeds, left, self._progress(doing))
            left -= len(batch)
            yield batch

    def _with_copies(self, env: Env, rollout: Rollout, code: object) -> Iterator[Batch]:
        """The first episodes are played on ``env`` itself, and copies must then play them in the same way."""
        proven, self.proven_copies = self.proven_copies, None
        policys_tables = tables_of_shared(code)
        tables = copier_of(env, policys_tables).tables
        tables_before = state_of_tables(tables)
        generators_before = global_generators()
        first = []
        for batch in self._first_episodes(rollout, is_users_code(code)):
            first.append(batch.course(0))
            yield batch
        if self.episodes - len(first) < LEAST_EPISODES:
            return
        if generator := drawn_from(generators_before):
            raise NotCopyable(f"the policy or the task draws from {generator}")
        if state_of_tables(tables) != tables_before:
            raise NotCopyable("the policy or the task writes to a table outside it")
        if proven and code is follow:
            copies = proven
        else:
            copies = CopiesSource(copier_of(env, policys_tables), self.most_copies, self.episodes, batch.lengths[0])
        yield from self._on_copies(copies, rollout, first)
        if state_of_tables(tables) != tables_before:
            raise ValueError("the policy or the task wrote to a table that all its copies share: pass copies=1")
        copies.finish()
        self.proven_copies = copies

    def _first_episodes(self, rollout: Rollout, is_users_policy: bool) -> Iterator[Batch]:
        seeds = np.random.default_rng(self.seed)
        steps = 0
        for played in range(min(MOST_CHECKED_EPISODES if is_users_policy else 1, self.episodes)):
            if played >= LEAST_CHECKED_EPISODES and steps >= CHECKED_STEPS:
                return
            batch = _play_batch(self.source, rollout, seeds, self.episodes - played, self._progress(ROLLING_OUT))
            steps += batch.lengths[0]
            yield batch

    def _on_copies(self, copies: CopiesSource, rollout: Rollout, first: list[list[bytes]]) -> Iterator[Batch]:
        """All but the ``first`` episodes, which it compares. A batch is given out only once it has been checked."""
        if not copies.has_played:  # Most tasks that remember show it at once, which spares them a whole batch.
            _checked_batch(copies, Rollout(follow), np.random.default_rng(self.seed), 1, lambda left: None)
        seeds = np.random.default_rng(self.seed)
        played = 0
        while played < self.episodes:
            batch = _checked_batch(copies, rollout, seeds, self.episodes - played, self._progress(ROLLING_OUT))
            known = first[played : played + len(batch)]
            if known != [batch.course(episode) for episode in range(len(known))]:
                raise NotCopyable("the policy or the task acts in another way in a batch")
            played += len(batch)
            if len(known) < len(batch):
                yield batch[len(known) :]

    def _progress(self, doing: str) -> Callable[[float], None]:
        return lambda left: progress(doing, self.episodes - left, self.episodes)


def _checked_batch(
    copies: CopiesSource, rollout: Rollout, seeds: np.random.Generator, wanted: int, show_left: Callable[[float], None]
) -> Batch:
    with failing_safely():
        batch = _play_batch(copies, rollout, seeds, wanted, show_left)
    copies.check_forgetful()
    return batch


def _play_batch(
    source: ModelSource | GymSource,
    rollout: Rollout,
    seeds: np.random.Generator,
    wanted: int,
    show_left: Callable[[float], None],
) -> Batch:
    policy, record, randomize = rollout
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
            steps = {name: array[: t + 2] for name, array in tape.arrays.items()}
            show_left(max(wanted - n, 0))
            batch = Batch(steps, o0, lengths, truncated, timed_out, returns)
            return batch if n <= wanted else batch[:wanted]
        still_to_play = going * max(1 - t / source.limit, 0) if source.limit else going
        show_left(max(wanted - n, 0) + still_to_play)
    raise ValueError(f"an episode passed the limit of {MAX_EPISODE_STEPS:,} steps: give the environment a time limit")


def _guesses(frame: Frame, n_actions: int, rng: Draws) -> Array:
    """Uniform among the allowed actions."""
    n = len(frame["recommendation"])
    if "allowed" in frame:
        return draw(frame["allowed"] / frame["allowed"].sum(axis=1, keepdims=True), rng.random(n))
    return rng.integers(n_actions, size=n)
