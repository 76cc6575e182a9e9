"""From bytes to text."""

from __future__ import annotations

import chardet

#: A few accented words cannot tell one code page from another, so any but the commonest must be named.
ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "cp1252"]
ENCODINGS += [f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")]


def encoding_of(content: bytes) -> str | None:
    """One of ``ENCODINGS``, or ``None`` if this is no text."""
    found = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=ENCODINGS, compat_names=False)
    return found["encoding"]
