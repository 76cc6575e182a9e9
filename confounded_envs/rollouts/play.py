"""The one loop behind ``collect`` and ``evaluate``."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from confounded_envs.rollouts.copies import CopiesSource, Lookout, confound_in, copier_of
from confounded_envs.rollouts.policy import Actor, ask, follow, start_batch
from confounded_envs.rollouts.sb3 import Playable, as_policy
from confounded_envs.rollouts.sources import SEEDS, Draws, Frame, GymSource, ModelSource, open_source
from confounded_envs.rollouts.spaces import check_numbers
from confounded_envs.rollouts.tape import SEEN, Tape, Viewer
from confounded_envs.support import Array, check_int, draw, long_job, progress
from confounded_envs.support.gym_types import Env, SingleOrVector
from confounded_envs.wrappers.copying import failing_safely, have_equal_tasks
from confounded_envs.wrappers.snapshot import NotCopyable, Snapshot, library_of
from confounded_envs.wrappers.watch import drawn_from, global_generators

MAX_EPISODES = 100_000_000
ROLLING_OUT = "rolling out episodes"
KEEPS_A_STATE = "the policy or the task keeps a state that its copies would share"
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
        """All that happened in it. A batch may round a propensity in another way."""
        tapes = [tape for name, tape in self.steps.items() if name != "propensity"]
        return [tape[: self.lengths[episode], episode].tobytes() for tape in tapes]

    def repeat_last(self, env: Env, seed: int) -> None:
        env.reset(seed=seed)
        for action in self.steps["action"][: self.lengths[-1], -1].tolist():
            env.step(action)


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
        self.spare_copies: list[Env] = []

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
        return gather(self._batches(rollout, policy))

    def _batches(self, rollout: Rollout, policy: Playable) -> Iterator[Batch]:
        """On copies for as long as they are shown to be right, and from there on the user's own environment."""
        seeds = np.random.default_rng(self.seed)
        left = self.episodes
        doing = ROLLING_OUT
        if self.may_copy and isinstance(self.source, GymSource):
            try:
                for batch in self._with_copies(self.source, rollout, policy):
                    seeds.integers(SEEDS, size=(len(batch), 2))  # Those that it used.
                    left -= len(batch)
                    yield batch
            except NotCopyable as reason:
                doing = f"{ROLLING_OUT} one at a time, because {reason}"
        while left:
            batch = _play_batch(self.source, rollout, seeds, left, self._progress(doing))
            left -= len(batch)
            yield batch

    def _with_copies(self, source: GymSource, rollout: Rollout, policy: Playable) -> Iterator[Batch]:
        """The first episodes are played on the user's own environment, and must change nothing that copies share."""
        spare, self.spare_copies = self.spare_copies, []
        shared = Lookout(copier_of(source.env, policy).shared)
        generators = global_generators()
        policys_code = Snapshot(policy, enters_code=True).uncopied
        most = 1 if all(map(library_of, policys_code)) else MOST_CHECKED_EPISODES
        seeds = np.random.default_rng(self.seed)
        first: list[Batch] = []
        while len(first) < min(most, self.episodes) and not _are_enough(first):
            show = self._progress(ROLLING_OUT, None if first else shared.glance)
            first.append(_play_batch(source, rollout, seeds, self.episodes - len(first), show))
            yield first[-1]
        if self.episodes - len(first) < LEAST_EPISODES:
            return
        if generator := drawn_from(generators):
            raise NotCopyable(f"the policy or the task draws from {generator}")
        if shared.look():
            raise NotCopyable(KEEPS_A_STATE)
        try:
            yield from self._on_copies(source, rollout, policy, first, spare)
        except NotCopyable as reason:
            if shared.look():
                raise ValueError(
                    "now and then the policy or the task changes a variable outside it, such as a global, a closure's "
                    "or a class's. Episodes that are played together would share that: pass copies=1"
                ) from reason
            raise

    def _on_copies(
        self, source: GymSource, rollout: Rollout, policy: Playable, first: list[Batch], spare: list[Env]
    ) -> Iterator[Batch]:
        """All but the ``first`` episodes, which copies must repeat. A batch is given out only once it is checked."""
        copier = copier_of(source.env, policy)
        with failing_safely():
            copies = CopiesSource(copier, self.most_copies, first[-1].lengths[0])
            first[-1].repeat_last(copies.made[0], source.world)
            is_faithful = have_equal_tasks(copies.made[0], source.env)
            copies.check_forgetful()  # Most tasks that remember show it at once, which spares them a whole batch.
            if not is_faithful:
                raise NotCopyable("a copy of the task differs from it")
            copies.made += spare
            stand_in = copy.deepcopy(policy, {id(part): part for part in Snapshot(policy).uncopied})
        if stand_in is not policy:  # A rare change then leaves the user's own policy fit to go on alone.
            rollout = rollout._replace(policy=as_policy(stand_in, source.observation_space))
        shared = Lookout([stand_in, copier.shared])

        def check_step() -> None:
            if shared.glance():
                raise NotCopyable(KEEPS_A_STATE)

        seeds = np.random.default_rng(self.seed)
        show = self._progress(ROLLING_OUT, check_step)
        played = 0
        while played < self.episodes:
            with failing_safely():
                batch = _play_batch(copies, rollout, seeds, self.episodes - played, show)[::-1]
                copies.check_forgetful()
            if shared.look():
                raise NotCopyable(KEEPS_A_STATE)
            known = first[played : played + len(batch)]
            if any(alone.course(0) != batch.course(episode) for episode, alone in enumerate(known)):
                raise NotCopyable("the policy or the task acts in another way in a batch")
            played += len(batch)
            if len(known) < len(batch):
                yield batch[len(known) :]
        batch.repeat_last(source.env, copies.world)  # It is left as it would have been alone.
        self.spare_copies = copies.made

    def _progress(self, doing: str, check: Callable[[], object] | None = None) -> Callable[[float], None]:
        """What follows each step, given the episodes that are left."""

        def after_step(left: float) -> None:
            progress(doing, self.episodes - left, self.episodes)
            if check:
                check()

        return after_step


def _are_enough(first: list[Batch]) -> bool:
    return len(first) >= LEAST_CHECKED_EPISODES and sum(each.lengths[0] for each in first) >= CHECKED_STEPS


def _play_batch(
    source: ModelSource | GymSource,
    rollout: Rollout,
    seeds: np.random.Generator,
    wanted: int,
    after_step: Callable[[float], None],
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
            after_step(max(wanted - n, 0))
            batch = Batch(steps, o0, lengths, truncated, timed_out, returns)
            return batch if n <= wanted else batch[:wanted]
        still_to_play = going * max(1 - t / source.limit, 0) if source.limit else going
        after_step(max(wanted - n, 0) + still_to_play)
    raise ValueError(f"an episode passed the limit of {MAX_EPISODE_STEPS:,} steps: give the environment a time limit")


def _guesses(frame: Frame, n_actions: int, rng: Draws) -> Array:
    """Uniform among the allowed actions."""
    n = len(frame["recommendation"])
    if "allowed" in frame:
        return draw(frame["allowed"] / frame["allowed"].sum(axis=1, keepdims=True), rng.random(n))
    return rng.integers(n_actions, size=n)
