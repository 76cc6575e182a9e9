"""A small, seeded part of ``benchmarks/verdict_audit.py``."""

import numpy as np
import pandas as pd
import pytest

pytest.importorskip("linearmodels")

import verdict_audit
from audit.analysis import analysed, sized
from audit.design import DRAWN_ONCE, PLAIN, STAGES, SWITCHES, all_pairs, covering, pairs_of
from audit.problems import Problem
from audit.textbook import Textbook, holds

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
#: Pairs in which each feature is right alone, and a verdict can go wrong in silence.
FRAGILE = [
    {"way": "trial beside a log", "outcome": "censored"},
    {"way": "trial beside a log", "gaps": True},
    {"spare": True, "curved": True},
    {"spare": True, "outcome": "0/1"},
    {"way": "one-sided instrument", "outcome": "skewed"},
    {"groups": "households", "valued": "loaded", "command": True},
]


def test_the_design_covers_every_pair():
    covered = {pair for setting in covering(np.random.default_rng(0)) for pair in pairs_of(setting)}
    assert covered >= set(all_pairs())


def test_only_some_switches_can_be_run():
    space = verdict_audit.space_of(("way=mediator", "way=bound", "text=True"), ("outcome",))
    jobs = verdict_audit.jobs_in(space, 0, 10, 10, np.random.default_rng(0))
    settings = pd.DataFrame([setting for setting, _ in jobs])
    assert set(settings.columns[settings.nunique() > 1]) == {"way", "outcome"} and settings.text.all()
    assert all(holds(setting) for setting, has_gain in jobs if has_gain)


@pytest.mark.parametrize(("way", "decisions"), [("trial with no adviser", 1), (STAGES, 2), (DRAWN_ONCE, 4)])
def test_the_true_gain_adds_up_each_decisions_effect(way, decisions):
    problem = Problem(PLAIN | {"way": way}, 1.0, 400, np.random.default_rng(0))
    assert problem.gains(problem.best_actions()) == pytest.approx(0.7 * decisions)


@pytest.mark.parametrize("way", [way for way in SWITCHES["way"] if way != "bound"])
def test_the_textbook_recovers_the_true_gain_where_it_holds(way):
    setting = PLAIN | {"way": way, "text": True, "groups": "within sites", "weights": True}
    problem = Problem(setting, 2.0, 4000, np.random.default_rng(0))
    textbook = Textbook(setting, problem.table(), is_tailored=False)
    gain = textbook.gain()
    truth = problem.gains(problem.actions_of(textbook)).mean()
    assert abs(gain.value - truth) < 3 * gain.stderr < truth


def test_an_effect_is_sized_as_the_formula_for_two_arms_has_it():
    """The noise that the state leaves has variance 1 + 0.8^2, and the effect is 0.7 of the size."""
    stderr = 2 * np.sqrt(1.64 / 2400)
    size = sized(PLAIN | {"way": "trial with no adviser"}, 2400, seed=0)
    assert 0.7 * size == pytest.approx((1.96 + 0.6) * stderr, rel=0.05)


def test_a_plain_trial_has_the_textbooks_standard_errors():
    found = analysed(PLAIN | {"way": "trial with no adviser"}, has_gain=True, seed=0, size=0.5)
    assert (found.errors, found.share) == (pytest.approx(found.textbook_errors, rel=0.05), pytest.approx(1))


@pytest.mark.parametrize("switches", FRAGILE, ids=str)
@pytest.mark.slow
def test_a_fragile_pair_finds_a_true_gain(switches):
    found = analysed(PLAIN | switches, has_gain=True, seed=0, size=0.8)
    stderr = (found.high - found.low) / (2 * 1.96)
    assert found.trusted and not found.refuted
    assert (
        found.low - 1.5 * stderr < found.truth < found.high + 1.5 * stderr
    )  # One run misses its interval 1 time in 20.


@pytest.mark.slow
@pytest.mark.parametrize("part", [0, 1])
def test_a_part_of_the_audit(part):
    """At the rates that are promised, each of these bounds would be passed less than once in 50."""
    settings = covering(np.random.default_rng(0))[part:20:2]
    runs = [analysed(setting, has_gain=seed % 2 == 1, seed=seed) for seed, setting in enumerate(settings)]
    trusted = [run for run in runs if run.trusted]
    assert len(trusted) >= 6
    assert sum(not run.covers for run in trusted) <= 2
    assert sum(run.low > 0 >= run.truth for run in trusted) <= 1
    assert sum(run.refuted for run in runs) <= 2
