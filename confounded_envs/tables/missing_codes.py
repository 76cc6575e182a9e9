"""Numbers that look like codes for a missing value. They are refused until the user says what they are."""

from __future__ import annotations

import re
from typing import Literal, TypeAlias

import numpy as np

from confounded_envs.support import Array, counted
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.spelling import header_key, plain, text_key

#: The numbers that surveys and registries use for a missing value.
CODES: list[float] = [int(digit * size) for digit in "6789" for size in range(1, 10)]
CODES += [10**size - less for size in range(2, 10) for less in (2, 3)]
CODES += [-code for code in CODES]
CODES += [-1, -2, -3, -4, -5, 99.9, 999.9, 99.99, 999.99, -99.9, -999.9, -99.99, -999.99]
#: Those that are suspect even among a column's other values, if they pile up there.
NINES = [-99, *(sign * (10**size - 1) for size in range(3, 10) for sign in (1, -1))]
NO_ANSWER = re.compile(r"\b(missing|refus\w+|unknown|(don.?t|do not) know|not (applicable|known|recorded)|no answer)\b")
FEW_LEVELS = 20
THIN_TAIL = 0.01
TAIL_REACH = 4  # A thin tail may run on to so many times its last value.
LEAST_PILE = 5  # Rows, and times as many as any neighbouring value has.
NEIGHBOURS = 10
ROWS_SHOWN = 5
RARE_ACTION = 0.1  # Of the rows.
PRICE_REACH = 10  # The highest price may be so many times the next.
#: An amount is any measurement but an outcome. A setting is a time or a weight.
Kind: TypeAlias = Literal["outcome", "amount", "action", "setting"]


def how_to_declare(name: str, codes: list[str]) -> str:
    flag = f"{name}={','.join(codes)}"
    return f"--missing {flag!r} (in Python, missing={ {name: [plain(code) for code in codes]} })"


def refuse_missing_codes(
    parser: Parser, name: str, values: Array, rows: Array | None = None, kind: Kind = "outcome"
) -> None:
    """``values`` are those of the table's ``rows``, or of all."""
    is_measured = kind in ("outcome", "amount")
    labels = _labels(parser, name, values)
    codes = [code for code, label in labels.items() if NO_ANSWER.search(text_key(label))]
    doubtful = []
    for code in sorted(_suspects(parser, name, values, kind), key=abs):
        if _continues_tail(code, values[~np.isin(values, codes)]):
            doubtful.append(code)
        else:
            codes.append(code)
    if codes := sorted(set(codes)):
        found = np.flatnonzero(np.isin(values, codes))
        places = ", ".join(map(parser.table.place, np.sort(found if rows is None else rows[found])[:ROWS_SHOWN]))
        listed = [f"{code:.9g}" for code in codes]
        raise ValueError(
            f"{name!r} holds {', '.join(listed)} in {counted(len(found), 'row')} "
            f"({places}{', ...' * (len(found) > ROWS_SHOWN)}), which looks like a code for a missing value. If it is, "
            f"declare it with {how_to_declare(name, listed)}. If it is a real value, say so with "
            f"{how_to_declare(name, [f'not {code}' for code in listed])}"
        )
    if is_measured and labels:
        shown = ", ".join(f"{code:g} ({label})" for code, label in list(labels.items())[:ROWS_SHOWN])
        parser.notes.append(f"{name!r} was read as numbers, with {shown}: if one means missing, declare it so")
    elif is_measured and doubtful:
        parser.notes.append(
            f"{name!r} holds {', '.join(f'{code:g}' for code in doubtful)} in "
            f"{counted(np.isin(values, doubtful).sum(), 'row')}, far from its other values. If that is a code for a "
            "missing value, declare it as missing"
        )


def _labels(parser: Parser, name: str, values: Array) -> dict[float, str]:
    """The file's labels of these values, less those that the user has called real."""
    labels = {plain(code): label for code, label in parser.table.value_labels(name).items()}
    numbered = {code: label for code, label in labels.items() if not isinstance(code, str) and code != plain(label)}
    real = parser.real_values(name)
    return {code: label for code, label in numbered.items() if code not in real and (values == code).any()}


def _suspects(parser: Parser, name: str, values: Array, kind: Kind) -> list[float]:
    values = values[~gaps] if (gaps := np.isnan(values)).any() else values
    if not len(values):
        return []
    codes = [*_far_codes(values), *_piled_codes(values)]
    # A column named reward holds payoffs that someone set, as in every export of an environment.
    if kind == "action" or (kind == "outcome" and header_key(name) != "reward"):
        codes += _below_flag(values[~np.isin(values, codes)])
    if kind in ("action", "setting"):  # These are set, so a 7 or a 66 is a sign only as a rare action.
        most = RARE_ACTION * len(values) if kind == "action" else 0
        codes = [code for code in codes if not -9 < code < 97 or np.count_nonzero(values == code) <= most]
    real = np.array(parser.real_values(name), dtype=np.float32)
    return [code for code in set(codes) if np.float32(code) not in real and not _is_price(code, values, codes)]


def _below_flag(values: Array) -> list[float]:
    """Such as -1, in a column that otherwise holds 0 and 1, or 1 and 2."""
    low = float(values.min())
    is_code = low < 0 and low in CODES and values.max() <= 2
    return [low] if is_code and np.unique(values)[1:].tolist() in ([0, 1], [1, 2]) else []


def _is_price(code: float, values: Array, codes: list[float]) -> bool:
    """Whether it ends in 9 as all the other values do, and is not far above them."""
    others = np.unique(values[~np.isin(values, [0, *codes])])
    is_near = len(others) > 1 and 0 < code <= PRICE_REACH * others[-1]
    return bool(is_near and all(f"{value:.7g}".endswith("9") for value in np.append(others, code)))


def _far_codes(values: Array) -> list[float]:
    known = np.array(CODES, dtype=float)
    known = np.concatenate([known, known.astype(np.float32)])
    if not np.isin([values.min(), values.max()], known).any():
        return []
    levels = np.unique(values)
    suspects = levels[np.isin(levels, known)]
    rest = levels[~np.isin(levels, known)]
    if len(rest) < 2:
        return []
    # A run of ordinary values, such as a count's 6 to 9, may join the rest one at a time.
    while (near := (suspects > rest[0] - _reach(rest)) & (suspects < rest[-1] + _reach(rest))).any():
        only_negatives = (suspects < 0) & (rest[0] >= 0) & (len(rest) > FEW_LEVELS)
        only_negatives &= not _tails_off(values)
        if not (near := near & ~only_negatives).any():
            break
        rest = np.sort(np.concatenate([rest, suspects[near]]))
        suspects = suspects[~near]
    return suspects.tolist()


def _piled_codes(values: Array) -> list[float]:
    low, high = values.min(), values.max()
    codes = [code for code in NINES if low <= code <= high and np.count_nonzero(values == code) >= LEAST_PILE]
    if not codes:
        return []
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) <= FEW_LEVELS:
        return []
    # Amounts that people report heap at many round numbers. One heap, as at 0, says nothing of that.
    heap = np.sort(counts[~np.isin(levels, codes)])[-2]

    def stands_out(code: float) -> bool:
        nearest = np.argsort(np.abs(levels - code))[: NEIGHBOURS + 1]
        return bool(counts[nearest[0]] >= LEAST_PILE * np.median(counts[nearest[1:]]) and counts[nearest[0]] > heap)

    return [float(code) for code in codes if stands_out(code)]


def _reach(levels: Array) -> float:
    return max(float(levels[-1] - levels[0]) / 2, 2.5)


def _tails_off(values: Array) -> bool:
    """Whether the negative values continue a thin tail: few, and no commoner than those as far above zero."""
    below = (values < 0).sum()
    above = ((values >= 0) & (values <= min(-values.min(), 9))).sum()
    return bool(below <= above < THIN_TAIL * len(values))


def _continues_tail(code: float, values: Array) -> bool:
    """Whether it may be an ordinary extreme, as one 7 is among counts that thin out at 3."""
    inner = values[values * np.sign(code) < abs(code)] * np.sign(code)
    if not len(inner) or abs(code) > TAIL_REACH * inner.max():
        return False
    last = np.count_nonzero(inner == inner.max())
    return bool(np.count_nonzero(values == code) <= last <= max(THIN_TAIL * len(values), 2))
