"""Which generated problems a block of a configuration runs."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TypeAlias

from agents.bench.records import Json
from confounded_envs.support import check_int

FIRST_REPORTED = 1000  # Problems with lower numbers are for development.
MAX_PROBLEMS = 1_000_000
#: The first and the last problem, as a pair or as ``"FIRST:LAST"``.
Span: TypeAlias = str | Sequence[int]


def read_span(span: Span) -> range:
    """The last problem is included."""
    if isinstance(span, str) and (ends := re.fullmatch(r"(\d+):(\d+)", span)):
        span = [int(end) for end in ends.groups()]
    if not isinstance(span, (list, tuple)) or len(span) != 2:
        raise ValueError(f"problems takes the first and the last, such as [1000, 1019] or 1000:1019, not {span!r}")
    first, last = span
    check_int("the first problem", first, 0)
    check_int("the last problem", last, first, first + MAX_PROBLEMS)
    return range(first, last + 1)


def problems_of(block: Json, quick: Json, wanted: range | None) -> Sequence[int] | None:
    """The block's problems, or ``None`` if it names none.

    Args:
        block: as the configuration has it.
        quick: the quick settings that are in force, if any.
        wanted: the range that the user asked for. It takes the place of the quick settings' choice.
    """
    own = _named(block)
    development = _development(block)
    if wanted is not None:
        if own is None:
            return []
        reported = [problem for problem in own if problem >= FIRST_REPORTED]
        return [problem for problem in (*development, *reported) if problem in wanted]
    shortened = _named(quick)
    if shortened is None:
        return own
    if "admitted" in block and "problems" in quick:
        return [problem for problem in block["admitted"] if problem in shortened]
    return shortened


def _named(table: Json) -> Sequence[int] | None:
    if "problems" in table and "admitted" in table:
        raise ValueError("a block takes either problems, as a range, or admitted, as a list, but not both")
    if "problems" in table:
        return read_span(table["problems"])
    if "admitted" in table:
        return _numbers("admitted", table["admitted"])
    for key in ("parameters", "fixed"):
        problem = table.get(key, {}).get("problem")
        if problem is not None:
            return problem if isinstance(problem, (list, tuple)) else [problem]
    return None


def _development(block: Json) -> Sequence[int]:
    if "development" not in block:
        return range(FIRST_REPORTED)
    problems = _numbers("development", block["development"])
    check_int("a problem for development", max(problems), 0, FIRST_REPORTED - 1)
    return problems


def _numbers(key: str, problems: object) -> list[int]:
    if not isinstance(problems, (list, tuple)) or not problems:
        raise ValueError(f"{key} takes a list of problems, such as [3, 4, 7], not {problems!r}")
    for problem in problems:
        check_int(f"a problem in {key}", problem, 0)
    return list(problems)
