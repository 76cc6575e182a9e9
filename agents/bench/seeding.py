"""Seeds for the global generators."""

from __future__ import annotations

import random
import sys
from types import ModuleType

import numpy as np


class GlobalSeed:
    """For agents that draw from the global generators. torch is seeded whenever it comes to be imported."""

    value = 0

    @classmethod
    def set(cls, seed: int) -> None:
        cls.value = seed
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            torch.manual_seed(seed)

    @classmethod
    def loaded(cls, module: ModuleType) -> None:
        if module.__name__ == "torch":
            module.manual_seed(cls.value)
