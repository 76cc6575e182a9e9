"""What names one fitted policy in a pilot's records. It is fixed by the fit, and then saved with the policy."""

from __future__ import annotations

import hashlib
import uuid
from collections.abc import Iterator, Mapping
from numbers import Real

import numpy as np
from sklearn.base import BaseEstimator

from agents.core.saving import is_ours

IDENTITY_LENGTH = 12


def identity_of(fitted: object) -> str:
    """A digest of all that it holds, so equal fits share it. It tells nothing that the policy's file does not."""
    digest = hashlib.sha256()
    for piece in _pieces(fitted):
        digest.update(piece + b"\0")
    return digest.hexdigest()[:IDENTITY_LENGTH]


def _pieces(value: object) -> Iterator[bytes]:
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield repr((value.dtype, value.shape)).encode() + value.tobytes()
    elif isinstance(value, Real):
        yield repr(float(value)).encode()
    elif value is None or isinstance(value, (str, np.generic)):
        yield str(value).encode(errors="backslashreplace")
    elif isinstance(value, (list, tuple)):
        yield b"["
        for item in value:
            yield from _pieces(item)
        yield b"]"
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(value.items(), key=lambda item: str(item[0])))
    elif is_ours(value) or isinstance(value, BaseEstimator):
        yield from _pieces((type(value).__name__, vars(value)))
    else:
        yield uuid.uuid4().bytes  # Its state cannot be read, so no other fit may pass for it.
