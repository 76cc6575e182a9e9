"""Logged episodes."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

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

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 4
STEP_FIELDS: tuple[str, ...] = ("observation", "action", "reward", "z", "w", "recommendation", "u")
STEP_FIELDS += ("instrument", "mediator", "randomized", "propensity", "advised", "allowed", "blank", "guard")
EPISODE_FIELDS = ("lengths", "o0", "truncated", "group", "probability", "weight", "timed_out", "survival")


class Transitions(NamedTuple):
    """``done`` is true where the task ended, and false where it ran out of time or was cut."""

    observation: Array
    action: Array
    reward: Array
    next_observation: Array
    done: Array


def _final_array(name: str, value: Any, episodes: int) -> Array:
    if holds_images(value):
        return observation_array(f"final {name}", value, episodes)
    return real_array(f"final {name}", value, episodes, np.ndim(value))


class Dataset:
    """Logged episodes, one row a step, each episode's rows together and in order.

    Make one with :func:`collect`, :meth:`from_table`, :meth:`load`, or from arrays. The arguments become read-only
    attributes. A bandit needs only the first three and its proxies.

    Args:
        observation: (steps, columns). Or uint8 images, (steps, height, width, ...), which keep their type and shape. Or
            a structured array, with a field for each part of a ``Dict`` or ``Tuple`` that holds an image.
        action: (steps,) executed actions, from 0.
        reward: (steps,).
        z: (steps, columns) action proxy. By default no columns.
        w: (steps, columns) reward proxy. By default no columns.
        recommendation: (steps,). By default the action.
        u: (steps, columns) hidden state, or ``None``. No learner reads it.
        lengths: (episodes,). By default each row is an episode.
        o0: (episodes, columns). By default each episode's first Z.
        truncated: (episodes,), true where a time limit from outside the task cut the episode.
        group: (episodes,) labels of episodes that every split keeps together, or ``None``.
        probability: (episodes,) exact frequencies, if this is a :func:`population` and not a sample.
        final: what followed each episode's last step, as (episodes, ...) arrays named like the arguments above.
        n_actions: by default one more than the largest action.
        horizon: the most steps that the task allows. By default the longest episode.
        schema: column names and action labels.
        notes: what was filled in or left out on the way from a table.
        weight: (episodes,) sampling weights, or ``None``. Only their ratios matter.
        instrument: (steps, columns) that move the expert, and bear on the reward only through the action.
        mediator: (steps, columns) that carry the whole effect of the action.
        randomized: (steps,), true where the action was drawn at random. By default where there is a propensity.
        propensity: (steps,) the chance of the action drawn, and 0 where it is not known; or ``None``. In a row that is
            not randomised it is the acting policy's chance, which no learner reads.
        advised: (steps,), false on the randomised rows whose advice was not recorded. By default that is all of them
            if no ``recommendation`` is given, and otherwise none.
        open_ended: whether the task sets no limit, so that an episode may outlast the horizon.
        categorical: for each column of the observation, whether its numbers name categories. ``collect`` marks those
            of a ``Discrete`` or ``MultiDiscrete`` space.
        allowed: (steps, actions), true where an action may be taken; or ``None`` if all always may.
        timed_out: (episodes,), true where the task's own horizon ended an episode that would have gone on. By default
            none.
        blank: (steps, features) of the observation, Z, W, the instrument and the mediator side by side, true where the
            value was missing and has been filled in; or ``None``.
        survival: (episodes, points), where the reward is a censored time: each episode's estimated survival at even
            points up to ``schema.until``.
        guard: (steps, columns) second outcomes, as ``schema.guards`` lists them, each signed so that higher is better.
        intake: for a table, how many rows it had, and how many of each action's had no outcome.

    >>> Dataset(observation=[0.5, 1.5], action=[0, 1], reward=[1.0, 0.0], z=[0, 1], w=[1, 1])
    Dataset(episodes=2, steps=2, actions=2, state=1, z=1, w=1, o0=1)
    """

    #: Straight from a table, the position there of each step's row.
    table_rows: Array | None = None

    def __init__(
        self,
        observation: Any,
        action: Any,
        reward: Any,
        *,
        z: Any = None,
        w: Any = None,
        recommendation: Any = None,
        u: Any = None,
        lengths: Any = None,
        o0: Any = None,
        truncated: Any = None,
        group: Any = None,
        probability: Any = None,
        final: dict[str, Any] | None = None,
        n_actions: int | None = None,
        horizon: int | None = None,
        schema: Schema | None = None,
        notes: Sequence[str] = (),
        weight: Any = None,
        instrument: Any = None,
        mediator: Any = None,
        randomized: Any = None,
        propensity: Any = None,
        advised: Any = None,
        open_ended: bool = False,
        categorical: Sequence[bool] | None = None,
        allowed: Any = None,
        timed_out: Any = None,
        blank: Any = None,
        survival: Any = None,
        guard: Any = None,
        intake: Any = None,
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
        self.z, self.w = real_array("z", z, steps), real_array("w", w, steps)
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
        self.n_actions, self.horizon = int(n_actions), int(horizon)
        arrays = {"state": self.observation, "z": self.z, "w": self.w, "o0": self.o0}
        arrays |= {"instrument": self.instrument, "mediator": self.mediator}
        widths = {role: columns_in(array) for role, array in arrays.items()}
        self.schema = schema or Schema.numbered(widths, self.n_actions)
        if any(len(self.schema.features(role)) != width for role, width in widths.items()):
            raise ValueError("the schema does not describe these arrays")
        self.guard = None if guard is None else real_array("guard", guard, steps)
        if len(self.schema.guards) != (0 if self.guard is None else self.guard.shape[1]):
            raise ValueError("guard needs a column for each of the schema's guards: from_table makes both")
        self.intake = None if intake is None else Intake(intake[0], tuple(intake[1]), intake[2])
        self.notes, self.open_ended = tuple(notes), bool(open_ended)
        if categorical is not None:
            if not len(categorical) == len(self.schema.state) == widths["state"]:
                raise ValueError(
                    f"categorical needs a mark for each of the {widths['state']} columns of the observation"
                )
            marks = zip(self.schema.state, categorical, strict=True)
            state = tuple(dataclasses.replace(column, coded=bool(mark)) for column, mark in marks)
            self.schema = dataclasses.replace(self.schema, state=state)
        if timed_out is None:
            timed_out = False
        self.survival = None if survival is None else real_array("survival", survival, n)
        self.timed_out = flag_array("timed_out", timed_out, n)
        self.blank = mask_array("blank", blank, (steps, sum(widths.values()) - widths["o0"]))
        self.allowed = mask_array("allowed", allowed, (steps, self.n_actions))
        if self.allowed is not None and not self.allowed.any(axis=1).all():
            raise ValueError(f"no action is allowed in row {self.allowed.any(axis=1).argmin()}")

    @property
    def categorical(self) -> tuple[bool, ...]:
        """For each column of the observation, whether its numbers name categories."""
        return tuple(column.coded for column in self.schema.state for _ in column.features)

    def replace(self, **changes: Any) -> Dataset:
        """A copy with some of the arguments above changed."""
        names = (*STEP_FIELDS, *EPISODE_FIELDS, "final", "n_actions", "horizon", "schema", "notes", "open_ended")
        changes.setdefault("intake", self.intake)
        if changes.get("schema", self.schema) is None:
            changes.setdefault("guard", None)
        return Dataset(**{name: getattr(self, name) for name in names if name not in changes} | changes)

    def flattened(self) -> Dataset:
        """With its observations as rows of floats, as a policy sees them. Only a log of images is not so already."""
        if not holds_images(self.observation):
            return self
        final = {name: as_rows(values) for name, values in self.final.items()}
        return self.replace(observation=as_rows(self.observation), final=final)

    @classmethod
    def concatenate(cls, datasets: Iterable[Dataset]) -> Dataset:
        """The episodes of several logs of one task, in order.

        Logs whose actions, columns or horizons differ are refused. Sampling weights are kept as they are, so they must
        be on one scale.

        >>> log = Dataset(observation=[0.5, 1.5], action=[0, 1], reward=[1.0, 0.0])
        >>> Dataset.concatenate([log, log[:1]]).reward.tolist()
        [1.0, 0.0, 1.0]
        """
        from confounded_envs.data.joining import concatenate

        return concatenate(datasets)

    def __len__(self) -> int:
        """The number of episodes."""
        return len(self.lengths)

    @property
    def shape(self) -> tuple[int]:
        """``(episodes,)``. With indexing, it lets scikit-learn's cross-validation split a Dataset."""
        return (len(self),)

    def __getitem__(self, episodes: Any) -> Dataset:
        return self.select(episodes)

    def __repr__(self) -> str:
        return (
            f"Dataset(episodes={len(self)}, steps={len(self.action)}, actions={self.n_actions}, "
            f"state={columns_in(self.observation)}, z={self.z.shape[1]}, w={self.w.shape[1]}, o0={self.o0.shape[1]})"
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Dataset):
            return NotImplemented
        mine, theirs = self._arrays(), other._arrays()
        settings = [
            each._settings() | {"schema": dataclasses.replace(each.schema, value_labels=()).to_json(), "intake": None}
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

    def select(self, episodes: Any) -> Dataset:
        """The episodes given by indices, a mask or a slice."""
        episodes = np.atleast_1d(np.arange(len(self))[episodes])
        lengths = self.lengths[episodes]
        rows = np.repeat(self.starts[episodes] - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
        arrays = {name: x[rows if name in STEP_FIELDS else episodes] for name, x in self._arrays().items()}
        return self._assemble(arrays, self._settings())

    def save(self, path: PathLike) -> None:
        write_archive(path, "dataset", FORMAT_VERSION, self._settings(), self._arrays())

    @classmethod
    def load(cls, path: PathLike) -> Dataset:
        settings, arrays = read_archive(path, "dataset", FORMAT_VERSION)
        try:
            return cls._assemble(arrays, settings)
        except (KeyError, TypeError, AttributeError, IndexError, ValueError) as error:
            raise ValueError(f"{path} is damaged: {error}") from error

    def _arrays(self) -> dict[str, Array]:
        arrays = {name: getattr(self, name) for name in STEP_FIELDS + EPISODE_FIELDS if getattr(self, name) is not None}
        return arrays | {f"final.{name}": array for name, array in self.final.items()}

    def _settings(self) -> dict[str, Any]:
        return {
            "n_actions": self.n_actions,
            "horizon": self.horizon,
            "schema": self.schema.to_json(),
            "notes": self.notes,
            "open_ended": self.open_ended,
            "intake": self.intake,
        }

    @classmethod
    def _assemble(cls, arrays: dict[str, Any], settings: dict[str, Any]) -> Dataset:
        final = {name.removeprefix("final."): array for name, array in arrays.items() if name.startswith("final.")}
        fields = {name: array for name, array in arrays.items() if not name.startswith("final.")}
        return cls(**{**fields, **settings, "final": final, "schema": Schema.from_json(settings["schema"])})

    @classmethod
    def from_table(
        cls,
        table: Any,
        *,
        state: str | Sequence[str] = (),
        action: str | None = None,
        reward: str | None = None,
        z: str | Sequence[str] = (),
        w: str | Sequence[str] = (),
        o0: str | Sequence[str] = (),
        episode: str | None = None,
        time: str | None = None,
        recommendation: str | None = None,
        categorical: str | Sequence[str] = (),
        group: str | None = None,
        group_identical: bool = False,
        like: Schema | None = None,
        weight: str | None = None,
        minimize: bool = False,
        control: Any = None,
        missing: Any = (),
        visits: Sequence[str] | None = None,
        randomized: str | bool | None = None,
        propensity: str | None = None,
        instrument: str | Sequence[str] = (),
        mediator: str | Sequence[str] = (),
        gaps: str = "impute",
        event: str | None = None,
        until: float | None = None,
        good: Any = None,
        dropout: str | bool | None = None,
        allowed: Mapping[Any, str] | None = None,
        stages: Sequence[Any] | None = None,
        guard: Any = (),
        **options: Any,
    ) -> Dataset:
        """Read a frame or a file, with one row a decision.

        A policy meets a missing number as its column's median, in the state with a 0/1 flag, and a missing category
        as a category. A row with no action or reward is left out, with the rest of its episode. Where the recorded
        columns predict a missing reward, like rows are weighted up. All of that is counted in ``notes``,
        each of which is also a :class:`DataWarning`.

        Args:
            table: a pandas, Polars or Arrow frame; or the path of a CSV, TSV, Parquet, xlsx, Stata, SPSS or SAS file.
            state, action, reward, z, w: the columns in each role. Headers match whatever their case and spacing.
            o0: columns read from each episode's first row. By default the first Z.
            episode, time: for a sequential table, in any row order. Times are numbers, dates or names of visits.
            recommendation: the expert's advice, if it was not always the action taken.
            categorical: numeric columns to treat as categories.
            group: a column whose rows must stay on one side of any split, such as a hospital.
            group_identical: keep copies of a row together. Columns in which every value differs are ignored.
            like: another Dataset's ``schema``, or an agent's ``schema_``, to encode this table in the same way. It
                replaces the roles.
            weight: a column of sampling weights. Only their ratios matter.
            minimize: lower outcomes are better. The Dataset's reward is then minus the outcome.
            control: the action that effects are measured from.
            missing: codes that mean missing, such as ``[-999, "UNK"]``; or a dictionary of them by column.
            visits: the values of ``time`` in order, where their names do not show it.
            randomized: a column that marks the rows whose action was drawn at random, or true if all were. The
                recommendation may be blank there.
            propensity: the chance of the action drawn, where it is known.
            instrument: columns that move the expert, and bear on the reward only through the action.
            mediator: columns that carry the whole effect of the action.
            gaps: what models make of missing values. ``"impute"`` draws them, which is valid if they are missing at
                random given what is recorded. ``"complete"`` keeps only the episodes with none. ``"fill"`` takes them
                as a policy meets them, which is valid only if the expert lacked them too.
            event, until: ``reward`` is a time, and ``event`` is 1 where it ended in the event and 0 where it was
                censored. The reward is then the time survived up to ``until``. For one decision. Words such as Dead
                and Censored are read too, and ``"status=2"`` names the value that marks an event.
            good: the good value of an outcome with two values, such as ``"Alive"``.
            dropout: a column that marks, on any of its rows, an episode that left before its outcomes were over; or
                false to say that all finished.
            allowed: a dictionary from each action that is not always allowed to the column that says where it is.
            stages: for a wide table, what each stage's columns end in. Numbers, as in ``dose_1``, are found unasked.
            guard: second outcomes that the policy must not harm, each as ``"COLUMN:lower:MARGIN"`` if lower is better,
                or with ``higher``. The margin is how much worse its mean over all cases may get.
            options: ``encoding``, ``delimiter``, ``decimal``, ``sheet`` and ``date_format``, where a file is ambiguous.
        """
        from confounded_envs.tables.build_dataset import import_table
        from confounded_envs.tables.roles import Roles, allowed_pairs, declared_codes, guards_of, listed

        features = {"state": state, "z": z, "w": w, "o0": o0, "instrument": instrument, "mediator": mediator}
        singles = {"action": action, "reward": reward, "recommendation": recommendation, "episode": episode}
        singles |= {"time": time, "weight": weight, "propensity": propensity, "event": event}
        roles = Roles(
            columns={role: listed(names) for role, names in (features | singles).items()},
            categorical=listed(categorical),
            randomized=randomized,
            minimize=minimize,
            control=control,
            missing=declared_codes(missing),
            visits=tuple(listed(visits)) or None,
            gaps=gaps,
            until=until,
            good=good,
            dropout=dropout,
            allowed=allowed_pairs(allowed),
            stages=tuple(listed(stages)) or None,
            guards=guards_of(guard),
        )
        return import_table(table, roles, like, group, group_identical, options)

    def describe(self) -> pd.DataFrame:
        """How each column was read: its role, its kind and range, and how many values were missing."""
        from confounded_envs.data.exports import describe

        return describe(self.flattened())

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

    def to_frame(self) -> pd.DataFrame:
        """One row a step, with the features as columns and the actions in the user's labels."""
        from confounded_envs.data.exports import to_frame

        return to_frame(self)

    def to_d3rlpy(self, use_z: bool = False, use_recommendation: bool = False) -> dict[str, Any]:
        """The arguments of d3rlpy's ``MDPDataset``. Z and a one-hot recommendation can join the observation."""
        from confounded_envs.data.exports import to_d3rlpy

        return to_d3rlpy(self, use_z, use_recommendation)

    def to_minari(self, dataset_id: str, env: Any = None, **details: Any) -> Any:
        """Write a local Minari dataset. ``details`` go to Minari.

        ``env`` supplies the spaces, the spec and the reference scores. A normalised score is then 0 for a uniform
        policy. It is 1 for the best super-policy or, where that is not known, the oracle, or else the expert.
        """
        from confounded_envs.data.minari_io import to_minari

        return to_minari(self, dataset_id, env, details)

    @classmethod
    def from_minari(cls, dataset: Any) -> Dataset:
        """Read a ``MinariDataset``, or a local one by id, whose infos keep the info contract."""
        from confounded_envs.data.minari_io import from_minari

        return from_minari(dataset)
