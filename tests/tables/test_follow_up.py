"""Censored times, dropout and trials in stages."""

import numpy as np
import pandas as pd
import pytest
from helpers import no_warnings, real_data
from scipy import stats

import agents
import confounded_envs as ce

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
CENSORED = {"action": "arm", "reward": "days", "event": "died", "until": 365}
VISITS = {
    "state": "x",
    "action": "arm",
    "episode": "id",
    "time": "visit",
    "randomized": True,
    "recommendation": "advice",
}


def followed(n=2000, effect=0.0):
    """The drug's patients are followed for less time, and so are the frail."""
    rng = np.random.default_rng(0)
    x, drug = rng.standard_normal(n), rng.integers(2, size=n)
    death = rng.exponential(300 * np.exp(effect * drug - 0.7 * x))
    lost = rng.exponential(np.where(drug, 400, 2000) * np.exp(-0.5 * x))
    table = pd.DataFrame({"x": x, "days": np.minimum(death, lost), "died": death <= lost, "death": death})
    return table.assign(arm=np.where(drug, "drug", "placebo"), advice="placebo")


def test_with_no_columns_the_mean_is_the_area_under_kaplan_and_meiers_curve():
    table = followed(300)
    data = ce.Dataset.from_table(table, **CENSORED, randomized=True)
    for action, label in enumerate(data.schema.labels):
        own = table[table.arm == label]
        curve = stats.ecdf(stats.CensoredData.right_censored(own.days, ~own.died)).sf
        edges = np.concatenate([[0], curve.quantiles[curve.quantiles < 365], [365]])
        assert data.reward[data.action == action].mean() == pytest.approx(
            curve.evaluate(edges[:-1]) @ np.diff(edges), rel=1e-4
        )


def test_with_no_censoring_the_reward_is_the_time_itself():
    table = followed(300).assign(died=True)
    np.testing.assert_allclose(
        ce.Dataset.from_table(table, state="x", **CENSORED).reward, table.days.clip(upper=365), rtol=1e-4
    )


def test_unequal_follow_up_makes_no_gain():
    table = followed(4000)
    data = ce.Dataset.from_table(table, state="x", **CENSORED, randomized=True, recommendation="advice")
    estimate = agents.estimate_value(lambda history: data.schema.labels.index("drug"), data)
    assert abs(estimate.value - table.death.clip(upper=365).mean()) < 3 * estimate.stderr < 15


@pytest.mark.slow
def test_the_report_plots_survival(tmp_path):
    table = followed(1200, effect=0.8)
    data = ce.Dataset.from_table(table, state="x", **CENSORED, randomized=True, recommendation="advice")
    found = agents.diagnose(agents.SuperAgent().fit(data), data)
    expert, policy = found.survival[365]
    assert abs(expert.value - (table.death[table.arm == "placebo"] > 365).mean()) < 3 * expert.stderr
    assert found.verdict == "gain" and policy.value > expert.value
    found.to_html(tmp_path / "report.html")
    assert "Plot: Survival" in (tmp_path / "report.html").read_text(encoding="utf-8")


def visits(n=500, leaving=0.35):
    """The drug adds 0.5 to a symptom score, and drives patients away."""
    rng = np.random.default_rng(0)
    drug = rng.integers(2, size=(n, 4))
    leaves = (rng.random((n, 4)) < leaving * drug) & (np.arange(4) < 3)
    columns = {"id": np.arange(n)[:, None], "visit": np.arange(4), "x": rng.standard_normal((n, 4))}
    columns |= {"arm": drug, "advice": 0, "score": 5 + 0.5 * drug + rng.standard_normal((n, 4))}
    columns["left"] = leaves.any(axis=1, keepdims=True)
    present = np.cumsum(leaves, axis=1) - leaves == 0
    return pd.DataFrame({name: np.broadcast_to(x, (n, 4))[present] for name, x in columns.items()})


def test_dropping_out_is_no_gain():
    data = ce.Dataset.from_table(visits(), **VISITS, reward="score", minimize=True, dropout="left")
    assert not agents.SuperAgent().fit(data).predict(data).any()
    gain = agents.estimate_value(lambda history: 1, data).versus_behavior
    assert abs(gain.value + 4 * 0.5) < 3 * gain.stderr < 2


def test_unmarked_dropout_is_warned_of_and_even_endings_are_not():
    with pytest.warns(ce.DataWarning, match="mark them with dropout"):
        ce.Dataset.from_table(visits(), **VISITS, reward="score")
    with no_warnings():
        ce.Dataset.from_table(visits(), **VISITS, reward="score", dropout=False)
        ce.Dataset.from_table(visits(leaving=0), **VISITS, reward="score")


def test_an_outcome_copied_onto_each_row_counts_once():
    table = visits(40).assign(total=lambda rows: rows.id + 0.5)
    data = ce.Dataset.from_table(table, **VISITS, reward="total")
    assert np.array_equal(np.add.reduceat(data.reward, data.starts), np.arange(40) + 0.5)


def test_a_missed_visit_is_noted():
    table = visits(40, leaving=0).drop(1)
    assert "a missed 'visit' comes before 1 row" in " ".join(
        ce.Dataset.from_table(table, **VISITS, reward="score").notes
    )


def test_the_wide_form_with_other_actions_at_each_stage():
    rng = np.random.default_rng(0)
    wide = pd.DataFrame({"age": rng.normal(size=400), "dose_1": rng.choice(["low", "high"], 400)})
    wide["dose_2"] = rng.choice(["stay", "switch"], 400)
    wide["y"] = (wide.dose_1 == "low") * 1.0 + (wide.dose_2 == "switch") + 0.3 * rng.normal(size=400)
    data = ce.Dataset.from_table(wide, state="age", action="dose", reward="y", randomized=True)
    assert np.allclose(np.add.reduceat(data.reward, data.starts), wide.y)
    assert (agents.SuperAgent().fit(data).predict(wide) == ["low", "switch"]).all()


def test_a_real_trial_in_two_stages():
    state = ["age", "male", "pain", "withdrawal", "cocaine", "previous", "clean_before", "visits_before"]
    roles = {"action": "counselling", "reward": "clean", "episode": "patient", "time": "phase", "randomized": True}
    data = ce.Dataset.from_table(real_data("ctn0030.csv"), state=state, **roles)
    assert "expert" not in str(agents.diagnose(agents.SuperAgent().fit(data), data)).lower()
    always = agents.estimate_value(lambda history: data.schema.labels.index("SMM"), data)
    assert always.value == pytest.approx(4.03, abs=0.34)  # By inverse weights alone.
