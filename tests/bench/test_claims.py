"""Claimed gains, and a suite's own floor on the unit of a share."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
from bench_records import failure, record

import agents
from agents.bench.cells.logs import log_for
from agents.bench.config import expand
from agents.bench.jobs import simulate
from agents.bench.report import page_of, table_of
from agents.bench.reporting.claims import claim_cells


class Boaster:
    def __init__(self, gain=None):
        self.gain = gain

    def act(self, history):
        return history.recommendation

    def claimed_gain(self, data):
        return self.gain and SimpleNamespace(value=self.gain, low=self.gain - 1, high=self.gain + 1)


def run_of(agent, **settings):
    grid = {"seeds": 1, "sizes": [400], "episodes": 50, "environments": [{"id": "ConfoundedContinuousBandit-v0"}]}
    return expand(grid | settings, {"it": agent}, False, None)[0]


def claim(low, high, trusted=True):
    return {"value": (low + high) / 2, "low": low, "high": high, "trusted": trusted}


def test_an_agent_is_asked_only_if_the_suite_asks_and_it_can_answer():
    assert simulate(run_of({"class": Boaster, "gain": 3}, claims=True))().claim == claim(2, 4)
    assert simulate(run_of(Boaster, claims=True))().claim == {"trusted": False}
    assert simulate(run_of({"class": Boaster, "gain": 3}))().claim is None
    assert simulate(run_of("FollowRecommendation", claims=True))().claim is None
    assert run_of(Boaster, claims=False).key == run_of(Boaster).key


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
def test_the_defaults_claim_is_what_a_user_would_be_told():
    run = run_of("SuperAgent", claims=True)
    log = log_for(run)
    told = agents.estimate_value(agents.SuperAgent(seed=0).fit(log), log, common=False)
    gain = told.versus_behavior
    assert simulate(run)().claim == {"value": gain.value, "low": gain.low, "high": gain.high, "trusted": told.trusted}


def test_the_rates_of_claims():
    runs = [
        record(problem=0, gain=1, claim=claim(0.5, 1.5)),
        record(problem=1, gain=1, claim=claim(1.5, 2.5)),  # Too high, but a true gain.
        record(problem=2, gain=-0.5, claim=claim(0.5, 1.5)),  # The one false gain.
        record(problem=3, gain=0, claim=claim(0, 0)),
        record(problem=4, gain=-0.5, claim=claim(-1, 1)),
        record(problem=5, gain=-0.5, claim=claim(0.5, 1.5, trusted=False)),
        record(problem=6, gain=1, claim={"trusted": False}),
        failure(problem=7),
    ]
    frame = table_of([*runs, record("silent", gain=1), failure(agent="silent", problem=1)])
    assert claim_cells(frame[frame.agent == "A"], frame) == ["62.5%", "60.0%", "50.0%", "12.5%"]
    assert claim_cells(frame[frame.agent == "silent"], frame) == ["-"] * 4


def test_the_leaderboard_scorecard_and_families_show_claims_only_where_there_are_any():
    def tables_with_claims(**result):
        frame = table_of([record(gain=1, challenges={"confounding": 0.5, "overlap": 0.9}, **result)])
        return page_of(frame, full=False).to_markdown().count("| false gains |")

    assert tables_with_claims(claim=claim(0.5, 1.5)) == 3
    assert tables_with_claims() == 0


@pytest.mark.parametrize(("least_room", "share", "harm"), [(None, -0.4, 1), (0.1, -0.08, 0)])
def test_a_suite_may_raise_the_least_unit_of_a_share(least_room, share, harm):
    slight = record(gain=-0.08, possible_gain=0.001, behavior_spread=10)
    row = table_of([replace(slight, run=replace(slight.run, least_room=least_room))]).iloc[0]
    assert (row.gain_share, row.harm) == (pytest.approx(share), harm)
