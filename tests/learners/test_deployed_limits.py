"""Budgets and the cost of overrides are counted where the policy goes, and not where the log went."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest

import agents
import confounded_envs as ce
from agents.default.budget import deployable_share

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
HORIZON = 8


@dataclass(frozen=True)
class Club(ce.Model):
    """A tenth of the visitors join at each step. An offer earns 3 from a member, who then stays, and else costs 1.

    The expert makes one to a quarter of all, so the log has few members, and a policy of offers has many.
    """

    horizon: int = HORIZON
    blur: float = 0.0
    observation_space = gym.spaces.Box(-9, 9, (1,), np.float64)

    def shown(self, rng, is_member):
        u = rng.random((len(is_member), 1)) < 0.5
        w, z = u ^ (rng.random((2, *u.shape)) < 0.1)
        advice = rng.random(len(u)) < 0.15 + 0.2 * u[:, 0]
        seen = is_member[:, None] + self.blur * rng.normal(size=u.shape)
        return ce.Situation(seen, u * 1.0, w * 1.0, z * 1.0, advice * 1)

    def reset(self, rng, n):
        return self.shown(rng, rng.random(n) < 0.1)

    def step(self, rng, now, action):
        is_member = now.observation[:, 0] > 0.5
        reward = action * (4 * is_member - 1) + now.U[:, 0] + 0.5 * rng.normal(size=len(action))
        return self.shown(rng, (is_member & (action == 1)) | (rng.random(len(action)) < 0.1)), reward


ce.register("OwnClub-v0", Club)
MODELS = [0.0, pytest.param(0.1, marks=pytest.mark.slow)]  # Counts, and fitted q.


@pytest.mark.parametrize("blur", MODELS)
def test_a_budget_holds_once_the_policy_is_deployed(blur):
    """Set on the logged states, it would let the policy override over a quarter of its decisions."""
    env = gym.make("OwnClub-v0", blur=blur)
    agent = agents.SuperAgent(budget=0.12).fit(ce.collect(env, 1000, seed=0))
    played = ce.collect(env, 4000, seed=1, policy=agent)
    assert 0.08 < (played.action != played.recommendation).mean() < 0.125


def offers_to_members_gain(cost):
    """Under the expert a member stays with chance 0.25, and under the policy for good. It overrides 0.75 of them."""
    logged, own, total = 0.1, 0.1, 0.0
    for _ in range(HORIZON):
        expert = 0.25 * (3 * logged - (1 - logged))
        total += 3 * own - cost * (0.75 * own + 0.25 * (1 - own)) - expert
        logged, own = 0.1 + 0.9 * 0.25 * logged, 0.1 + 0.9 * own
    return total


class OffersToMembers:
    def fit(self, data):
        return self

    def act(self, history):
        return (history.observation[:, 0] > 0.5) * 1


@pytest.mark.parametrize("blur", MODELS)
def test_the_referee_charges_the_overrides_that_a_policy_would_make(blur):
    data = ce.collect(gym.make("OwnClub-v0", blur=blur), 1500, seed=0)
    agent = agents.SuperAgent(override_cost=2, candidates=[OffersToMembers()]).fit(data)
    assert agent.explain()["candidates"][-1]["gain"] == pytest.approx(offers_to_members_gain(2), abs=0.8)


@pytest.mark.parametrize("blur", MODELS)
def test_a_report_charges_them_too(blur):
    """Counted at the logged states, they would leave the estimate over 2 too high."""
    env = gym.make("OwnClub-v0", blur=blur)
    data = ce.collect(env, 1500, seed=0)
    agent = agents.SuperAgent(override_cost=2).fit(data)
    played, expert = (ce.collect(env, 8000, seed=1, policy=each) for each in (agent, None))
    truth = (played.reward.sum() - 2 * (played.action != played.recommendation).sum() - expert.reward.sum()) / 8000
    claim = agents.estimate_value(agent, data, common=False).versus_behavior
    assert claim.low < truth < claim.high and claim.value == pytest.approx(truth, abs=1)


@pytest.mark.parametrize("power", [0.5, 1, 2])
def test_the_search_spends_most_of_a_budget_and_never_more(power):
    def spent(share):
        return 3 * (share / 0.1) ** power

    assert 0.75 < spent(deployable_share(0.1, spent)) <= 1


@pytest.mark.slow
def test_the_default_keeps_a_budget_in_its_world_and_saves_that_world(tmp_path):
    env = gym.make("ConfoundedTrading-v0", problem=1, horizon=10)
    data = ce.collect(env, 500, seed=0)
    agents.SuperAgent(budget=0.1).fit(data).save(tmp_path / "policy")
    agent = agents.load(tmp_path / "policy")
    played = ce.collect(env, 2000, seed=1, policy=agent)
    assert 0.05 < (played.action != played.recommendation).mean() < 0.115
    simulated = ce.collect(agent.environment(), 2000, seed=0)
    assert simulated.reward.mean() == pytest.approx(data.reward.mean(), abs=0.15 * data.reward.std())
