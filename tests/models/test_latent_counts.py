"""The latent count model, where the proxies are weak and the expert is good."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from helpers import gain_share, make

import agents
import confounded_envs as ce
from agents.models.counts.latent import LatentModel, effective_counts

HARD = {"discrete_proxies": True, "proxy_accuracy": 0.72, "skill": 0.92}


def test_known_levels_of_u_are_counted_as_they_are():
    belief = np.eye(2)[[0, 0, 0, 1, 1]]
    assert effective_counts(np.array([0, 0, 0, 0, 1]), belief, 3) == pytest.approx(np.array([[3, 1], [0, 1], [0, 0]]))


def test_many_small_chances_of_a_level_are_worth_next_to_nothing():
    """Rows of one belief b show only one mix of the means. In the limit, level u is worth (b_u / b_other)^2 rows."""
    counts = effective_counts(np.zeros(100_000, dtype=int), np.tile([0.9, 0.1], (100_000, 1)), 1)
    assert counts[0] == pytest.approx([81, 1 / 81], rel=0.01)


def test_a_u_that_persists_by_itself_is_not_laid_to_the_moves():
    env = make("Maze", problem=216, persistence=0.85, **HARD)
    drift = LatentModel.fit(ce.collect(env, 300, 0), np.random.default_rng(0)).drift
    assert np.ptp(drift, axis=0).max() < 1e-4
    assert np.trace(drift[0]) - 1 == pytest.approx(0.85, abs=0.05)  # The second eigenvalue is the persistence.


def test_a_u_that_the_moves_change_is_laid_to_them():
    """On the cliff U is the row, and every step down or up changes it. A drift that ignored the move could not tell."""
    data = ce.collect(make("CliffWalking", proxy_accuracy=0.9), 200, 0)
    drift = LatentModel.fit(data, np.random.default_rng(0)).drift
    assert np.ptp(drift, axis=0).max() > 0.8


@pytest.mark.parametrize(("problem", "persistence"), [(222, 0.85), (228, 0.85), (242, 0), (240, 0)])
def test_weak_proxies_do_not_make_it_lose_to_a_good_expert(problem, persistence):
    env = make("Maze", problem=problem, persistence=persistence, levels=2, **HARD)
    assert gain_share(agents.SuperAgent().fit(ce.collect(env, 300, problem)), env, 4000) > -0.1


@dataclass(frozen=True)
class Campaign(ce.Model):
    """An advert costs 1. ``delay`` steps later it sells for ``sale``, or fills the shop, which is worth as much.

    U's first column is the customers' interest, which persists and adds 1. The others are the latest actions.
    """

    horizon: int = 12
    delay: int = 2
    sale: float = 2.0
    fills: bool = False
    observation_space = gym.spaces.Discrete(2)

    def shown(self, rng, is_full, interest, adverts):
        w, z, advice = interest ^ (rng.random((3, len(interest))) < [[0.1], [0.15], [0.2]])
        hidden = np.column_stack([interest, adverts]) * 1.0
        return ce.Situation(is_full * 1, hidden, w[:, None] * 1.0, z[:, None] * 1.0, advice * 1)

    def reset(self, rng, n):
        return self.shown(rng, np.zeros(n, dtype=bool), rng.random(n) < 0.5, np.zeros((n, self.delay)))

    def step(self, rng, now, action):
        interest, due = now.U[:, 0] > 0, now.U[:, 1]
        flips, luck = rng.random((2, len(action)))
        reward = interest + self.sale * (now.observation if self.fills else due) - action + rng.normal(size=len(action))
        is_full = luck < (0.1 + 0.8 * due if self.fills else 0.5)
        return self.shown(rng, is_full, interest ^ (flips < 0.1), np.column_stack([now.U[:, 2:], action])), reward


ce.register("OwnCampaign-v0", Campaign)


@pytest.mark.parametrize(("settings", "steps"), [({"delay": 2}, 2), ({"delay": 3}, 3), ({"fills": True}, 3)])
def test_an_effect_that_comes_late_keeps_the_advice(settings, steps):
    """Counts see only what an advert costs, and would never buy one."""
    data = ce.collect(gym.make("OwnCampaign-v0", **settings), 300, seed=0)
    with pytest.warns(ce.DataWarning, match=f"an effect {steps} steps later"):
        agent = agents.SuperAgent().fit(data)
    assert np.array_equal(agent.predict(data), data.recommendation)
    with pytest.warns(ce.DataWarning, match="delayed effect"):
        assert not agents.estimate_value(lambda history: 0 * history.recommendation, data).trusted


def test_an_advert_that_never_sells_is_dropped():
    data = ce.collect(gym.make("OwnCampaign-v0", sale=0.0), 300, seed=0)
    assert agents.SuperAgent().fit(data).predict(data).mean() < 0.05
