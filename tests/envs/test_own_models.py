"""A user's own model is the same task in every form."""

from collections import namedtuple
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest

import confounded_envs as ce
from confounded_envs.envs.toy import Toy

Stocked = namedtuple("Stocked", [*ce.Situation._fields, "action_mask", "instrument"])


@dataclass(frozen=True)
class Shop(ce.Model):
    """Nothing can be sold while the shop is shut."""

    horizon: int = 3
    observation_space = gym.spaces.Discrete(2)
    logged_roles = ("instrument",)

    def reset(self, rng, n):
        is_open = rng.integers(2, size=n)
        u, w, z, instrument = rng.standard_normal((4, n, 1))
        mask = np.column_stack([np.ones(n), is_open]).astype(np.int8)
        return Stocked(is_open, u, u + w, u + z, is_open * (u[:, 0] > 0), mask, instrument)

    def step(self, rng, now, action):
        return self.reset(rng, len(action)), action * now.U[:, 0]


class TaxedToy(Toy):
    def step(self, rng, now, action):
        following, reward = super().step(rng, now, action)
        return following, reward - 1


ce.register("OwnShop-v0", Shop)
ce.register("OwnTaxedToy-v0", TaxedToy)


@pytest.mark.parametrize(
    "make_env",
    [
        lambda: gym.make("OwnShop-v0"),
        lambda: gym.Wrapper(gym.make("OwnShop-v0")),
        lambda: gym.make_vec("OwnShop-v0", 2, max_episode_steps=2),
        lambda: gym.make_vec("OwnShop-v0", 2, vectorization_mode="sync"),
    ],
)
def test_its_mask_reaches_the_info_and_the_log(make_env):
    assert {"action_mask", "instrument"} <= set(make_env().reset(seed=0)[1])
    data = ce.collect(make_env(), 20, seed=0, randomize=1)
    is_open = data.observation[:, 0] > 0
    assert np.array_equal(data.allowed[:, 1], is_open)
    assert data.action[is_open].any() and not data.action[~is_open].any()


def test_a_subclass_with_its_own_step_does_not_get_its_bases_optimum():
    assert ce.evaluate(lambda history: history.recommendation, gym.make("OwnTaxedToy-v0"), 10, 0).regret is None
