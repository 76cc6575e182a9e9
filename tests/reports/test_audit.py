"""A small, seeded part of ``benchmarks/verdict_audit.py``."""

import numpy as np
import pytest
from audit.analysis import analysed
from audit.design import PLAIN, all_pairs, covering, pairs_of

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
#: Pairs in which each feature is right alone, and a verdict can go wrong in silence.
FRAGILE = [
    {"way": "trial beside a log", "outcome": "censored"},
    {"way": "trial beside a log", "gaps": True},
    {"spare": True, "curved": True},
    {"spare": True, "outcome": "0/1"},
    {"way": "one-sided instrument", "outcome": "skewed"},
    {"groups": True, "valued": "loaded", "command": True},
]


def test_the_design_covers_every_pair():
    covered = {pair for setting in covering(np.random.default_rng(0)) for pair in pairs_of(setting)}
    assert covered >= set(all_pairs())


@pytest.mark.parametrize("switches", FRAGILE, ids=str)
@pytest.mark.slow
def test_a_fragile_pair_finds_a_true_gain(switches):
    found = analysed(PLAIN | switches, has_gain=True, seed=0)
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
