"""Copies of an environment, by ``copy.deepcopy``. That shares functions and classes, and all that they can reach."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Generic, TypeVar

import gymnasium as gym

from confounded_envs.support.gym_types import SingleOrVector
from confounded_envs.wrappers.layers import all_layers, is_watcher
from confounded_envs.wrappers.snapshot import UNREAD, NotCopyable, Snapshot

Original = TypeVar("Original", bound=SingleOrVector)


@contextmanager
def failing_safely() -> Iterator[None]:
    """If the copies are not the cause of an error, the user's own environment will raise it again."""
    try:
        yield
    except NotCopyable:
        raise
    except Exception as error:
        raise NotCopyable(f"copies failed ({type(error).__name__}: {error})") from error


class Copier(Generic[Original]):
    """Makes copies without the wrappers that only watch.

    Attributes:
        shared: the policy, and what the copies have in common. They stand for ``env`` only while it does not change.
        size: of a copy, in bytes.
    """

    def __init__(self, env: Original, policy: object = None) -> None:
        self.env = env
        own = Snapshot(env)
        self.size = len(own.state)
        self.shared = [policy, *own.uncopied]
        reached = Snapshot(self.shared, enters_code=True).parts()
        for part in reached.values():
            if isinstance(part, (gym.Env, gym.vector.VectorEnv)):
                raise NotCopyable(f"some code reads {type(part).__name__}, which all copies would share")
        unread = [vars(layer).get(name) for layer in all_layers(env) for name in UNREAD]
        in_both = [reached[place] for place in own.parts() if place in reached]
        self.kept = {id(part): part for part in (*own.uncopied, *unread, *in_both)}

    @failing_safely()
    def copy(self) -> Original:
        memo = dict(self.kept)
        for layer in reversed(all_layers(self.env)):
            if is_watcher(layer):
                memo[id(layer)] = copy.deepcopy(layer.env, memo)
        return copy.deepcopy(self.env, memo)


def have_equal_tasks(made: SingleOrVector, env: SingleOrVector) -> bool:
    """A task that is copied by its constructor, as with ``EzPickle``, loses its later settings."""
    return Snapshot(made.unwrapped).state == Snapshot(env.unwrapped).state


def twin(env: Original) -> Original | None:
    """A copy to try things on, or ``None`` if no copy can stand for it."""
    with suppress(NotCopyable):
        made = Copier(env).copy()
        if have_equal_tasks(made, env):
            return made
    return None
