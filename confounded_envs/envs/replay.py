"""A table with a person's calls and the right answers, as a one-step environment."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from confounded_envs.envs.cases import Cases, SplitCases
from confounded_envs.support import check_int, check_range


class Replay(SplitCases):
    """Replay a table in which every action's reward is known, with the person's call as the recommendation.

    The rows are split once. ``collect`` logs only the first part, with the table's own names and labels. ``evaluate``
    scores each row of the other part once, whatever its ``episodes``, so its standard error is that of those rows.
    ``reset`` and ``step`` draw from the logged part. U is each action's reward, and the oracle picks the best.

    Args:
        table: a frame or a file, as for :meth:`Dataset.from_table`.
        state, z, w, categorical, group, missing, gaps: as there. A group's rows stay in one part.
        recommendation: the person's call.
        truth: the right answer. An action earns 1 where it equals that, and otherwise 0.
        rewards: in place of ``truth``, a dictionary from each action to the column of its reward.
        scored: the share of the rows, or of the groups, that is kept for scores.
        seed: fixes the split.
        options: ``encoding``, ``delimiter``, ``decimal``, ``sheet`` and ``date_format``.

    Attributes:
        logged, scored: the two parts. ``len(env.logged.rows)`` is the most that a log can hold without repeats.
    """

    def __init__(
        self,
        table: Any,
        *,
        state: str | Sequence[str] = (),
        recommendation: str,
        truth: str | None = None,
        rewards: Mapping[Any, str] | None = None,
        z: str | Sequence[str] = (),
        w: str | Sequence[str] = (),
        categorical: str | Sequence[str] = (),
        group: str | None = None,
        missing: Any = (),
        gaps: str = "impute",
        scored: float = 0.5,
        seed: int = 0,
        **options: Any,
    ) -> None:
        from confounded_envs.tables.build_cases import import_cases

        check_int("seed", seed, 0)
        check_range("scored", scored, 0.01, 0.99)
        roles = {"state": state, "z": z, "w": w, "categorical": categorical, "group": group, "missing": missing}
        rows, earned = import_cases(table, recommendation, truth, rewards, roles | {"gaps": gaps}, options)
        groups = np.arange(len(rows)) if rows.group is None else rows.group
        count = int(groups.max()) + 1
        if count < 4:
            raise ValueError(
                f"{count} {'row' if group is None else 'group'}(s) are too few to split into logged and scored"
            )
        kept = np.random.default_rng(seed).permutation(count)[groups] < np.clip(round(scored * count), 2, count - 2)
        self.logged, self.scored = (Cases(rows[part], earned[part], groups[part]) for part in (~kept, kept))
        super().__init__(lambda: self.logged)
