"""The network of an expert who slips."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from agents.models.fitted_q.slips import SlipNetwork


def test_its_gradient_is_that_of_the_likelihood():
    rng = np.random.default_rng(0)
    layers = [rng.normal(size=shape) for shape in ((3, 4), 4, (4, 4), 4, (4, 3), 3, 1)]
    X, labels, weight = rng.normal(size=(20, 3)), rng.integers(3, size=20), rng.random(20)

    def loss(values, place):
        changed = SlipNetwork([*layers[:place], values.reshape(layers[place].shape), *layers[place + 1 :]])
        return -(weight * np.log(changed.chances(X)[np.arange(20), labels])).mean()

    for place, slopes in enumerate(SlipNetwork(layers).gradient(X, labels, weight)):
        assert slopes.ravel() == pytest.approx(approx_fprime(layers[place].ravel(), loss, 1e-7, place), abs=1e-5)


def test_it_finds_the_rule_and_how_often_the_expert_slips():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 2))
    intended = (X[:, 0] * X[:, 1] > 0) * 1
    advice = np.where(rng.random(len(X)) < 0.2, rng.integers(3, size=len(X)), intended)
    network = SlipNetwork.fit(X, np.ones((1, 2)), advice, 3, np.ones(len(X)), seed=0)
    assert network.slips == pytest.approx(0.2, abs=0.02)
    assert (network.intents(X).argmax(axis=1) == intended).mean() > 0.98
