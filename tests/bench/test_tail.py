"""The figures of the bad tail, the suite that they are for, and its rivals."""

import pytest
from bench_records import failure, record
from helpers import gain_share, make

import confounded_envs as ce
from agents.bench.config import expand, load_config
from agents.bench.report import page_of, table_of
from agents.bench.reporting.results import harm_rate, ranked_scores, tidy, worst_tenth
from agents.bench.rivals import CloneWithAdvice, LatentCounts


def summary(gains, possible=2.0, error=0.01):
    records = [record("A", k, gain, possible_gain=possible, gain_stderr=error) for k, gain in enumerate(gains)]
    shares = ranked_scores(tidy(records), "gain_share")
    return {"mean": shares.score.mean(), "worst tenth": worst_tenth(shares), "harm rate": harm_rate(shares)}


def test_the_mean_the_worst_tenth_and_the_harm_rate():
    found = summary([-1.0, -0.1] + [2.0] * 18)
    assert found == pytest.approx({"mean": (18 - 0.55) / 20, "worst tenth": -0.275, "harm rate": 0.05})


def test_a_loss_within_the_rollouts_noise_is_no_harm():
    assert summary([-1.0], error=0.5)["harm rate"] == 0


def test_where_nothing_can_be_gained_the_spread_of_a_return_sets_the_scale():
    assert summary([-0.001], possible=1e-9)["mean"] == pytest.approx(-0.001 / 0.02)


def test_a_share_does_not_depend_on_who_else_ran():
    """The expert's returns have a spread of 10, so the attainable gain counts as 0.2."""
    own = record(gain=-0.1, possible_gain=0.001, behavior_spread=10)
    erratic = [record(name, possible_gain=0.001, behavior_spread=10, stderr=50) for name in "BC"]
    for records in ([own], [own, *erratic]):
        assert tidy(records).loc[0, ["share_unit", "gain_share"]].tolist() == pytest.approx([0.2, -0.5])
    assert "On 1 problem so little can be gained" in page_of(table_of([own]), full=False).to_markdown()


def test_an_agent_that_only_fails_comes_last_and_its_mean_is_doubted():
    text = page_of(table_of([failure(agent="Crash"), record("Poor", problem=1, gain=-9)]), full=False).to_markdown()
    assert text.index("| Poor") < text.index("| Crash") and "failed where no other run" in text


@pytest.mark.parametrize(
    ("suite", "given", "complaint"),
    [
        ("blessing", {"IQL (stored)": "RandomPolicy"}, "kept for stored runs"),
        ("estimators", {"mine": "RandomPolicy"}, "needs the methods"),
        ("blessing", {"mine": "agents.bench.estimation.entrants:EstimateValue"}, "the suite estimators"),
    ],
)
def test_an_agent_that_does_not_belong_is_refused_before_any_run(suite, given, complaint):
    with pytest.raises(ValueError, match=complaint):
        expand(load_config(suite), given, True, None, list(given))


def test_wide_has_200_problems_and_none_for_development():
    runs = expand(load_config("wide"), {}, False, None)
    problems = {(run.env, run.parameters.get("problem", 1000)) for run in runs}
    assert len(problems) >= 200 and min(number for _, number in problems) >= 1000


def test_cloning_with_the_advice_estimates_the_slips():
    env = make("CliffWalking", skill=0.6, proxy_noise=0.1, horizon=20)
    assert CloneWithAdvice().fit(ce.collect(env, 150, 0)).slip == pytest.approx(0.4 / 4, abs=0.04)


def test_latent_counts_earn_half_of_a_small_mazes_gain():
    env = make("Maze", problem=3, states=10, persistence=0, levels=2, horizon=10)
    assert gain_share(LatentCounts().fit(ce.collect(env, 1000, 0)), env, 3000) > 0.5
