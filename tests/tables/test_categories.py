"""Spellings, ordered bands and the coding of events."""

import numpy as np
import pandas as pd
import pytest
from helpers import clinic, read

import agents
import confounded_envs as ce
from confounded_envs.support import listing
from confounded_envs.tables.categories import band_order, meant_by

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")


@pytest.mark.parametrize(
    ("name", "meant"),
    [("Zurich", "Zürich"), ("nroth", "north"), ("south", None), ("stage 3", None), ("HER2-", None)],
)
def test_a_slip_is_told_from_another_category(name, meant):
    assert meant_by(name, ["Zürich", "north", "stage 2", "HER2+"]) == meant


def test_a_stray_spelling_is_never_silent():
    table = clinic(400)
    agent = agents.SuperAgent().fit(read(table))
    table.loc[0, "ward"] = "nroth"
    assert any("nroth" in note and "north" in note for note in read(table).notes)
    with pytest.warns(ce.DataWarning, match="nroth"):
        agent.predict(table)


@pytest.mark.parametrize(
    "bands",
    [("under 9", "9 - 79", "80 - 89", "100+"), ("<$5k", "$5k-$20k", "$20k-$100k"), ("[0, 5)", "[5, 10)", "[10, 20)")],
)
def test_bands_keep_their_order(bands):
    assert band_order(sorted(bands)) == band_order(bands[::-1]) == bands


def test_a_rule_cuts_bands_in_their_order():
    rng = np.random.default_rng(0)
    bands = np.array(["5 - 19", "20 - 49", "50 - 79", "80 - 89", "90+"])
    band, arm = rng.integers(5, size=1500), rng.integers(2, size=1500)
    table = pd.DataFrame(
        {"age": bands[band], "arm": arm, "y": arm * np.where(band >= 3, 1, -1) + rng.normal(size=1500)}
    )
    data = ce.Dataset.from_table(table, state="age", action="arm", reward="y", randomized=True)
    assert "if age is 80 - 89 or above: take 1" in agents.SuperAgent(depth=1).fit(data).explain()["rule"]


@pytest.mark.parametrize(
    ("codes", "event"), [((1, 2), "status"), (("Censored", "Dead"), "status"), (("left", "fell"), "status=fell")]
)
def test_an_event_may_be_coded_in_many_ways(codes, event):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"arm": rng.integers(2, size=300), "days": rng.exponential(100, 300)})
    seen = (rng.random(300) < 0.8) * 1
    roles = {"action": "arm", "reward": "days", "until": 100, "randomized": True}
    expected = ce.Dataset.from_table(table.assign(status=seen), event="status", **roles)
    coded = ce.Dataset.from_table(table.assign(status=np.array(codes)[seen]), event=event, **roles)
    assert np.array_equal(coded.reward, expected.reward)


def test_a_label_with_a_comma_is_listed_in_quotes():
    assert listing(["fluids", "fluids, vasopressors"]) == 'fluids, "fluids, vasopressors"'
