"""A trial of one decision that had no adviser. Its control arm then stands where the advice would."""

from __future__ import annotations

import numpy as np

from confounded_envs import Dataset


def lacks_adviser(data: Dataset) -> bool:
    return bool(data.lengths.max() == 1 and not data.advised.any())


def with_incumbent(data: Dataset) -> Dataset:
    if not lacks_adviser(data):
        return data
    return data.replace(recommendation=np.full(len(data), data.schema.control_action), advised=True)
