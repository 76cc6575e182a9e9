"""Sites and judges with more categories than could have an indicator each."""

import numpy as np
import pandas as pd
import pytest

import agents
import confounded_envs as ce

pytestmark = pytest.mark.filterwarnings("ignore")


def slope(y, x, instrument, controls=()):
    """Of two-stage least squares."""
    given = np.column_stack([np.ones(len(y)), *controls])
    left = instrument - given @ np.linalg.lstsq(given, instrument, rcond=None)[0]
    return left @ y / (left @ x)


def trial_at_sites(count, sites, chances):
    """The drug does nothing. Better sites have the higher of the ``chances`` of giving it."""
    rng = np.random.default_rng(0)
    site = rng.integers(sites, size=count)
    quality = rng.normal(size=sites)[site]
    drug = rng.random(count) < np.where(quality > 0, *chances)
    return pd.DataFrame({"site": [f"site {x}" for x in site], "drug": drug * 1, "y": quality + rng.normal(size=count)})


def courts(count, judges, effect):
    """Four judges share a court, whose harshness goes with its outcomes. What is hidden drives both too."""
    rng = np.random.default_rng(1)
    judge = rng.integers(judges, size=count)
    court = rng.normal(size=judges)[judge // 4]
    hidden = rng.normal(size=count)
    chance = 0.5 + rng.uniform(-0.2, 0.2, judges)[judge] + 0.1 * np.tanh(court) + 0.2 * np.sign(hidden)
    held = (rng.random(count) < chance) * 1
    y = effect * held + court + 2 * hidden + 0.3 * rng.normal(size=count)
    return pd.DataFrame({"judge": judge, "court": judge // 4, "held": held, "y": y})


SITES = {"state": ["site"], "action": "drug", "reward": "y", "randomized": True}
COURTS = {"state": ["court"], "instrument": ["judge"], "categorical": ["court", "judge"], "action": "held"}


def test_arms_are_compared_within_a_thousand_sites():
    table = trial_at_sites(15_000, 1000, (0.7, 0.3))
    assert np.diff(table.groupby("drug").y.mean())[0] > 0.5
    gain = agents.estimate_value(lambda history: 1, ce.Dataset.from_table(table, **SITES), folds=2).versus_behavior
    assert gain.low < 0 < gain.high
    assert gain.stderr < 0.04


def test_sites_with_equal_chances_cost_nothing():
    data = ce.Dataset.from_table(trial_at_sites(3000, 1000, (0.5, 0.5)), **SITES)
    assert data.observation.shape == (3000, 0)
    assert data.schema.state[0].categories == ()


def test_sites_too_small_to_adjust_for_are_refused():
    with pytest.raises(ValueError, match="merge them into larger ones"):
        ce.Dataset.from_table(trial_at_sites(3000, 1000, (0.8, 0.2)), **SITES)


def test_a_saved_policy_reads_known_and_new_sites(tmp_path):
    table = trial_at_sites(2500, 300, (0.7, 0.3))
    table["y"] += table.drug
    data = ce.Dataset.from_table(table, **SITES)
    agents.SuperAgent(depth=1).fit(data).save(tmp_path / "policy")
    agent = agents.load(tmp_path / "policy")
    assert agent.schema_ == data.schema
    assert np.array_equal(ce.Dataset.from_table(table, like=agent.schema_).observation, data.observation)
    assert agent.predict(pd.DataFrame({"site": ["site 3", "a new one"]})).tolist() == [1, 1]
    rare = table.site.value_counts().loc[lambda rows: rows < 5].index
    assert len(rare)
    assert not set(rare) & set(agent.schema_.state[0].categories)


def test_thousands_of_judges_repeat_no_confounding():
    """With 15 cases a judge, a case's own part in its court's mean would alone bias the slope by about -0.6."""
    table = courts(90_000, 6000, effect=1.0)
    data = ce.Dataset.from_table(table, reward="y", **COURTS)
    assert data.instrument.shape == (90_000, 1)
    assert slope(data.reward, data.action, data.action) > 2
    assert slope(data.reward, data.action, data.instrument[:, 0]) == pytest.approx(1.0, abs=0.35)


@pytest.mark.slow
def test_a_policy_is_valued_by_many_judges():
    table = courts(20_000, 400, effect=2.0)
    data = ce.Dataset.from_table(table, reward="y", group="court", **COURTS)
    estimate = agents.estimate_value(lambda history: 1, data, folds=2)
    assert estimate.trusted
    assert 0 < estimate.versus_behavior.low < 2.0 * (1 - table.held.mean()) < estimate.versus_behavior.high
