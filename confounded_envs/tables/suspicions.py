"""Signs that a column does not hold what it seems to: a measurement among text, or categories among numbers."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from confounded_envs.support import Array
from confounded_envs.tables.categories import band_order
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.parse_numbers import Numbers, arrow_text, distinct
from confounded_envs.tables.spelling import TRUTH, text_key

QUANTITY = re.compile(r"\(?[+-]?[$€£¥] ?[+-]?\d[\d., ]*\)?|[+-]?\d[\d., ]*(%|[$€£¥])|\d{1,4}([-/.])\d\d?\2\d{1,4}.*")
MEASURED = re.compile(r"[<>≤≥~=]* ?[+-]?\d.*|pt?\d.*[dhms]")
MAX_CATEGORIES = 200
FEW_NUMBERS = 5
FEW_MEASUREMENTS = 20
AS_IT_STANDS = "or mark the column categorical"


def holds_categories(parser: Parser, name: str, found: Numbers) -> bool:
    """Whether a column that was not marked categorical is so. One that mixes measurements with text is refused."""
    column = parser.table.column(name)
    if parser.is_labelled(name):
        return True
    typed = isinstance(column.dtype, pd.CategoricalDtype)
    if not found.text.any():
        return found.unit is None and (_typed_codes if typed else _padded)(parser, column, found.values)
    numbers = found.values[np.isfinite(found.values)]
    texts = {text_key(cell) for cell in distinct(column[found.text])[1]}
    if band_order(list(texts | {f"{number:g}" for number in np.unique(numbers)[:MAX_CATEGORIES]})):
        return True
    mostly_numbers = len(numbers) >= found.text.sum() and not typed
    if mostly_numbers and all(text in TRUTH for text in texts) and np.isin(numbers, (0, 1)).all():
        return True
    if mostly_numbers or len(np.unique(numbers)) > max(FEW_NUMBERS, len(texts)):
        advice = f"Replace it by one, declare it as missing, {AS_IT_STANDS}"
        parser.refuse(column, found.text, f"is not a number, though the column holds numbers. {advice}")
    many = len(texts) + len(np.unique(numbers)) > FEW_MEASUREMENTS
    quantities = sum(bool(QUANTITY.fullmatch(text) or (many and MEASURED.fullmatch(text))) for text in texts)
    if 2 * quantities > len(texts):
        parser.refuse(column, found.text, f"is a date or has a unit. Write plain numbers, {AS_IT_STANDS}")
    return True


def _typed_codes(parser: Parser, column: pd.Series, values: Array) -> bool:
    """Numbers in a categorical type are codes, unless there are many and some are fractions."""
    numbers = np.unique(values[np.isfinite(values)])
    if len(numbers) <= FEW_MEASUREMENTS:
        return True
    whole = bool((numbers == np.round(numbers)).all())
    as_codes = f"{len(numbers)} categories. If it is a measurement, convert it"
    reading = as_codes if whole else "numbers. If not, mark it categorical"
    parser.notes.append(f"{column.name!r} has a categorical type and holds numbers, which were read as {reading}")
    return whole


def _padded(parser: Parser, column: pd.Series, values: Array) -> bool:
    """Leading zeros mark codes, such as 038.9 or 02134."""
    if pd.api.types.is_numeric_dtype(column):
        return False
    if (text := arrow_text(column)) is None:
        text = pa.array([cell if isinstance(cell, str) else None for cell in column.tolist()], pa.string())
    suspect = np.asarray(pc.fill_null(pc.starts_with(text, "0"), False)) & (values >= 1)
    if not suspect.any():
        return False
    padded = [cell for cell in pc.filter(text, suspect)[:100].to_pylist() if cell[1].isdigit()]
    if not padded:
        return False
    few = pc.count_distinct(text).as_py() <= MAX_CATEGORIES
    reading = (
        "codes. If they are numbers, remove the zeros" if few else "numbers. If they are codes, mark it categorical"
    )
    parser.notes.append(f"{column.name!r} has leading zeros, as in {padded[0]!r}, and was read as {reading}")
    return few
