"""What the spellings of a column's categories say: their order, and which are slips for others."""

from __future__ import annotations

import difflib
import itertools
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

from confounded_envs.tables.spelling import text_key

NUMBER = r"[$€£]?(\d[\d,]*\.?\d*)\s*(k\b)?"
UNIT = r"\s*[^\W\d]*\.?%?"
RANGE = re.compile(rf"[\[(]?{NUMBER}\s*(?:-|\u2013|\u2014|to|,\s)\s*(?:<\s*)?{NUMBER}[\])]?{UNIT}")
BELOW = re.compile(
    rf"(?:<=?|≤|under|below|less than|up to)\s*{NUMBER}{UNIT}|{NUMBER} (?:or|and) (?:less|under|younger)"
)
ABOVE = re.compile(
    rf"(?:>=?|≥|over|above|more than)\s*{NUMBER}{UNIT}|{NUMBER}\s*(?:\+{UNIT}|(?:or|and) (?:more|over|older|above))"
)
ALONE = re.compile(NUMBER)
LEAST_LETTERS = 4  # Shorter words differ by a letter on purpose.
ALIKE = 0.82  # difflib's ratio: one letter dropped from four, or changed in six.
RARER = 5  # A slip is at least so many times rarer than what was meant.
#: For a name in so few rows, and so many times rarer than another, one letter changed in three is a slip.
STRAY_ROWS = 3
STRAY_RARER = 20


def _band(text: str) -> tuple[float, float] | None:
    for pattern in (RANGE, BELOW, ABOVE, ALONE):
        if match := pattern.fullmatch(text):
            pairs = zip(match.groups()[::2], match.groups()[1::2], strict=True)
            ends = [float(number.replace(",", "")) * (1000 if k else 1) for number, k in pairs if number]
            return (-float("inf") if pattern is BELOW else ends[0]), (float("inf") if pattern is ABOVE else ends[-1])
    return None


def band_order(categories: Sequence[str]) -> tuple[str, ...] | None:
    """Those that are bands, such as "80 - 89" and "90+", in order. There must be three, and at most two others."""
    bands = {name: band for name in categories if (band := _band(text_key(name))) and band[0] <= band[1]}
    ordered = sorted(bands, key=bands.__getitem__)
    overlap = any(bands[low][1] > bands[high][0] for low, high in itertools.pairwise(ordered))
    ranges = sum(low < high for low, high in bands.values())
    is_scale = len(bands) >= max(3, len(categories) - 2) and ranges >= 2 and not overlap
    return tuple(ordered) if is_scale else None


def _letters(name: str) -> str:
    """Without accents, spaces or punctuation. A sign may be all that tells two groups apart, so it stays."""
    return re.sub(r"[^\w+<>]|_", "", unicodedata.normalize("NFKD", text_key(name)))


def meant_by(name: str, others: Iterable[str], is_stray: bool = False) -> str | None:
    """One of the others for which this may be a slip. Names whose digits or last marks differ are never that."""

    def is_near(other: str) -> bool:
        own = _letters(name)
        theirs = _letters(other)
        if re.findall(r"(?:^-)?\d+|[+<>]", name) != re.findall(r"(?:^-)?\d+|[+<>]", other):
            return False
        if own == theirs:
            return bool(own) and (is_stray or name.endswith("-") == other.endswith("-"))
        codes = [[word for word in text_key(each).split() if len(word) < LEAST_LETTERS] for each in (name, other)]
        is_long = max(len(own), len(theirs)) >= LEAST_LETTERS - is_stray
        swapped = sorted(own) == sorted(theirs) and sum(x != y for x, y in zip(own, theirs, strict=True)) == 2
        ratio = difflib.SequenceMatcher(None, own, theirs).ratio()
        changes = round((1 - ratio) * (len(own) + len(theirs)))
        is_close = ratio >= ALIKE or (is_stray and changes <= 2)
        is_close &= abs(len(own) - len(theirs)) < 2
        return is_long and (swapped or is_close) and (codes[0] == codes[1] or " " not in name)

    return next((other for other in others if other != name and is_near(other)), None)


def misspellings(counts: Mapping[str, int]) -> dict[str, str]:
    """Names that differ from a commoner one only in a stray mark, or are rare and spelled nearly as it, with that."""
    found = {}
    bare: dict[str, str] = {}
    for name, count in sorted(counts.items(), key=lambda pair: -pair[1]):
        twin = bare.setdefault(unicodedata.normalize("NFKC", text_key(name)).strip(".,;:'\"` ") or name, name)
        meant = twin if twin != name else meant_by(name, (x for x in counts if counts[x] >= RARER * count))
        if meant is None and count <= STRAY_ROWS:
            meant = meant_by(name, (x for x in counts if counts[x] >= STRAY_RARER * count), is_stray=True)
        if meant is not None:
            found[name] = meant
    return found
