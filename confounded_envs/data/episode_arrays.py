"""The arrays of a Dataset. Importers and exporters work on these, and ``dataset.py`` gives them to the user."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from confounded_envs.data.checks import (
    chance_array,
    flag_array,
    mask_array,
    observation_array,
    positive_array,
    real_array,
    whole_array,
)
from confounded_envs.data.images import as_rows, columns_in, holds_images
from confounded_envs.data.schema import Intake, Schema
from confounded_envs.rollouts.policy import History
from confounded_envs.rollouts.spaces import check_actions
from confounded_envs.support import Array, PathLike, check_int, read_archive, warn, write_archive

FORMAT_VERSION = 5
STEP_FIELDS: tuple[str, ...] = ("observation", "action", "reward", "z", "w", "recommendation", "u")
STEP_FIELDS += ("instrument", "mediator", "randomized", "propensity", "advised", "allowed", "blank", "guard")
STEP_FIELDS += ("unfamiliar",)
EPISODE_FIELDS = ("lengths", "o0", "truncated", "group", "probability", "weight", "timed_out", "survival")
SETTINGS = ("n_actions", "horizon", "schema", "notes", "open_ended", "intake", "task", "space")
LEAST_TO_TELL = 20  # Episodes.
ROWS_IN_CHECKSUM = 500
#: Indices, a mask or a slice.
Episodes: TypeAlias = int | slice | Sequence[int] | Array
#: A Dataset, or any other subclass.
Log = TypeVar("Log", bound="EpisodeArrays")


class Transitions(NamedTuple):
    """``done`` is true where the task ended, and false where it ran out of time or was cut."""

    observation: Array
    action: Array
    reward: Array
    next_observation: Array
    done: Array


def origins(source: bytes, episodes: int) -> Array:
    """As ``Dataset.origin``, for the episodes of a source such as a seed."""
    return int.from_bytes(hashlib.sha256(source).digest()[:6]) + 1 + np.arange(episodes)


def _final_array(name: str, value: ArrayLike, episodes: int) -> Array:
    if holds_images(value):
        return observation_array(f"final {name}", value, episodes)
    return real_array(f"final {name}", value, episodes, np.ndim(value))


class EpisodeArrays:
    """:class:`~confounded_envs.Dataset` describes the arguments."""

    #: Straight from a table, the position there of each step's row.
    table_rows: Array | None = None
    #: Straight from a table that lacks some outcomes: for each guard, a log of all the rows that have that guard.
    guard_logs: Sequence[Self] = ()

    def __init__(
        self,
        observation: ArrayLike | None,
        action: ArrayLike,
        reward: ArrayLike,
        *,
        z: ArrayLike | None = None,
        w: ArrayLike | None = None,
        recommendation: ArrayLike | None = None,
        u: ArrayLike | None = None,
        lengths: ArrayLike | None = None,
        o0: ArrayLike | None = None,
        truncated: ArrayLike | None = None,
        group: ArrayLike | None = None,
        probability: ArrayLike | None = None,
        final: Mapping[str, ArrayLike] | None = None,
        n_actions: int | None = None,
        horizon: int | None = None,
        schema: Schema | None = None,
        notes: Sequence[str] = (),
        weight: ArrayLike | None = None,
        instrument: ArrayLike | None = None,
        mediator: ArrayLike | None = None,
        randomized: ArrayLike | None = None,
        propensity: ArrayLike | None = None,
        advised: ArrayLike | None = None,
        open_ended: bool = False,
        categorical: Sequence[bool] | None = None,
        allowed: ArrayLike | None = None,
        timed_out: ArrayLike | None = None,
        blank: ArrayLike | None = None,
        survival: ArrayLike | None = None,
        guard: ArrayLike | None = None,
        intake: Intake | None = None,
        unfamiliar: ArrayLike | None = None,
        task: Mapping[str, str] | None = None,
        origin: ArrayLike | None = None,
        space: str | None = None,
    ) -> None:
        steps = len(np.atleast_1d(action))
        if not steps:
            raise ValueError("a Dataset needs at least one step")
        self.action = whole_array("action", action, steps)
        self.recommendation = (
            self.action if recommendation is None else whole_array("recommendation", recommendation, steps)
        )
        self.reward = real_array("reward", reward, steps, ndim=1)
        self.observation = observation_array("observation", observation, steps)
        self.z = real_array("z", z, steps)
        self.w = real_array("w", w, steps)
        self.u = None if u is None else real_array("u", u, steps)
        self.instrument = real_array("instrument", instrument, steps)
        self.mediator = real_array("mediator", mediator, steps)
        self.propensity = None if propensity is None else chance_array("propensity", propensity, steps)
        if randomized is None:
            randomized = False if self.propensity is None else self.propensity > 0
        self.randomized = flag_array("randomized", randomized, steps)
        if advised is None:
            advised = ~self.randomized if recommendation is None else True
        self.advised = flag_array("advised", advised, steps)
        if not (self.advised | self.randomized).all():
            raise ValueError("the advice may be unrecorded only on randomised rows")

        self.lengths = whole_array("lengths", np.ones(steps) if lengths is None else lengths, None)
        if self.lengths.sum() != steps or self.lengths.min() < 1:
            raise ValueError(f"lengths must be positive and add up to the {steps} steps, not to {self.lengths.sum()}")
        n = len(self.lengths)
        self.o0 = real_array("o0", self.z[self.starts] if o0 is None else o0, n)
        self.truncated = whole_array("truncated", np.zeros(n) if truncated is None else truncated, n).astype(bool)
        self.group = None if group is None else whole_array("group", np.unique(group, return_inverse=True)[1], n)
        self.probability = None if probability is None else positive_array("probability", probability, n)
        self.weight = None if weight is None else positive_array("weight", weight, n)
        if weight is not None and probability is not None:
            raise ValueError("give weight for a sample or probability for exact frequencies, not both")
        self.final = {name: _final_array(name, value, n) for name, value in (final or {}).items()}
        largest = int(max(self.action.max(), self.recommendation.max()))
        n_actions = (len(schema.labels) if schema else largest + 1) if n_actions is None else n_actions
        check_int("n_actions", n_actions, largest + 1)
        check_actions(n_actions)
        horizon = int(self.lengths.max()) if horizon is None else horizon
        check_int("horizon", horizon, int(self.lengths.max()))
        self.n_actions = int(n_actions)
        self.horizon = int(horizon)
        arrays = {"state": self.observation, "z": self.z, "w": self.w, "o0": self.o0}
        arrays |= {"instrument": self.instrument, "mediator": self.mediator}
        widths = {role: columns_in(array) for role, array in arrays.items()}
        self.schema = schema or Schema.numbered(widths, self.n_actions)
        if any(len(self.schema.features(role)) != width for role, width in widths.items()):
            raise ValueError(
                "the schema does not describe these arrays: to change their columns, also give schema=None"
            )
        self.guard = None if guard is None else real_array("guard", guard, steps)
        if len(self.schema.guards) != (0 if self.guard is None else self.guard.shape[1]):
            raise ValueError("guard needs a column for each of the schema's guards: from_table makes both")
        self.intake = None if intake is None else Intake(intake[0], tuple(intake[1]), intake[2])
        self.unfamiliar = None if unfamiliar is None else flag_array("unfamiliar", unfamiliar, steps)
        self.task = None if task is None else dict(task)
        self.space = space
        self.origin = self._own_origins() if origin is None else whole_array("origin", origin, n)
        self.notes = tuple(notes)
        self.open_ended = bool(open_ended)
        if categorical is not None:
            if not len(categorical) == len(self.schema.state) == widths["state"]:
                raise ValueError(
                    f"categorical needs a mark for each of the {widths['state']} columns of the observation"
                )
            marks = zip(self.schema.state, categorical, strict=True)
            state = tuple(dataclasses.replace(column, coded=bool(mark)) for column, mark in marks)
            self.schema = dataclasses.replace(self.schema, state=state)
        self.survival = None if survival is None else real_array("survival", survival, n)
        self.timed_out = flag_array("timed_out", False if timed_out is None else timed_out, n)
        self.blank = mask_array("blank", blank, (steps, sum(widths.values()) - widths["o0"]))
        self.allowed = mask_array("allowed", allowed, (steps, self.n_actions))
        if self.allowed is not None and not self.allowed.any(axis=1).all():
            raise ValueError(f"no action is allowed in row {self.allowed.any(axis=1).argmin()}")

    def _own_origins(self) -> Array:
        """From a checksum of the log. A short log could equal another by chance, so its origins are not known."""
        if len(self) < LEAST_TO_TELL:
            return np.zeros(len(self), dtype=np.int64)
        arrays = [self.action, self.reward, self.z, self.w]
        arrays += [] if holds_images(self.observation) else [self.observation]
        stride = len(self.action) // ROWS_IN_CHECKSUM + 1
        return origins(b"".join(array[::stride].tobytes() for array in arrays), len(self))

    @property
    def categorical(self) -> tuple[bool, ...]:
        """For each column of the observation, whether its numbers name categories."""
        return tuple(column.coded for column in self.schema.state for _ in column.features)

    def replace(self, **changes: Any) -> Self:
        """A copy with some of the arguments above changed."""
        return type(self)(**self._arguments(changes))

    def _arguments(self, changes: dict[str, Any]) -> dict[str, Any]:
        names = (*STEP_FIELDS, *EPISODE_FIELDS, *SETTINGS, "final")
        if "lengths" not in changes:
            changes.setdefault("origin", self.origin)
        if changes.get("schema", self.schema) is None:
            changes.setdefault("guard", None)
        return {name: getattr(self, name) for name in names if name not in changes} | changes

    def flattened(self) -> Self:
        """With its observations as rows of floats, as a policy sees them. Only a log of images is not so already."""
        if not holds_images(self.observation):
            return self
        final = {name: as_rows(values) for name, values in self.final.items()}
        return self.replace(observation=as_rows(self.observation), final=final)

    def __len__(self) -> int:
        """The number of episodes."""
        return len(self.lengths)

    @property
    def shape(self) -> tuple[int]:
        """``(episodes,)``. With indexing, it lets scikit-learn's cross-validation split a Dataset."""
        return (len(self),)

    def __getitem__(self, episodes: Episodes) -> Self:
        return self.select(episodes)

    def __repr__(self) -> str:
        return (
            f"Dataset(episodes={len(self)}, steps={len(self.action)}, actions={self.n_actions}, "
            f"state={columns_in(self.observation)}, z={self.z.shape[1]}, w={self.w.shape[1]}, o0={self.o0.shape[1]})"
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, EpisodeArrays):
            return NotImplemented
        mine = self._arrays()
        theirs = other._arrays()
        del mine["origin"], theirs["origin"]
        settings = [
            each._settings()
            | {"schema": dataclasses.replace(each.schema, value_labels=()).to_json()}
            | dict.fromkeys(("intake", "task", "space"))
            for each in (self, other)
        ]
        same = settings[0] == settings[1] and mine.keys() == theirs.keys()
        return same and all(np.array_equal(mine[name], theirs[name]) for name in mine)

    @cached_property
    def starts(self) -> Array:
        """The row of each episode's first step."""
        return np.cumsum(self.lengths) - self.lengths

    @cached_property
    def episode(self) -> Array:
        """The episode of each row."""
        return np.repeat(np.arange(len(self)), self.lengths)

    @cached_property
    def t(self) -> Array:
        """The step of each row, from 0."""
        return np.arange(len(self.action)) - self.starts[self.episode]

    @cached_property
    def shows_next(self) -> Array:
        """Whether each row shows what came next: another step, or the task's end before its horizon."""
        goes_on = self.t + 1 < self.lengths[self.episode]
        return goes_on | ((self.t + 1 < self.horizon) & ~self.truncated[self.episode])

    def rows_at(self, t: int) -> Array:
        """The rows of step t, one for each episode that lasts that long."""
        return self.starts[self.lengths > t] + t

    def history(self, t: int) -> History:
        """What a policy would have seen at step t, in the order of :meth:`rows_at`."""
        rows = self.rows_at(t)[:, None] + np.arange(-t, 1)
        allowed = None if self.allowed is None else self.allowed[rows[:, -1]]
        earlier = self.action[rows[:, :-1]]
        observations = self.observation[rows.ravel()]
        observations = as_rows(observations).reshape(*rows.shape, columns_in(observations))
        return History(observations, self.z[rows], self.recommendation[rows], earlier, allowed=allowed)

    def select(self, episodes: Episodes) -> Self:
        """The episodes given by indices, a mask or a slice."""
        episodes = np.atleast_1d(np.arange(len(self))[episodes])
        lengths = self.lengths[episodes]
        rows = np.repeat(self.starts[episodes] - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
        arrays = {name: x[rows if name in STEP_FIELDS else episodes] for name, x in self._arrays().items()}
        return self._assemble(arrays, self._settings())

    def save(self, path: PathLike) -> None:
        write_archive(path, "dataset", FORMAT_VERSION, self._settings(), self._arrays())

    @classmethod
    def load(cls, path: PathLike) -> Self:
        settings, arrays, _ = read_archive(path, "dataset", FORMAT_VERSION)
        try:
            return cls._assemble(arrays, settings)
        except (KeyError, TypeError, AttributeError, IndexError, ValueError) as error:
            raise ValueError(f"{path} is damaged: {error}") from error

    def _arrays(self) -> dict[str, Array]:
        arrays = {name: getattr(self, name) for name in STEP_FIELDS + EPISODE_FIELDS if getattr(self, name) is not None}
        return arrays | {"origin": self.origin} | {f"final.{name}": array for name, array in self.final.items()}

    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in SETTINGS} | {"schema": self.schema.to_json()}

    @classmethod
    def _assemble(cls, arrays: dict[str, Any], settings: dict[str, Any]) -> Self:
        final = {name.removeprefix("final."): array for name, array in arrays.items() if name.startswith("final.")}
        fields = {name: array for name, array in arrays.items() if not name.startswith("final.")}
        return cls(**{**fields, **settings, "final": final, "schema": Schema.from_json(settings["schema"])})

    def transitions(self) -> Transitions:
        """One row a step, as a replay buffer holds them: observation, action, reward, next observation, done."""
        ends = self.starts + self.lengths - 1
        following = np.roll(self.observation, -1, axis=0)
        following[ends] = self.final.get("observation", self.observation[ends])
        done = np.zeros(len(self.action), dtype=bool)
        done[ends] = ~self.truncated & ~self.timed_out
        if self.truncated.any() and "observation" not in self.final:
            warn("what followed the last step of a truncated episode is not known, so that step is repeated")
        return Transitions(self.observation.copy(), self.action.copy(), self.reward.copy(), following, done)
