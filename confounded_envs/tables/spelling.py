"""One value has many spellings. These functions say which of them mean the same."""

from __future__ import annotations

import ast
import contextlib
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache

import chardet
import numpy as np

from confounded_envs.data.schema import Label
from confounded_envs.support import Array

MISSING = {"", "na", "n/a", "nan", "null", "#n/a", "#null!", "<na>", "nat", "(missing)"}
#: Among numbers these mean missing too, as do Stata's and SAS's .a to .z. Among text they can be real categories.
MISSING_NUMBER = MISSING | {"none", ".", "-", "--", "?", "\u2013", "\u2014"}
MISSING_NUMBER |= {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz_"}
TRUTH = {"true": "1", "false": "0", "yes": "1", "no": "0"}
INVISIBLE = re.compile("[\ufeff\u200b]|_x000[9AD]_")
BYTES_LITERAL = re.compile(r"""b('([^'\\]|\\.)*'|"([^"\\]|\\.)*")""")
DEFUSED = re.compile(r"'\s*[=+\-@]")
WHOLE = re.compile(r"-?(0|[1-9]\d{0,99})([.,]0{1,2}|\.0+)?", re.ASCII)
SAS_ZERO = 1e-78  # pandas reads a transport file's 0 as 5.4e-79.
#: A few accented words cannot tell one code page from another, so any but the commonest must be named.
ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "cp1252"]
ENCODINGS += [f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")]


def encoding_of(content: bytes) -> str | None:
    """One of ``ENCODINGS``, or ``None`` if this is no text."""
    found = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=ENCODINGS, compat_names=False)
    return found["encoding"]


@lru_cache(maxsize=4096)
def decoded(cell: bytes) -> str:
    cell = cell.rstrip(b"\0")  # SAS pads its text.
    return cell.decode(encoding_of(cell) or "utf-8", errors="replace")


def tidy(cell: object) -> str:
    """A cell as text, without invisible marks, stray spaces, or what other readers and writers wrap around it."""
    if isinstance(cell, str) and BYTES_LITERAL.fullmatch(cell):
        with contextlib.suppress(SyntaxError, ValueError), warnings.catch_warnings(action="ignore"):
            cell = ast.literal_eval(cell)
    text = decoded(cell) if isinstance(cell, bytes) else str(cell)
    text = text[1:] if DEFUSED.match(text) else text
    return " ".join(unicodedata.normalize("NFC", INVISIBLE.sub("", text)).split())


def header_key(name: object) -> str:
    return tidy(name).casefold()


def header_words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", header_key(name))


def text_key(cell: object) -> str:
    """A cell as lower-case text, and "" if it is missing."""
    text = "" if cell is None else tidy(cell).casefold().replace("\u2212", "-")
    return "" if text in MISSING else text


def plain(cell: object) -> Label:
    """A cell as a value that JSON holds. Text that spells a number in the usual way becomes that number."""
    if isinstance(cell, (bool, np.bool_)):
        return bool(cell)
    if isinstance(cell, (float, np.floating)) and abs(float(cell)) < SAS_ZERO:
        return 0
    text = tidy(cell)
    if WHOLE.fullmatch(text):
        return int(re.split("[.,]", text)[0])
    return float(text) if re.fullmatch(r"-?(0|[1-9]\d{0,99})\.\d+", text, re.ASCII) else text


def label_key(cell: object) -> str:
    """What two spellings of one label share: case and spacing go, and 1.0, True and Yes are all 1."""
    key = text_key(cell) and text_key(plain(cell))
    return TRUTH.get(key, key)


def code_key(cell: object) -> str:
    """The same for codes, in whose text every digit counts: 250.0 is not 250.00."""
    key = text_key(cell) if isinstance(cell, (str, bytes)) else label_key(cell)
    return TRUTH.get(key, key)


def find_labels(cells: Sequence[object], known: Sequence[object]) -> Array:
    """Each cell's place among the known labels, or -1. The closest spelling wins, and none of two that tie."""
    found = np.full(len(cells), -1)
    for key in (text_key, code_key, label_key, _unpadded_key, _unspaced_key):
        keys = [key(label) for label in known]
        counts = Counter(keys)
        places = {each: place for place, each in enumerate(keys) if counts[each] == 1}
        for i in np.flatnonzero(found < 0).tolist():
            found[i] = places.get(key(cells[i]), -1)
    return found


def _unpadded_key(cell: object) -> str:
    """A spreadsheet drops the leading zeros of a code."""
    return label_key(re.sub(r"^0+(?=\d)", "", text_key(cell)))


def _unspaced_key(cell: object) -> str:
    """Full-width letters and ligatures are the same letters, and "type 2" is "type2"."""
    return re.sub(r"(?<!\d) | (?!\d)", "", unicodedata.normalize("NFKC", text_key(cell)))


def commonest_spellings(
    cells: Sequence[object], places: Array, key: Callable[[object], str]
) -> tuple[dict[str, object], Counter[str]]:
    """For each key of the cells at these places, its commonest spelling and its rows. The commonest key comes first."""
    counts = np.bincount(places).tolist()
    keys = {place: key(cells[place]) for place, count in enumerate(counts) if count}
    totals = Counter[str]()
    for place, each in keys.items():
        totals[each] += counts[place]
    spellings: dict[str, object] = {}
    for i in sorted(keys, key=lambda i: (-totals[keys[i]], label_key(cells[i]), keys[i], -counts[i], str(cells[i]))):
        spellings.setdefault(keys[i], cells[i])
    return spellings, totals
