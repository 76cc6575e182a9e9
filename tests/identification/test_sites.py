"""Trials with sites, blocks or small arms, beside least squares with an effect for each group."""

import numpy as np
import pandas as pd
import pytest

import agents
import confounded_envs as ce
from agents.core.incumbent import with_incumbent
from agents.identification.trial.sites import Comparison

pytestmark = pytest.mark.filterwarnings("ignore")


def table_of(site, drug, y, x=None):
    x = np.random.default_rng(1).normal(size=len(y)) if x is None else x
    return pd.DataFrame({"site": site, "x": x, "arm": np.where(drug, "drug", "control"), "y": y})


def read(table, **roles):
    roles = {"group": "site", "control": "control"} | roles
    return ce.Dataset.from_table(table, state="x", action="arm", reward="y", randomized=True, **roles)


def report_on(data, **options):
    return agents.diagnose(agents.SuperAgent().fit(data), data, **options)


def within_sites(table, *others):
    """The drug's coefficient, and its standard error."""
    X = np.column_stack([table.arm == "drug", *others, pd.get_dummies(table.site)]).astype(float)
    inverse = np.linalg.pinv(X.T @ X)
    slopes = inverse @ X.T @ table.y
    noise = ((table.y - X @ slopes) ** 2).sum() / (len(X) - X.shape[1])
    return slopes[0], np.sqrt(noise * inverse[0, 0])


def assert_alike(found, expected):
    value, error = expected
    assert found.value == pytest.approx(value, abs=error)
    assert found.stderr == pytest.approx(error, rel=0.4)


@pytest.mark.parametrize("size", [6, 50])
def test_sites_with_other_shares_of_the_arms_make_no_gain(size):
    rng = np.random.default_rng(0)
    site = np.arange(1800) // size
    level = rng.normal(size=site.max() + 1)[site]
    drug = rng.random(len(site)) < np.where(level > 0, 0.7, 0.3)
    table = table_of(site, drug, 2 * level - 0.3 * drug + rng.normal(size=len(site)))
    found = report_on(read(table))
    assert_alike(found.average_effects["drug"], within_sites(table))
    assert found.only_action == "control"


def test_incomplete_blocks_are_compared_within_them():
    rng = np.random.default_rng(0)
    site = np.arange(600) // 2
    arm = np.concatenate([rng.permutation(["control", "drug", "sham"])[:2] for _ in range(300)])
    y = 0.6 * (arm == "drug") + 5 * rng.normal(size=300)[site] + rng.normal(size=600)
    table = table_of(site, arm == "drug", y).assign(arm=arm)
    assert_alike(report_on(read(table)).average_effects["drug"], within_sites(table, arm == "sham"))


def test_a_stepped_wedge_is_compared_within_sites_and_periods():
    rng = np.random.default_rng(0)
    site, period = np.divmod(np.arange(1680) // 10, 7)
    drug = period > site % 6
    table = table_of(site, drug, 0.6 * drug + 0.2 * period + rng.normal(size=24)[site] + rng.normal(size=1680), period)
    expected = within_sites(table, pd.get_dummies(period, drop_first=True))
    assert_alike(report_on(read(table)).average_effects["drug"], expected)


def test_a_tailored_gain_in_matched_pairs_is_not_mixed_with_the_partners():
    """The effect changes sign at each whole x, which the model cannot follow."""
    rng = np.random.default_rng(0)
    site = np.arange(3000) // 2
    drug = (np.arange(3000) + rng.integers(2, size=1500)[site]) % 2
    x = rng.uniform(0, 200, 3000)
    effect = np.where(x % 2 < 1, 1.0, -1.0)
    data = read(table_of(site, drug, effect * drug + 3 * rng.normal(size=1500)[site] + rng.normal(size=3000), x))
    action = data.schema.labels.index("drug")
    found = agents.estimate_value(lambda history: np.where(history.observation[:, 0] % 2 < 1, action, 1 - action), data)
    assert 0.3 < found.versus_behavior.low < 0.5 < found.versus_behavior.high


@pytest.mark.parametrize("is_by_site", [False, True])
def test_one_site_gets_an_interval_only_if_its_cases_were_drawn_apart(is_by_site):
    rng = np.random.default_rng(0)
    site = np.arange(1600) // 200
    drug = site % 2 if is_by_site else rng.integers(2, size=1600)
    table = table_of([f"site {k}" for k in site], drug, drug + rng.normal(size=1600))
    found = report_on(read(table), by={"site": table.site}).subgroups
    assert [each.label for each in found] == [f"site {k}" for k in range(8)]
    for each in found:
        assert each.gain is None if is_by_site else each.gain.stderr == pytest.approx(2 / np.sqrt(200), rel=0.25)


@pytest.mark.parametrize(("events", "is_shown"), [((45, 3), True), ((9, 1), False)])
def test_an_arm_that_clearly_prevents_events_has_a_verdict(events, is_shown):
    drug, place = np.divmod(np.random.default_rng(0).permutation(3000), 1500)
    table = table_of(0, drug, 1 * (place < np.array(events)[drug]))
    found = report_on(read(table, group=None, minimize=True))
    assert (found.verdict == "gain") == is_shown == ("few events" not in found.warnings)


def test_a_small_arm_that_missed_the_tail_is_given_the_pooled_error():
    rng = np.random.default_rng(0)
    drug = rng.random(400) < 0.85
    y = rng.lognormal(size=400)
    data = read(table_of(0, drug, np.where(drug, y, y.clip(max=3))), group=None)
    pooled = data.reward.std() * np.sqrt(1 / drug.sum() + 1 / (~drug).sum())
    gain = agents.estimate_value(lambda history: data.schema.labels.index("drug"), data).versus_behavior
    assert gain.stderr == pytest.approx(pooled, rel=0.15)


def test_a_models_errors_in_a_wedges_sites_and_periods_cancel_exactly():
    rng = np.random.default_rng(0)
    site, period = np.divmod(np.arange(630) // 5, 7)
    drug = period > site % 6
    data = with_incumbent(read(table_of(site, drug, rng.normal(size=18)[site], period)))
    errors = data.reward + period**2 + 0.7 * drug
    within = Comparison(data, np.arange(630), errors, np.full(630, 0.5))
    ratios = within.ratios(np.eye(2)[np.full(630, data.schema.labels.index("drug"))])
    assert np.mean(ratios * within.residuals) == pytest.approx(0.7)
