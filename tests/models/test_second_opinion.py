"""The judge of a world, with a task itself as the world. Its gains have closed forms."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pytest

import confounded_envs as ce
from agents.encoding.encoding import Encoding
from agents.models.estimator import Folds, logged_chances
from agents.models.evidence import Evidence
from agents.models.world.predictions import Misprediction
from agents.models.world.scores import SecondOpinion
from agents.models.world.vetting import Vetting
from confounded_envs.envs.model import expit, real_box
from confounded_envs.envs.single import ModelEnv
from confounded_envs.rollouts.policy import follow

STEPS, KEPT = 6, 0.7


class Day(NamedTuple):
    observation: np.ndarray
    U: np.ndarray
    W: np.ndarray
    Z: np.ndarray
    recommendation: np.ndarray
    actions: np.ndarray
    offset: np.ndarray


@dataclass(frozen=True)
class Clinic(ce.Model):
    """By symmetry the expert treats half of the time, and U's mean stays 0."""

    effect: float = 0.0
    late: float = 0.0  # The effect two steps on.
    moves: float = 0.0  # The effect on U.
    w_to_reward: float = 0.0
    w_offset: float = 0.0
    columns: int = 1
    horizon: int = STEPS

    @property
    def observation_space(self):
        return real_box(self.columns)

    def _day(self, rng, u, actions, offset):
        w, z = u + 0.5 * rng.normal(size=(2, len(u)))
        advice = (rng.random(len(u)) < expit(1.5 * u)).astype(np.int64)
        proxies = (w + self.w_offset * offset)[:, None], np.exp(z)[:, None]
        return Day(rng.normal(size=(len(u), self.columns)), u[:, None], *proxies, advice, actions, offset)

    def reset(self, rng, n):
        return self._day(rng, rng.normal(size=n), np.zeros((n, 2)), rng.normal(size=n))

    def step(self, rng, now, action):
        u, (noise, drift) = now.U[:, 0], rng.normal(size=(2, len(action)))
        reward = self.effect * action + self.late * now.actions[:, 0] - u + self.w_to_reward * (now.W[:, 0] - u)
        following = KEPT * u + self.moves * (action - 0.5) + 0.7 * drift
        actions = np.column_stack([now.actions[:, 1], action])
        return self._day(rng, following, actions, now.offset), reward + 0.5 * noise


def gain_of_treating(effect=0.0, late=0.0, moves=0.0, discount=1.0, **_):
    t = np.arange(STEPS)
    return 0.5 * discount**t @ (effect + late * (t >= 2) - moves * (1 - KEPT**t) / (1 - KEPT))


def treat(history):
    return np.ones(len(history), dtype=int)


def logged(episodes=4000, policy=None, randomize=0.0, **dials):
    return ce.collect(ModelEnv(Clinic, **dials), episodes, seed=0, policy=policy, randomize=randomize).replace(final={})


def second_opinion(data, world):
    """On the log's first half."""
    half = len(data) // 2
    encoding = Encoding.fit(data, screens=False)
    return SecondOpinion(world, data[:half], data[half:], encoding, np.random.default_rng(0))


def correction(second, policy, world, discount=1.0):
    return second.correction(policy, ce.collect(world, 2000, seed=1, policy=policy), 1.0, discount)


def judged(data, discount=1.0, **of_world):
    """The gain of always treating, from a world in which that gains nothing."""
    world = ModelEnv(Clinic, **of_world)
    second = second_opinion(data, world)
    ours, usual = (correction(second, each, world, discount) for each in (treat, follow))
    return second.opinions(np.zeros(1), ours.less(usual))


def assert_finds(found, truth):
    """And tells it from the world's 0."""
    assert abs(found.corrected - truth) < 3 * found.error < abs(truth)


@pytest.mark.parametrize(
    "dials",
    [
        {"effect": 0.6},
        {"late": 1.0},
        {"moves": 0.4},
        {"effect": -0.8, "w_to_reward": 1.0},
        {"effect": 1.2, "w_offset": 0.7},
    ],
)
def test_it_finds_the_effect_that_a_world_has_missed(dials):
    assert_finds(judged(logged(**dials)), gain_of_treating(**dials))


def test_it_discounts():
    assert_finds(judged(logged(late=2.0), discount=0.7), gain_of_treating(late=2.0, discount=0.7))


def test_it_takes_a_wide_state():
    assert_finds(judged(logged(2000, effect=1.0, columns=12), columns=12), gain_of_treating(effect=1.0))


def test_a_right_world_is_left_as_it_is():
    found = judged(logged())
    assert abs(found.corrected) < 3 * found.error < 1
    assert found.scores.std() / np.sqrt(len(found.scores)) == pytest.approx(found.error)


def test_weights_choose_the_population_and_copies_add_no_information():
    data = ce.Dataset.concatenate([logged(effect=each).replace(task=None) for each in (1, -1)], independent=True)
    order = np.random.default_rng(0).permutation(len(data))
    weighted = data.replace(weight=np.repeat([9.0, 1.0], 4000), group=None)[order]
    assert_finds(judged(weighted), gain_of_treating(effect=0.8))

    once = logged(1000, effect=1.0)
    copies = np.repeat(np.arange(1000), 4)
    assert judged(once[copies].replace(group=copies)).error == pytest.approx(judged(once).error, rel=0.25)


def cut(data):
    lengths = np.random.default_rng(0).geometric(0.15, len(data)).clip(max=STEPS)
    kept = data.t < lengths[data.episode]
    columns = (each[kept] for each in (data.observation, data.action, data.reward))
    return ce.Dataset(*columns, z=data.z[kept], w=data.w[kept], lengths=lengths, truncated=lengths < STEPS)


def withheld(history):
    """More often in some states, but nowhere always."""
    chance = history.recommendation * expit(1 - history.observation[:, 0])
    return np.column_stack([1 - chance, chance])


@pytest.mark.parametrize("made", [lambda: cut(logged(effect=1.0)), lambda: logged(policy=withheld, effect=1.0)])
def test_it_values_the_expert_and_checks_the_world_in_a_log_with_cuts_or_overrides(made):
    data = made()
    assert_finds(judged(data), gain_of_treating(effect=1.0))
    world = ModelEnv(Clinic)
    second = second_opinion(data, world)
    assert_finds(second.opinions(np.zeros(1), correction(second, follow, world)), STEPS / 2)
    assert any(each.is_clear for each in second.mispredictions)
    assert not any(each.is_clear for each in second_opinion(data, ModelEnv(Clinic, effect=1.0)).mispredictions)


def test_where_an_action_was_never_tried_the_error_says_so():
    data = logged(policy=lambda history: history.recommendation * (history.observation[:, 0] < 0), effect=1.0)
    found = judged(data)
    assert found.error > 2 * judged(logged(effect=1.0)).error
    assert abs(found.corrected - gain_of_treating(effect=1.0)) < 3 * found.error


class WithoutW(Clinic):
    def _day(self, *arguments):
        day = super()._day(*arguments)
        return day._replace(W=day.W[:, :0])

    def step(self, rng, now, action):
        return super().step(rng, now._replace(W=now.U), action)


def test_a_trial_needs_neither_w_nor_advice():
    data = ce.collect(ModelEnv(WithoutW, effect=0.5, moves=-0.3), 4000, seed=0, randomize=1.0)
    data = data.replace(recommendation=data.action, advised=False, final={})
    world = ModelEnv(WithoutW)
    second = second_opinion(data, world)
    value = second.opinions(np.zeros(1), correction(second, treat, world))
    assert_finds(value, STEPS * 0.25 + gain_of_treating(effect=0.5, moves=-0.3))


@pytest.mark.parametrize(("dials", "what"), [({"w_offset": 0.5}, "W"), ({"w_to_reward": 0.4}, "the reward")])
def test_the_check_names_what_a_world_mispredicts(dials, what):
    found = second_opinion(logged(2000, **dials), ModelEnv(Clinic)).mispredictions
    worst = max(found, key=lambda each: each.excess)
    assert worst.what == what and worst.is_clear


SOUND = Vetting(1.0, 1.0, 0.3, 0.1, 5.0, Misprediction("W", 0.0, 0.0, 0.0), None)
WRONG = Misprediction("the reward", 0.2, 50.0, 10.0)


@pytest.mark.parametrize(
    ("changes", "has_verdict", "may_plan", "stands"),
    [
        ({}, True, True, True),
        ({"corrected": -0.8, "error": 1.0}, True, True, True),  # The bridge is only noisy.
        ({"simulated": 0.1, "corrected": 0.1, "error": 1.0}, True, True, False),  # Little to gain.
        ({"disagreement": 1.0, "corrected": -0.4, "error": 0.6}, True, True, False),  # The bridge decides a dispute.
        ({"disagreement": 1.0, "simulated": -0.1, "error": 0.6}, True, True, True),
        ({"simulated": 0.0, "corrected": 0.0, "optimism": 1.0}, True, True, True),  # Half of the log was too little.
        ({"corrected": -0.2}, False, False, True),  # It contradicts them.
        ({"corrected": 0.9, "error": 0.02}, True, True, True),  # By too little to matter.
        ({"worst": WRONG, "error": 0.7}, False, False, False),
        ({"worst": WRONG, "error": 0.2}, False, False, True),  # So wrong a world misleads the bridge too.
        ({"worst": WRONG._replace(share=0.02), "error": 0.2}, True, True, True),  # The bridge alone shows the gain.
        ({"worst": WRONG, "error": 0.01}, True, True, True),  # The misfit is slight beside the gain.
    ],
)
def test_what_two_opinions_allow(changes, has_verdict, may_plan, stands):
    vetting = replace(SOUND, **changes)
    assert (not vetting.against_verdict, not vetting.against_plan) == (has_verdict, may_plan)
    assert vetting.shows_gain() == stands


def test_a_world_that_knows_no_more_than_the_bridge_has_no_say():
    assert not replace(SOUND, corrected=0.5).shows_gain(knows_more=False)


def test_a_reports_folds_can_be_the_fits_halves():
    log = Evidence(logged(50), None, 0)
    folds = Folds(log, 2, {}, {}, as_halves=True)
    for k in range(2):
        training, own = folds.parts(k)
        assert own.data == log.data[folds.fold == k] and own.other is training
    assert folds.parts(0) == (log.halves.first, log.halves.second)


def test_a_policy_with_a_state_is_asked_once_a_step():
    class Counting:
        calls = 0

        def reset(self, n):
            self.total = np.zeros(n)

        def act(self, history):
            self.calls += 1
            self.total[history.episodes] += history.recommendation
            return self.total[history.episodes] % 2

    data, policy = cut(logged(50)), Counting()
    totals = np.concatenate([np.cumsum(each) for each in np.split(data.recommendation, data.starts[1:])])
    assert np.array_equal(logged_chances(policy, data)[:, 1], totals % 2)
    assert policy.calls == STEPS
