"""How a table's columns become numbers. A Dataset and every agent fitted on it carry one Schema."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class Column:
    """One column of a table.

    Attributes:
        name: its header.
        categories: for text, its values, the commonest first. Each but the first becomes a 0/1 feature.
        fill: for numbers, what replaces a missing value. ``None`` refuses one.
        flag_missing: whether a further 0/1 feature marks the missing values.
    """

    name: str
    categories: tuple[str, ...] | None = None
    fill: float | None = None
    flag_missing: bool = False

    @property
    def features(self) -> list[str]:
        names = [self.name] if self.categories is None else [f"{self.name}={value}" for value in self.categories[1:]]
        return names + [f"{self.name} is missing"] * self.flag_missing


@dataclass(frozen=True)
class Schema:
    """The columns in each role, the user's label for each action, and the time at which all episodes start, if any."""

    state: tuple[Column, ...]
    z: tuple[Column, ...]
    w: tuple[Column, ...]
    o0: tuple[Column, ...]
    labels: tuple[Any, ...]
    action: str = "action"
    reward: str = "reward"
    recommendation: str | None = None
    episode: str | None = None
    time: str | None = None
    first_time: float | None = None

    def features(self, role: str) -> list[str]:
        return [name for column in getattr(self, role) for name in column.features]

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Schema:
        def column(fields: dict[str, Any]) -> Column:
            categories = fields["categories"]
            return Column(**{**fields, "categories": None if categories is None else tuple(categories)})

        roles: dict[str, Any] = {role: tuple(map(column, saved[role])) for role in ("state", "z", "w", "o0")}
        return cls(**{**saved, **roles, "labels": tuple(saved["labels"])})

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
