"""Seeds for the global generators, which an agent or a task may draw from."""

from __future__ import annotations

import random

import numpy as np
import wrapt


def seed_globals(seed: int) -> None:
    """torch is seeded now or, if it is not loaded, whenever it comes to be. The latest seed is then the last set."""
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    wrapt.register_post_import_hook(lambda torch: torch.manual_seed(seed), "torch")
