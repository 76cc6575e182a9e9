"""The scorer over several steps, on a chain whose values are known."""

import numpy as np
import pytest

from agents.models.scorer import Features, Outlook, Timeline, gains_over_log

#: Every path of two steps, once. The second step's state is the first action.
FIRST, SECOND = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])
T = np.tile([0, 1], 4)
ACTION = np.column_stack([FIRST, SECOND]).ravel()
STATE = np.column_stack([0 * FIRST, 1 + FIRST]).ravel()
REWARD = np.array([[0.0, -1.0], [0.0, 1.0], [2.0, 6.0]])
CELL = 2 * STATE + ACTION


def gain(q, discount, is_balanced):
    """Of always taking action 1. Each (state, action) is a block with one constant feature."""
    timeline = Timeline(t=T, reward=REWARD[STATE, ACTION], cut=T < 0, discount=discount)
    features = Features(np.ones((8, 1)), CELL, 1 / np.bincount(CELL)[:, None, None])
    visits = 4 * np.array([0, 1, 0, 0, 0, discount]) - np.bincount(CELL, discount**T)
    chosen = q[STATE, 1]
    outlook = Outlook(q[STATE, ACTION], chosen, timeline.following(chosen), features, is_balanced * visits[:, None])
    return gains_over_log(timeline, outlook).mean()


@pytest.mark.parametrize("discount", [1.0, 0.5])
def test_the_gain_is_right_if_either_q_or_the_weights_are(discount):
    truth = (-1 + 6 * discount) - (-0.5 + 2.25 * discount)
    true_q = REWARD + discount * np.array([[1, 6], [0, 0], [0, 0]])
    wrong_q = np.random.default_rng(0).normal(size=(3, 2))
    assert gain(true_q, discount, is_balanced=False) == pytest.approx(truth)
    assert gain(wrong_q, discount, is_balanced=True) == pytest.approx(truth)
    assert gain(wrong_q, discount, is_balanced=False) != pytest.approx(truth, abs=0.1)
