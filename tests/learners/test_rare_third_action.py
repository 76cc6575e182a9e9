"""What a rare action leaves open does not count against overrides between the others."""

import numpy as np
import pytest

import agents
import confounded_envs as ce


@pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
@pytest.mark.parametrize("rare_rows", [3, 30])
def test_confidence_keeps_a_clear_override_beside_a_rare_action(rare_rows):
    """Action 1 adds 2 and more with U, so nearly everyone should have it."""
    u, state, doubt, z, w, noise = np.random.default_rng(0).normal(size=(6, 3000))
    advice = np.where(np.arange(3000) < rare_rows, 2, u + doubt > 0)
    data = ce.Dataset(state, advice, (advice == 1) * (2 + 0.5 * u) + u + noise, z=u + z, w=u + 0.5 * w)
    assert (agents.SuperAgent(confidence=0.95).fit(data).predict(data)[advice == 0] == 1).mean() > 0.9
