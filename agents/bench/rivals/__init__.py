"""Simple, strong rivals that the suites set beside SuperAgent. They share none of its models.

``RecurrentCloning``, ``CQL`` and ``IQL`` need the torch extra, so each is imported only when it is asked for.
"""

import importlib

from agents.bench.rivals.cloning import CloneWithAdvice
from agents.bench.rivals.counts import LatentCounts
from agents.bench.rivals.lassos import Lasso2SLS, SharedLasso
from confounded_envs.support import require

__all__ = ["CloneWithAdvice", "Lasso2SLS", "LatentCounts", "SharedLasso"]


def __getattr__(name: str) -> type:
    if name not in ("RecurrentCloning", "CQL", "IQL"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require("torch", "torch")
    return getattr(importlib.import_module(f"{__name__}.learners"), name)
