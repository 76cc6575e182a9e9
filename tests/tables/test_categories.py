"""Spellings, ordered bands and the coding of events."""

import numpy as np
import pandas as pd
import pytest
from helpers import clinic, read

import agents
import confounded_envs as ce
from confounded_envs.support import listing
from confounded_envs.tables.build_inputs import import_inputs
from confounded_envs.tables.categories import band_order, meant_by

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")


@pytest.mark.parametrize(
    ("name", "meant"),
    [("Zurich", "Zürich"), ("nroth", "north"), ("south", None), ("stage 3", None), ("HER2-", None)],
)
def test_a_slip_is_told_from_another_category(name, meant):
    assert meant_by(name, ["Zürich", "north", "stage 2", "HER2+"]) == meant


@pytest.mark.parametrize(
    ("column", "value", "unfamiliar"),
    [
        ("pressure", "hypotension", True),
        ("pressure", None, True),
        ("pressure", " HYPERTENSION ", False),
        ("pressure", "\uff4eormal", False),
        ("ward", 13, True),
        ("ward", "12.0", False),
        ("smoker", 2, True),
        ("age", None, True),
        ("age", 52.5, False),
    ],
)
def test_what_training_never_saw_is_unfamiliar_for_the_rest_of_its_episode(column, value, unfamiliar):
    table = pd.DataFrame({"id": np.repeat([1, 2], 3), "day": [0, 1, 2] * 2, "age": range(50, 56), "y": 1.0})
    table = table.assign(pressure=["hypertension", "normal"] * 3, ward=[11, 12] * 3, smoker=[0, 1] * 3, arm=[0, 1] * 3)
    roles = {"state": ["pressure", "ward", "smoker"], "z": "age", "action": "arm", "reward": "y"}
    schema = ce.Dataset.from_table(table, **roles, episode="id", time="day", categorical="ward").schema
    table = table.astype({column: object})
    table.loc[1, column] = value
    expected = [False, unfamiliar, unfamiliar, False, False, False]
    assert import_inputs(table, schema, True, True, True, {}).unfamiliar.tolist() == expected
    marks = ce.Dataset.from_table(table, like=schema).unfamiliar
    assert marks.tolist() == expected if unfamiliar else marks is None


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
    ("codes", "event"), [((1, 2), "status=2"), (("Censored", "Dead"), "status"), (("left", "fell"), "status=fell")]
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


def test_a_later_table_keeps_the_first_ones_coding():
    table = pd.DataFrame({"arm": [0, 1] * 50, "days": np.arange(1.0, 101), "status": [1, 2, 2, 1] * 25})
    timed = ce.Dataset.from_table(table, action="arm", reward="days", event="status=2", until=20, randomized=True)
    assert ce.Dataset.from_table(table.assign(status=1), like=timed.schema).reward == pytest.approx(20)

    table["went"] = np.where(table.status == 1, "Home", "Died")
    worded = ce.Dataset.from_table(table, action="arm", reward="went", good="Home", randomized=True)
    assert not ce.Dataset.from_table(table.assign(went="Died"), like=worded.schema).reward.any()
    with pytest.raises(ValueError, match="neither 'Home' nor 'Died'"):
        ce.Dataset.from_table(table.replace("Died", "pending"), like=worded.schema)


def test_outcomes_that_each_arm_loses_from_other_cases_give_a_caveat():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=2000), "arm": rng.integers(2, size=2000), "y": rng.normal(size=2000)})
    table["y"] = table.y.mask((table.arm == (table.x > 0)) & (table.y < -0.5))
    data = ce.Dataset.from_table(table, state="x", action="arm", reward="y", randomized=True)
    found = agents.estimate_value(lambda history: (history.observation[:, 0] > 0) * 1, data)
    assert "other kinds of case" in found.caveats[0]


def test_lost_outcomes_are_weighed_by_categories_alone():
    table = pd.DataFrame({"ward": ["a", "b"] * 200, "arm": [0, 0, 1, 1] * 100, "y": 0.5})
    table.loc[(table.ward == "a") & (table.index < 200), "y"] = np.nan
    data = ce.Dataset.from_table(table, state="ward", action="arm", reward="y", randomized=True)
    assert np.average(data.observation[:, 0], weights=data.weight) == pytest.approx(0.5, abs=0.01)
