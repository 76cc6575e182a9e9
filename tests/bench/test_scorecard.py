"""The measures of a problem, the scorecard, and how the report names its references."""

import gymnasium as gym
import numpy as np
import pytest
from bench_records import failure, record

import confounded_envs as ce
from agents.bench.cells.challenges import measure, measure_log
from agents.bench.report import page_of, table_of


@pytest.mark.parametrize("epsilon", [0.1, 0.3, 0.5])
def test_the_toys_confounding_and_overlap(epsilon):
    """U is a fair coin and settles the reward. It explains (1 - 2 epsilon)^2 of the advice, a coin flipped from it."""
    found = measure(gym.make("ConfoundedToy-v0", epsilon=epsilon))
    expected = {"confounding": 1 - 2 * epsilon, "overlap": 4 * epsilon * (1 - epsilon)}
    assert found == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize(("on_reward", "expected"), [(0, 0), (1, 0.8 * np.sqrt(0.36 / 1.36))])
def test_a_u_that_moves_only_the_action_is_no_confounder(on_reward, expected):
    """Given the action, U = +-1 has a variance of 0.36, beside noise of variance 1."""
    rng = np.random.default_rng(0)
    u = rng.choice([-1.0, 1.0], 12_000)
    action = (u > 0) ^ (rng.random(len(u)) < 0.1)
    reward = on_reward * u + action + rng.normal(size=len(u))
    data = ce.Dataset(rng.normal(size=len(u)), action * 1, reward, u=u)
    assert measure_log(data)["confounding"] == pytest.approx(expected, abs=0.04)


def planned(without_advice, without_memory):
    values = {"expert": 5, "super_policy": 7, "without_advice": without_advice, "without_memory": without_memory}
    references = {name: {"value": value, "stderr": 0.01, "exact": False} for name, value in values.items()}
    return {"references": references, "gain_basis": "best known super-policy"}


def section(records, title):
    return next(each for each in page_of(table_of(records), full=True).sections if each.title == title)


PROBLEMS = [
    planned(5.5, 7) | {"challenges": {"confounding": 0.1, "overlap": 0.9}},
    planned(7, 6) | {"challenges": {"confounding": 0.5, "overlap": 0.9}},
]


def test_the_scorecard_averages_the_runs_that_pose_each_challenge():
    gains = {(0, 10): 0.0, (0, 100): 1.0, (1, 10): 0.0, (1, 100): 2.0}
    records = [record(problem=k, size=n, gain=gain, **PROBLEMS[k]) for (k, n), gain in gains.items()]
    records += [failure(agent="B", problem=0, size=10)]
    (table,) = section(records, "Scorecard").tables
    assert table.header[1:] == ["advice (1)", "memory (1)", "confounding (1)", "overlap (0)", "sample size (2)"]
    assert table.rows == [["A", "0.25", "0.50", "0.50", "-", "0.00"], ["B", "0.00", "-", "-", "-", "0.00 (1)"]]


def test_the_best_known_is_never_called_optimal_and_the_table_comes_first():
    text = page_of(table_of([record(**PROBLEMS[0])]), full=True).to_text()
    assert "best known 7.000 (s.e. 0.01)" in text
    assert "optimal" not in text
    assert text.index("mean share") < text.index("1 for the best known super-policy (1 problem)")


def test_paired_differences_leave_out_what_the_problems_share():
    own = np.array([0.0, 0.7, 1.4])
    leads = np.array([0.18, 0.2, 0.22])
    records = [record("A", k, own[k] + leads[k]) for k in range(3)] + [record("B", k, own[k]) for k in range(3)]
    (row,) = section([*records, record("A", 3, 2.0)], "Paired differences").tables[0].rows
    # The shares lead by 0.1, with a standard error of 0.01 / sqrt(3). Student's t is 4.30.
    assert row == ["A", "B", "0.100 [0.075, 0.125]", "1.00", "3"]


def test_an_agent_that_fails_alone_still_counts_as_harm():
    row = section([record(gain=2.0), failure(problem=1)], "Leaderboard").tables[0].rows[0]
    assert row[1].startswith("0.500")
    assert row[3] == "50.0%"


def test_with_no_known_gain_harm_is_measured_against_chance():
    """The expert is 4 above chance, so a loss of over 0.4 is harm."""
    frame = table_of([record(problem=k, gain=gain, possible_gain=None) for k, gain in enumerate([-0.3, -0.5])])
    assert frame.harm.tolist() == [0, 1]
    assert frame.gain_share.isna().all()
