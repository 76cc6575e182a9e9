"""How a table's columns become numbers. A Dataset and every agent fitted on it carry one Schema."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from datetime import date, timedelta
from typing import Any, NamedTuple, TypeAlias

FEATURE_ROLES = ("state", "z", "w", "o0", "instrument", "mediator")
GAP_TREATMENTS = ("impute", "complete", "fill")
MISSING_CATEGORY = "(missing)"
#: An action, a category or a code, as JSON holds it.
Label: TypeAlias = str | int | float | bool
Codes: TypeAlias = Label | Sequence[Label]


@dataclass(frozen=True)
class Column:
    """One column of a table.

    Attributes:
        name: its header.
        categories: for text, its values, the commonest first. Each but the first becomes a 0/1 feature.
        fill: for numbers, what replaces a missing value. ``None`` refuses one.
        flag_missing: whether a further 0/1 feature marks the missing values.
        gaps: how many values were missing in the table that it was learned from.
        unit: ``"days"`` for a duration, and ``"date"`` for a date, as days from 1970.
        coded: whether its numbers name categories, as a ``Discrete`` observation's do. It stays one feature.
        carried: whether it was given only on each episode's first row.
        date_format: the one that its dates had, where the day or the month could have come first.
        bands: where its categories have an order, they in that order. A last feature then gives each row's place.
        is_flag: for numbers, whether they were all 0 or 1, so that Yes and No can stand for them.
        levels: where the categories are too many for a feature each, their number. ``means`` are then the features.
        means: the name of each, with its value for each of the ``categories`` and, last, for any other.
    """

    name: str
    categories: tuple[str, ...] | None = None
    fill: float | None = None
    flag_missing: bool = False
    gaps: int = 0
    unit: str | None = None
    coded: bool = False
    carried: bool = False
    date_format: str | None = None
    bands: tuple[str, ...] | None = None
    is_flag: bool | None = None
    levels: int = 0
    means: tuple[tuple[str, tuple[float, ...]], ...] = ()

    def shown(self, value: float) -> str:
        """One of its numbers, as the user would write it."""
        if self.unit == "date":
            return str(date(1970, 1, 1) + timedelta(days=value))
        return f"{value:.15g} {self.unit}" if self.unit else f"{value:.15g}"

    @property
    def features(self) -> list[str]:
        if self.levels:
            return [f"{self.name}'s {name}" for name, _ in self.means]
        names = [self.name] if self.categories is None else [f"{self.name}={value}" for value in self.categories[1:]]
        return names + [f"{self.name} is missing"] * self.flag_missing + [f"{self.name} in order"] * bool(self.bands)

    def answers(self) -> dict[str, tuple[str, str]]:
        """For each of its 0/1 features, what a 0 and a 1 say in words."""
        found = {}
        categories = () if self.levels else self.categories or ()
        for value in categories[1:]:
            otherwise = categories[0] if len(categories) == 2 else f"not {value}"
            found[f"{self.name}={value}"] = f"{self.name} is {otherwise}", f"{self.name} is {value}"
        if self.flag_missing:
            found[f"{self.name} is missing"] = f"{self.name} is known", f"{self.name} is missing"
        if self.is_flag:
            found[self.name] = f"{self.name} is 0", f"{self.name} is 1"
        return found

    def place_of(self, category: str) -> float:
        """Among the bands. A missing one lies in the middle."""
        assert self.bands is not None
        return self.bands.index(category) if category in self.bands else (len(self.bands) - 1) / 2


@dataclass(frozen=True)
class Guard:
    """A second outcome, of which ``better`` is "lower" or "higher". Its mean may get worse by at most the margin."""

    name: str
    better: str
    margin: float


class Intake(NamedTuple):
    """What a table held before any row was left out.

    Attributes:
        rows: all of its rows.
        no_outcome: for each action, the rows that took it and have no outcome.
        evenness: the p-value of outcomes being lost alike under all actions, given what else is recorded.
    """

    rows: int
    no_outcome: tuple[int, ...]
    evenness: float = 1.0


@dataclass(frozen=True)
class Schema:
    """The columns in each role, and the user's label for each action.

    Attributes:
        first_time: the time at which all episodes start, if there is one.
        visits: where times are names, those names in order.
        control: the label that effects are measured from, if it is not the first.
        minimize: whether the reward is minus the user's outcome.
        randomized: the column that marks the randomised rows, or true if all are.
        missing: the declared missing codes, as (column, code). The column is ``None`` for a code that holds in all.
            A code such as ``"not 99"`` says that 99 is a real value.
        gaps: how missing values are treated: one of ``GAP_TREATMENTS``.
        allowed: for each action that is not always allowed, its label and the column that says where it is.
        offered: where stages offer different actions, the numbers of each step's.
        value_labels: for each column that a file labelled, its name and its (code, label) pairs.
        good, bad: the value of the outcome that earns 1, and the one that earned 0 in the table it was learned from.
        event, until: for a censored time, the column that marks the events, and the time that rewards count up to.
        dropout: the column that marks the episodes that left early; false if none did, and ``None`` if not stated.
        stages: in a wide table, what the columns' names end in.
        group, group_identical: what tied rows together.
        event_value: the value of ``event`` that marks an event, if the user named it.
        guards: the second outcomes.
    """

    state: tuple[Column, ...]
    z: tuple[Column, ...]
    w: tuple[Column, ...]
    o0: tuple[Column, ...]
    labels: tuple[Label, ...]
    action: str = "action"
    reward: str = "reward"
    recommendation: str | None = None
    episode: str | None = None
    time: str | None = None
    first_time: float | None = None
    instrument: tuple[Column, ...] = ()
    mediator: tuple[Column, ...] = ()
    weight: str | None = None
    randomized: str | bool | None = None
    propensity: str | None = None
    visits: tuple[str, ...] | None = None
    control: Label | None = None
    minimize: bool = False
    missing: tuple[tuple[str | None, str], ...] = ()
    gaps: str = "fill"
    allowed: tuple[tuple[Label, str], ...] = ()
    offered: tuple[tuple[int, ...], ...] = ()
    value_labels: tuple[tuple[str, tuple[tuple[Label, str], ...]], ...] = ()
    good: Label | None = None
    event: str | None = None
    until: float | None = None
    dropout: str | bool | None = False
    stages: tuple[str, ...] | None = None
    group: str | None = None
    group_identical: bool = False
    event_value: Label | None = None
    guards: tuple[Guard, ...] = ()
    bad: Label | None = None

    @property
    def control_action(self) -> int:
        return 0 if self.control is None else self.labels.index(self.control)

    def answers(self, feature: str) -> tuple[str, str] | None:
        """What a 0 and a 1 say in words, if this feature takes only those."""
        columns = (column for role in FEATURE_ROLES for column in getattr(self, role))
        return next((words[feature] for column in columns if feature in (words := column.answers())), None)

    def spoken(self, feature: str) -> str:
        """Such as "diabetes is Yes", for the feature "diabetes=Yes"."""
        answers = self.answers(feature)
        return answers[1] if answers else feature.replace(" in order", ", by the order of its bands")

    def features(self, role: str) -> list[str]:
        return [name for column in getattr(self, role) for name in column.features]

    def with_state(self, width: int) -> Schema:
        """With so many unnamed features in place of the state's columns."""
        return replace(self, state=tuple(Column(f"feature {place + 1}") for place in range(width)))

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Schema:
        def column(fields: dict[str, Any]) -> Column:
            lists: dict[str, Any] = {name: tuple(own) for name, own in fields.items() if isinstance(own, list)}
            lists["means"] = tuple((name, tuple(values)) for name, values in fields.get("means", ()))
            return Column(**fields | lists)

        roles: dict[str, Any] = {role: tuple(map(column, saved.get(role, ()))) for role in FEATURE_ROLES}
        roles["labels"] = tuple(saved["labels"])
        roles["guards"] = tuple(Guard(**each) for each in saved.get("guards", ()))
        roles |= {name: tuple(saved[name]) if saved.get(name) else None for name in ("visits", "stages")}
        roles["value_labels"] = tuple((name, tuple(map(tuple, pairs))) for name, pairs in saved.get("value_labels", ()))
        roles |= {name: tuple(map(tuple, saved.get(name, ()))) for name in ("missing", "allowed", "offered")}
        return cls(**{**saved, **roles})

    @classmethod
    def numbered(cls, widths: dict[str, int], n_actions: int) -> Schema:
        """The schema of data that came from no table. It matches the columns of ``Dataset.to_frame``."""
        roles: dict[str, Any] = {role: tuple(Column(f"{role}_{i}") for i in range(n)) for role, n in widths.items()}
        return cls(
            **roles,
            labels=tuple(range(n_actions)),
            recommendation="recommendation",
            episode="episode",
            time="t",
            first_time=0,
        )
