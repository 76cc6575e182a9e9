"""The figures of the bad tail, the suite that they are for, and its rivals."""

import pytest
from helpers import gain_share, make

import confounded_envs as ce
from agents.bench.config import expand, load_config
from agents.bench.results import harm_rate, ranked_scores, tidy, worst_tenth
from agents.bench.rivals import CloneWithAdvice, LatentCounts


def summary(gains, possible=2.0, error=0.01):
    def record(problem, gain):
        run = {"env": "E", "parameters": {"problem": problem}, "size": 1, "agent": "A", "seed": 0, "episodes": 100}
        figures = {"behavior_value": 5, "possible_gain": possible, "stderr": 0.1, "gain_stderr": error}
        return {"run": run | {"data_seed": 0, "rollout_seed": 0}, "status": "ok", "value": 5 + gain, **figures}

    shares = ranked_scores(tidy([record(*each) for each in enumerate(gains)]), "gain_share")
    return {"mean": shares.score.mean(), "worst tenth": worst_tenth(shares), "harm rate": harm_rate(shares)}


def test_the_mean_the_worst_tenth_and_the_harm_rate():
    found = summary([-1.0, -0.1] + [2.0] * 18)
    assert found == pytest.approx({"mean": (18 - 0.55) / 20, "worst tenth": -0.275, "harm rate": 0.05})


def test_a_loss_within_the_rollouts_noise_is_no_harm():
    assert summary([-1.0], error=0.5)["harm rate"] == 0


def test_where_nothing_can_be_gained_the_spread_of_a_return_sets_the_scale():
    assert summary([-0.001], possible=1e-9)["mean"] == pytest.approx(-0.001 / 0.02)


def test_wide_has_200_problems_and_none_for_development():
    runs = expand(load_config("wide"), {}, False, None)
    problems = {(run["env"], run["parameters"].get("problem", 1000)) for run in runs}
    assert len(problems) >= 200 and min(number for _, number in problems) >= 1000


def test_cloning_with_the_advice_estimates_the_slips():
    env = make("CliffWalking", skill=0.6, proxy_noise=0.1, horizon=20)
    assert CloneWithAdvice().fit(ce.collect(env, 150, 0)).slip == pytest.approx(0.4 / 4, abs=0.04)


def test_latent_counts_earn_half_of_a_small_mazes_gain():
    env = make("Maze", problem=3, states=10, persistence=0, levels=2, horizon=10)
    assert gain_share(LatentCounts().fit(ce.collect(env, 1000, 0)), env, 3000) > 0.5
