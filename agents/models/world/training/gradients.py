"""What the fits that take gradients share. They use JAX, which only they import."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from confounded_envs.support import Array

#: For networks this small, compiling takes longer than training, and the costly optimisations gain nothing.
QUICK_COMPILE = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}


class Layout(NamedTuple):
    """Where each network's arrays lie in one vector. An optimiser that sees only that vector compiles far sooner."""

    parts: tuple[tuple[str, str, tuple[int, ...]], ...]

    @classmethod
    def of(cls, nets: dict[str, dict[str, Any]]) -> Layout:
        return cls(tuple(sorted((name, part, np.shape(nets[name][part])) for name in nets for part in nets[name])))

    def flat(self, nets: dict[str, dict[str, Any]]) -> Array:
        return np.concatenate([np.ravel(nets[name][part]) for name, part, _ in self.parts])

    def nets(self, flat: Any) -> dict[str, dict[str, Any]]:
        edges = np.cumsum([math.prod(shape) for _, _, shape in self.parts])
        found: dict[str, dict[str, Any]] = {}
        for (name, part, shape), piece in zip(
            self.parts, flat.__array_namespace__().split(flat, edges[:-1]), strict=True
        ):
            found.setdefault(name, {})[part] = piece.reshape(shape)
        return found
