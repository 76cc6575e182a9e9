"""What the data refute is not trusted, and sound data raise no alarm."""

import numpy as np
import pytest
from flawed_tables import COMPLICATED, VALID
from helpers import no_warnings
from scipy import optimize

import agents
import confounded_envs as ce
from agents.identification.checks import hansen

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
CASES = VALID | COMPLICATED


def dataset(name, size=0.0, n=2000, **changes):
    table, roles = CASES[name](np.random.default_rng(0), n, size)
    return table, ce.Dataset.from_table(table, state=["x1", "x2", "x3"], action="a", reward="y", **roles | changes)


def treat_all(history):
    return 1


def gain_of(data, policy=treat_all):
    return agents.estimate_value(policy, data, common=False)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("a Z with an effect", "columns of Z disagree"),
        ("a one-sided instrument", "only for compliers"),
        ("barred patients", "never tried where x3 > 0."),
        ("broken draws", "stated propensity"),
        ("rare events", "rarer outcome"),
        ("site offsets", "barely related"),
    ],
)
def test_the_cause_is_named(name, cause):
    assert cause in " ".join(gain_of(dataset(name)[1]).caveats)


def test_yes_no_proxies_of_a_continuous_state_are_named():
    assert "only 2 levels" in " ".join(gain_of(dataset("yes/no proxies", n=8000)[1]).caveats)


@pytest.mark.parametrize("name", ["a spare Z", "an instrument", "forty judges", "unequal chances"])
def test_sound_data_are_trusted_in_silence(name):
    table, data = dataset(name, 0.6, 3000)
    with no_warnings():
        estimate = gain_of(data)
    truth = ((1 - table.advice) * table.effect).mean()
    assert estimate.trusted and abs(estimate.versus_behavior.value - truth) < 3 * estimate.versus_behavior.stderr


@pytest.mark.parametrize("gaps", ["impute", "complete"])
@pytest.mark.parametrize("name", ["gaps in the state", "gaps in W", "gaps in the instrument"])
@pytest.mark.slow
def test_gaps_make_no_gain(name, gaps):
    gain = gain_of(dataset(name, gaps=gaps)[1]).versus_behavior
    assert abs(gain.value) < 3 * gain.stderr


@pytest.mark.slow
def test_a_refuted_way_overrides_nothing_and_the_report_lists_the_test():
    data = dataset("a Z with an effect", 0.6)[1]
    found = agents.diagnose(agents.SuperAgent().fit(data), data)
    assert (found.verdict, found.override_share) == ("no evidence of a gain", 0)
    assert [each["refuted"] for each in found.to_dict()["checks"]] == [True]
    assert "ASSUMPTIONS THAT WERE TESTED" in str(found)


def test_nobody_is_given_what_was_never_tried_on_their_like():
    table, data = dataset("barred patients", 0.6)
    chosen = agents.SuperAgent().fit(data).predict(table)
    assert not chosen[table.x3 > 0.7].any() and chosen[table.x3 < 0.5].mean() > 0.6


def test_a_propensity_is_used_over_several_steps():
    table = dataset("unequal chances", n=3000)[0].assign(id=np.arange(3000) // 2, visit=np.arange(3000) % 2)
    roles = {"recommendation": "advice", "randomized": True, "propensity": "p", "episode": "id", "time": "visit"}
    gain = gain_of(ce.Dataset.from_table(table, state="x1", action="a", reward="y", **roles)).versus_behavior
    assert abs(gain.value) < 3 * gain.stderr < 0.6  # Ignoring it would give 0.6.


@pytest.mark.parametrize("proxies", [{}, {"z": "z", "w": "w"}])
def test_a_propensity_alone_makes_no_trial(proxies):
    with pytest.raises(ValueError, match="say it with randomized"):
        dataset("unequal chances", randomized=None, **proxies)


def test_hansens_statistic_is_near_the_least_of_its_objective():
    rng = np.random.default_rng(0)
    z, u = rng.standard_normal((2000, 3)), rng.standard_normal(2000)
    x = z.sum(axis=1) + u
    y = 2 * x + u * (1 + z[:, 0] ** 2) + 0.2 * z[:, 1]

    def objective(slope):
        moments = z * (y - slope * x)[:, None]
        return moments.sum(axis=0) @ np.linalg.solve(moments.T @ moments, moments.sum(axis=0))

    least = optimize.minimize_scalar(objective, bounds=(1, 3)).fun
    assert hansen(y, x[:, None], z, np.arange(2000)) == (pytest.approx(least, rel=0.01), 2)


def test_copies_in_one_group_count_once_in_hansens_statistic():
    y, *columns = np.random.default_rng(0).standard_normal((4, 300))
    x, z = np.column_stack(columns).sum(axis=1, keepdims=True), np.column_stack(columns)
    rows = np.tile(np.arange(300), 3)
    assert hansen(y[rows], x[rows], z[rows], rows) == pytest.approx(hansen(y, x, z, np.arange(300)))


def test_an_interval_over_half_the_outcomes_range_is_not_trusted():
    rng = np.random.default_rng(0)
    v = rng.integers(2, size=150)
    action = (rng.random(150) < 0.35 + 0.3 * v) * 1
    estimate = gain_of(ce.Dataset(np.zeros(150), action, rng.integers(2, size=150), instrument=v))
    assert "over half the range" in " ".join(estimate.caveats)


@pytest.mark.slow
def test_a_report_with_gaps_gives_one_interval_for_the_policy():
    data = dataset("gaps in the state", 0.6, 1500)[1]
    found = agents.diagnose(agents.SuperAgent().fit(data), data)
    assert found.comparisons["this policy"] == found.estimate.versus_behavior
