"""Batch data from an environment."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any, cast

import numpy as np

from confounded_envs.data.dataset import Dataset
from confounded_envs.data.episode_arrays import origins
from confounded_envs.data.images import image_type, packed
from confounded_envs.data.tasks import task_of
from confounded_envs.rollouts.copies import confound_in
from confounded_envs.rollouts.play import Batch, Player, choose_seed
from confounded_envs.rollouts.policy import follow
from confounded_envs.rollouts.replaying import replay_log, replay_of
from confounded_envs.rollouts.sb3 import Playable
from confounded_envs.rollouts.sources import ModelSource, open_source
from confounded_envs.rollouts.spaces import categorical_columns, check_actions, space_to_json
from confounded_envs.support import Array, check_int, check_range, warn
from confounded_envs.support.gym_types import SingleOrVector
from confounded_envs.wrappers.layers import step_limit

MAX_STEPS = 50_000_000


def collect(
    env: SingleOrVector,
    episodes: int,
    seed: int | None = None,
    *,
    policy: Playable | None = None,
    keep_hidden: bool = False,
    randomize: float = 0.0,
    copies: int | None = None,
) -> Dataset:
    """Log episodes in which the behavior agent acts.

    Args:
        env: a Gymnasium environment, single or vector, that keeps the info contract. Wrappers are honoured.
        episodes: how many. The limit is 50 million steps in all.
        seed: by default drawn from the environment's ``np_random``.
        policy: lets another policy act. The recommendations are still logged, and its chance of each action that it
            took is the ``propensity``.
        keep_hidden: also store U, as ``Dataset.u``.
        randomize: the chance, at each step, that the action is drawn uniformly from those allowed instead. Those
            rows are marked as ``randomized``, with their propensity.
        copies: as in :func:`evaluate`.

    >>> import gymnasium as gym
    >>> collect(gym.make("ConfoundedPOMDP-v0", horizon=4), episodes=10, seed=0)
    Dataset(episodes=10, steps=40, actions=2, state=2, z=1, w=1, o0=1)
    """
    source = open_source(env)
    check_actions(source.n_actions)
    check_range("randomize", randomize, 0, 1)
    if replay := replay_of(env):
        check_int("episodes", episodes, 1, MAX_STEPS)
        return cast(Dataset, replay_log(replay, policy, episodes, choose_seed(env, seed), keep_hidden, randomize))
    record = ("W", "U", *source.logged_roles) if keep_hidden else ("W", *source.logged_roles)
    if policy is not None:
        record += ("propensity",)
    if (images := image_type(source.observation_space)) is not None and policy is None:
        copies = copies or 1  # A batch holds images as floats, and there is no policy to ask less often.
    seed = choose_seed(env, seed)
    player = Player(env, episodes, seed, copies)
    gather = partial(_gather, episodes=episodes, roles=source.logged_roles, images=images)
    arrays = player.play(follow if policy is None else policy, gather, record, randomize)
    arrays.setdefault("randomized", False)
    if randomize:
        guessing = 1 / (arrays["allowed"].sum(axis=1) if "allowed" in arrays else source.n_actions)
        arrays["propensity"] = np.where(arrays["randomized"], guessing, arrays.get("propensity", 0))
    longest = int(arrays["lengths"].max())
    limit = step_limit(env, reached=longest)
    data = Dataset(
        **arrays,
        n_actions=source.n_actions,
        horizon=max(limit or 0, longest),
        categorical=categorical_columns(source.observation_space),
        open_ended=limit is None,
        task=task_of(env),
        space=space_to_json(source.observation_space),
        origin=origins(str(seed).encode(), episodes),
    )
    if isinstance(source, ModelSource) and (schema := source.model._schema):
        data = data.replace(schema=schema)
    mask = None if confound_in(env) is None else data.allowed
    if mask is not None and not mask[np.arange(len(mask)), data.recommendation].all():
        warn("some advice is forbidden by a mask that the expert never saw: put its wrapper inside Confound")
    return data


def _gather(batches: Iterator[Batch], episodes: int, roles: tuple[str, ...], images: np.dtype | None) -> dict[str, Any]:
    """The arguments of a Dataset that are arrays."""
    parts: dict[str, list[Array]] = defaultdict(list)
    final: dict[str, list[Array]] = defaultdict(list)
    steps = played = 0
    for batch in batches:
        steps = steps + int(batch.lengths.sum())
        played = played + len(batch.lengths)
        if steps > MAX_STEPS or (played >= 100 and steps / played * episodes > MAX_STEPS):
            raise ValueError(f"{episodes:,} episodes would pass the limit of {MAX_STEPS:,} steps: collect fewer")
        episode, t = np.nonzero(np.arange(batch.lengths.max()) < batch.lengths[:, None])
        for name, tape in batch.steps.items():
            # A mediator follows the action, so it shows in the next step's info.
            parts[name.lower()].append(tape[t + (name == "mediator"), episode])
            if name not in ("action", "reward", "randomized", "propensity", "allowed", *roles):
                final[name.lower()].append(tape[batch.lengths, np.arange(len(batch.lengths))])
        if images is not None:
            for kept in (parts["observation"], final["observation"]):
                kept[-1] = packed(kept[-1], images)
        for name in ("o0", "lengths", "truncated", "timed_out"):
            parts[name].append(getattr(batch, name))
    arrays: dict[str, Any] = {name: np.concatenate(parts.pop(name)) for name in list(parts)}
    arrays["observation"].flags.writeable = False
    return arrays | {"final": {name: np.concatenate(chunks) for name, chunks in final.items()}}
