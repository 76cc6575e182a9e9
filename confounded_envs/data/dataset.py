"""Logged episodes, with their ways in and out. What needs pandas or Minari is imported when it is first used."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from confounded_envs.data.episode_arrays import EpisodeArrays
from confounded_envs.data.schema import Codes, Column, Label, Schema
from confounded_envs.support import Array
from confounded_envs.support.gym_types import SingleOrVector

if TYPE_CHECKING:
    import pandas as pd
    from minari import MinariDataset


class Dataset(EpisodeArrays):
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
        unfamiliar: (steps,), for a table that was read ``like`` another: true from an episode's first step whose state
            or Z holds a category, or a gap, that the other never had; or ``None``.
        task: the name and arguments of the environment that ``collect`` took it from, or ``None``.
        origin: (episodes,) numbers that follow episodes into every copy and part of a log, so that ``concatenate``
            knows them again. 0 is not known. By default they come from a checksum of the log.
        space: the task's observation space as JSON, which ``collect`` records for a learned world; or ``None``.

    >>> Dataset(observation=[0.5, 1.5], action=[0, 1], reward=[1.0, 0.0], z=[0, 1], w=[1, 1])
    Dataset(episodes=2, steps=2, actions=2, state=1, z=1, w=1, o0=1)
    """

    def replace(self, **changes: Any) -> Dataset:
        """A copy with some of the arguments above changed. That of a subclass is a plain Dataset."""
        return Dataset(**self._arguments(changes))

    @classmethod
    def concatenate(cls, datasets: Iterable[Dataset], independent: bool = False) -> Dataset:
        """The episodes of several logs of one task, in order.

        Logs whose tasks, actions, columns or horizons differ are refused. So is one that repeats another's episodes,
        and so are two that have groups. Episodes that one seed drew under different policies form a group. Sampling
        weights are kept as they are, so they must be on one scale.

        Args:
            datasets: the logs.
            independent: you know that no two logs share a case or a group, so that is not checked.

        >>> first, second = (Dataset(observation=[0.5, x], action=[0, 1], reward=[1.0, x]) for x in (2, 3))
        >>> Dataset.concatenate([first, second]).reward.tolist()
        [1.0, 2.0, 1.0, 3.0]
        """
        from confounded_envs.data.joining import concatenate

        return concatenate(datasets, independent)

    @classmethod
    def from_table(
        cls,
        table: object,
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
        control: Label | None = None,
        missing: Codes | Mapping[str, Codes] = (),
        visits: Sequence[str] | None = None,
        randomized: str | bool | None = None,
        propensity: str | None = None,
        instrument: str | Sequence[str] = (),
        mediator: str | Sequence[str] = (),
        gaps: str = "impute",
        event: str | None = None,
        until: float | None = None,
        good: Label | None = None,
        dropout: str | bool | None = None,
        allowed: Mapping[Label, str] | None = None,
        stages: Sequence[Label] | None = None,
        guard: str | Sequence[str] = (),
        maximize: bool = False,
        **options: str | None,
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
                replaces the roles, and one that contradicts it is refused.
            weight: a column of sampling weights. Only their ratios matter.
            minimize: lower outcomes are better. The Dataset's reward is then minus the outcome.
            maximize: higher outcomes are better. Plain numbers are read so unasked, but Yes and No, 1 and 2, and
                labelled codes need this, ``minimize`` or ``good``.
            control: the action that effects are measured from.
            missing: codes that mean missing, such as ``[-999, "UNK"]``; or a dictionary of them by column. A number
                that looks like a code is refused until it is listed, or called real with ``"not -999"``.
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
                or with ``higher``. The margin is how much worse its mean over all cases may get. ``COLUMN=VALUE``
                counts the rows with that value.
            options: ``encoding``, ``delimiter``, ``decimal``, ``sheet`` and ``date_format``, where a file is ambiguous.
        """
        from confounded_envs.tables.build_dataset import import_table
        from confounded_envs.tables.roles import Roles, allowed_pairs, declared_codes, guards_of, listed, one_column

        roles = Roles(
            state=tuple(map(Column, listed(state))),
            z=tuple(map(Column, listed(z))),
            w=tuple(map(Column, listed(w))),
            o0=tuple(map(Column, listed(o0))),
            instrument=tuple(map(Column, listed(instrument))),
            mediator=tuple(map(Column, listed(mediator))),
            labels=(),
            action=one_column("action", action) or "",
            reward=one_column("reward", reward) or "",
            recommendation=one_column("recommendation", recommendation),
            episode=one_column("episode", episode),
            time=one_column("time", time),
            weight=one_column("weight", weight),
            propensity=one_column("propensity", propensity),
            event=one_column("event", event),
            group=group,
            group_identical=group_identical,
            categorical=tuple(listed(categorical)),
            randomized=randomized,
            minimize=minimize,
            maximize=maximize,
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
        return import_table(Dataset, table, roles, like, options)

    def describe(self) -> pd.DataFrame:
        """How each column was read: its role, its kind and range, and how many values were missing."""
        from confounded_envs.data.exports import describe

        return describe(self.flattened())

    def to_frame(self) -> pd.DataFrame:
        """One row a step, with the features as columns and the actions in the user's labels."""
        from confounded_envs.data.exports import to_frame

        return to_frame(self)

    def to_d3rlpy(self, use_z: bool = False, use_recommendation: bool = False) -> dict[str, Array | list[Array] | int]:
        """The arguments of d3rlpy's ``MDPDataset``. Z and a one-hot recommendation can join the observation."""
        from confounded_envs.data.exports import to_d3rlpy

        return to_d3rlpy(self, use_z, use_recommendation)

    def to_minari(self, dataset_id: str, env: SingleOrVector | None = None, **details: object) -> MinariDataset:
        """Write a local Minari dataset. ``details`` go to Minari.

        ``env`` supplies the spaces, the spec and the reference scores. A normalised score is then 0 for a uniform
        policy. It is 1 for the best super-policy or, where that is not known, the oracle, or else the expert.
        """
        from confounded_envs.data.minari_io import to_minari

        return to_minari(self, dataset_id, env, details)

    @classmethod
    def from_minari(cls, dataset: MinariDataset | str) -> Dataset:
        """Read a ``MinariDataset``, or a local one by id, whose infos keep the info contract."""
        from confounded_envs.data.minari_io import from_minari

        return from_minari(Dataset, dataset)
