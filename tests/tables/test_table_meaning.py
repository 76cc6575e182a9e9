"""A table is read as its author meant it, whatever its form."""

import csv
import tempfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from helpers import assert_same_numbers, clinic, no_warnings, read
from hypothesis import given
from hypothesis import strategies as st

import agents
import confounded_envs as ce
from confounded_envs.tables import parse_numbers, read_text

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
FRAME = clinic(80).replace({"Zürich": "east"})
AGES = np.arange(30, 110)


def as_csv(**options):
    def write(frame, path):
        frame.to_csv(path, index=False, **options)

    return write


def with_value_labels(writer):
    def write(frame, path):
        labels = {name: dict(enumerate(sorted(frame[name].dropna().unique()), start=1)) for name in ("ward", "arm")}
        codes = {name: frame[name].map({text: code for code, text in own.items()}) for name, own in labels.items()}
        writer(frame.assign(**codes), str(path), variable_value_labels=labels)

    return write


FILES = {
    "csv": as_csv(),
    "semicolons": as_csv(sep=";", decimal=","),
    "quoted": as_csv(quoting=csv.QUOTE_ALL, na_rep="NA"),
    "utf16": as_csv(sep="\t", encoding="utf-16", na_rep="#N/A"),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, engine="openpyxl"),
    "stata": with_value_labels(pyreadstat.write_dta),
    "spss": with_value_labels(pyreadstat.write_sav),
    "sas": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
}
FRAMES = {
    "polars": lambda frame: pl.from_pandas(frame).with_columns(pl.col("ward").cast(pl.Categorical)),
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": pa.Table.from_pandas,
    "nullable": pd.DataFrame.convert_dtypes,
    "objects": lambda frame: frame.astype(object),
    "text": lambda frame: frame.map(str, "ignore"),
    "categories": lambda frame: frame.astype({"ward": "category", "arm": "category"}),
    "bytes": lambda frame: frame.assign(arm=frame.arm.str.encode("utf-8"), ward=frame.ward.str.pad(9, "right")),
    "printed bytes": lambda frame: frame.assign(arm=frame.arm.map(lambda text: str(text.encode()))),
    "reversed": lambda frame: frame.iloc[:, ::-1],
}
STRAYS = ["1,2", "1.234", "2,500", "drug", "", "=1+1", 'a "b", c', "x\ny", "-999", "007", "Zürich"]


def in_form(frame, form, folder):
    if form in FRAMES:
        return FRAMES[form](frame)
    path = folder / ("table.xlsx" if form == "xlsx" else "table")
    FILES[form](frame, path)
    return path


@pytest.mark.parametrize("form", [*FILES, *FRAMES])
def test_every_form_gives_the_same_dataset(form, tmp_path):
    assert read(in_form(FRAME, form, tmp_path)) == read(FRAME)


@given(
    form=st.sampled_from([*FILES, *FRAMES]),
    seed=st.integers(0, 99),
    gaps=st.lists(st.tuples(st.integers(0, 29), st.sampled_from(["age", "ward", "score"])), max_size=4),
    name=st.sampled_from(["Recommendation", "weight", "episode", "note"]),
    cells=st.lists(st.sampled_from(STRAYS), min_size=1, max_size=4),
)
def test_neither_the_form_nor_a_column_with_no_role_changes_the_dataset(
    tmp_path_factory, form, seed, gaps, name, cells
):
    frame = clinic(30, seed).replace({"Zürich": "east"})
    for row, column in gaps:
        frame.loc[row, column] = None
    wider = frame.assign(**{name: np.resize(cells, 30)})
    assert read(in_form(wider, form, tmp_path_factory.mktemp("form"))) == read(frame)


@given(
    st.lists(
        st.sampled_from(["1", "-2.5", "1e3", "+4", ".5", "5.", "", "NA", "1,5", "1.234", "1_0", "nan(1)", " 7", "0x1"]),
        min_size=2,
        max_size=6,
    ),
    st.sampled_from(",;"),
)
def test_the_fast_path_gives_what_the_careful_one_does(tmp_path_factory, cells, delimiter):
    path = tmp_path_factory.mktemp("fast") / "t.csv"
    pd.DataFrame({"a": np.arange(len(cells)) % 2, "r": cells}).to_csv(path, sep=delimiter, index=False)

    def outcome():
        try:
            return ce.Dataset.from_table(path, action="a", reward="r")
        except ValueError as error:
            return str(error)

    fast = outcome()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(read_text, "_regular_cells", lambda *_: None)
        patch.setattr(parse_numbers.NumberReader, "_clean", lambda *_: None)
        assert outcome() == fast


def test_an_unused_cell_sets_no_decimal_mark_and_a_used_one_only_raises_the_question():
    def rewards(path, **roles):
        return ce.Dataset.from_table(path, action="a", reward="r", **roles).reward.tolist()

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "t.csv")).write_text('a,r,symptoms\n0,1.125,"1,2"\n1,2.875,3\n')
        assert rewards(path) == rewards(path, state="symptoms", categorical="symptoms") == [1.125, 2.875]
        with pytest.raises(ValueError, match="name the decimal mark"):
            rewards(path, state="symptoms")


@pytest.mark.parametrize(
    "values",
    [
        pd.Categorical(["85 or older" if age >= 85 else age for age in AGES]),
        [f"{age / 10}" if age > 90 else "<5" for age in AGES],
        [str(age) if age % 4 == 0 else "UNK" for age in AGES],
        [f"{age}/80" for age in AGES],
        [f"{age} kg" for age in AGES],
    ],
)
def test_a_measurement_never_becomes_categories_in_silence(values):
    with pytest.raises(ValueError, match=r"column 'age', row \d+.*mark the column categorical"):
        read(FRAME.assign(age=values))


@pytest.mark.parametrize(
    "values", [pd.to_timedelta(AGES, "D"), [f"{age} days" for age in AGES], [f"{24 * age}:00:00" for age in AGES]]
)
def test_a_duration_is_a_number_of_days(values):
    data = read(FRAME.assign(age=values))
    assert np.array_equal(data.observation[:, 0], AGES)
    assert data.describe().iloc[0].tolist() == ["age", "state", "numbers from 30 to 109 days", 0]


def test_codes_stay_apart_and_keep_their_spelling():
    codes = ["250.0", "250.00", "038.9", "38.9", "2.1", "2.10", "V45.1"]
    data = read(FRAME.assign(ward=np.resize(codes, 80)), categorical="ward")
    assert sorted(data.schema.state[1].categories) == sorted(codes)
    with pytest.warns(ce.DataWarning, match="leading zeros"):
        assert read(FRAME.assign(ward=np.resize(["02134", "10001"], 80))).schema.state[1].categories == (
            "02134",
            "10001",
        )


@pytest.mark.parametrize(
    "advice", [[1, 0], [1.0, 0.0], ["TRUE", "false"], ["Yes", "no "], [b"1", b"0"], [1, 5.397605346934028e-79]]
)
def test_one_action_has_many_spellings(advice):
    frame = FRAME.assign(arm=np.resize([True, False], 80), advice=np.resize(np.array(advice, dtype=object), 80))
    data = read(frame, recommendation="advice")
    assert data.schema.labels == (False, True)
    assert np.array_equal(data.recommendation, data.action)


@pytest.mark.parametrize("learner", [agents.SuperAgent, agents.ProximalBandit])
@pytest.mark.parametrize("residue", [0.1 + 0.2 - 0.3, 1e-8])
@pytest.mark.slow
def test_rounding_residue_changes_no_decision(learner, residue):
    rng, frame = np.random.default_rng(0), clinic(600)
    change = np.where(rng.random(600) < 0.2, rng.uniform(0, 10, 600), 0)
    frame["outcome"] += (frame.arm == "drug") * np.where(change > 0, change - 5, 0)
    tables = [frame.assign(age=change + (change == 0) * each * (rng.random(600) < 0.5)) for each in (0, residue)]
    clean, noisy = (learner().fit(read(table)).predict(table) for table in tables)
    assert (clean != noisy).mean() < 0.01


@pytest.mark.parametrize(
    ("arm", "options"),
    [
        (lambda treated: np.where(treated, "drug", "placebo"), {}),
        (lambda treated: pd.Categorical.from_codes(treated, ["old", "new"], ordered=True), {}),
        (lambda treated: np.where(treated, "a", "b"), {"control": "B"}),
    ],
)
def test_the_effect_is_measured_from_the_control_and_names_both(arm, options):
    frame = clinic(600)
    treated = (frame.arm == "drug").to_numpy() * 1
    labels = np.asarray(arm(treated))
    effect = agents.proximal_2sls(read(frame.assign(arm=arm(treated), outcome=frame.lab + 2 * treated), **options))
    assert effect.estimate == pytest.approx(2)
    assert (effect.treatment, effect.control) == (labels[treated == 1][0], labels[treated == 0][0])


@pytest.mark.slow
def test_lower_is_better_and_yes_is_one():
    frame = clinic(600)
    up, down = read(frame), read(frame.assign(outcome=-frame.outcome), minimize=True)
    assert_same_numbers(down, up)
    assert np.array_equal(down.to_frame().outcome, -frame.outcome)
    assert "lower the mean of 'outcome'" in str(agents.diagnose(agents.SuperAgent().fit(down), down))
    died = read(frame.assign(outcome=np.where(frame.outcome < 0, "Yes", "no")), minimize=True)
    assert np.array_equal(died.reward, -1.0 * (frame.outcome < 0))
    with pytest.raises(ValueError, match="takes numbers, or Yes and No"):
        read(frame.assign(outcome=np.where(frame.outcome < 0, "dead", "alive")))


@pytest.mark.parametrize("learner", [agents.SuperAgent, agents.ProximalBandit])
def test_weights_reach_the_fit_and_the_interval(learner):
    # In half of the rows the drug gains 1, and in the rest it loses 1. Nothing recorded tells them apart.
    frame, helped = clinic(1500, skill=0.5), np.arange(1500) % 2
    frame["outcome"] = frame.lab / 2 + (frame.arm == "drug") * (2 * helped - 1)
    for weight, effect in ((1 + 3 * helped, 0.6), (4 - 3 * helped, -0.6)):
        data = read(frame.assign(wt=10 * weight), weight="wt", control="watch")
        assert (learner().fit(data).predict(data) == ("drug" if effect > 0 else "watch")).mean() > 0.9
    assert agents.proximal_2sls(data).estimate == pytest.approx(effect, abs=0.1)
    estimate = agents.estimate_value(lambda history: 1, data, folds=2)
    assert abs(estimate.versus_behavior.value - effect / 2) < 3.5 * estimate.versus_behavior.stderr
    centred = weight * (frame.outcome - np.average(frame.outcome, weights=weight))
    assert estimate.behavior.stderr == pytest.approx(np.linalg.norm(centred) / weight.sum(), rel=1e-3)


def test_missing_codes_are_declared_or_refused():
    frame = FRAME.astype({"age": object})
    frame.loc[:2, "outcome"], frame.loc[5, "age"], frame.loc[6, "ward"] = -999, "UNK", "unk"
    blank = FRAME.copy()
    blank.loc[:2, "outcome"], blank.loc[5, "age"], blank.loc[6, "ward"] = np.nan, np.nan, None
    assert_same_numbers(read(frame, missing=[-999, "UNK"]), read(blank))
    assert_same_numbers(read(frame, missing={"outcome": -999, "age": ["UNK"], "ward": "UNK"}), read(blank))
    with pytest.raises(ValueError, match="'outcome' holds -999 in 3 row"):
        read(frame, missing="UNK")
    with pytest.raises(ValueError, match="'age' holds 9 in"):
        read(FRAME.assign(age=np.resize([1, 2, 1, 2, 9], 80)))
    with no_warnings():
        read(FRAME.assign(age=np.arange(80) % 10))
        read(FRAME.assign(age=np.arange(20, 100)))


def test_a_files_own_labels_and_missing_codes(tmp_path):
    frame = FRAME.assign(age=np.minimum(AGES, 85), outcome=np.resize([1, 2], 80))
    frame.loc[:3, "age"] = 999
    labels = {"age": {85: "85 or older", 999: "refused"}, "outcome": {1: "Yes", 2: "No"}}
    pyreadstat.write_sav(frame, str(tmp_path / "t.sav"), variable_value_labels=labels, missing_ranges={"age": [999]})
    with pytest.warns(ce.DataWarning, match=r"read as numbers, with 85 \(85 or older\)"):
        data = read(tmp_path / "t.sav", good="Yes")
    assert (data.observation[:, 0].max(), data.schema.state[0].gaps) == (85, 4)
    assert np.array_equal(data.reward, np.resize([1, 0], 80))
    lettered = FRAME.assign(age=pd.Series(["a", *AGES[1:].tolist()], dtype=object))
    pyreadstat.write_dta(lettered, str(tmp_path / "t.dta"), missing_user_values={"age": ["a"]})
    assert read(tmp_path / "t.dta").schema.state[0].gaps == 1


@pytest.mark.parametrize(
    ("visits", "options"),
    [
        (["Baseline", "Week 2", "Month 3"], {}),
        (["visit 1", "visit 2", "visit 10"], {}),
        (["screening_arm_1", "day_7_arm_1", "6_months_arm_1"], {}),
        (["theatre", "ICU", "home"], {"visits": ["theatre", "icu", "home"]}),
    ],
)
def test_a_longitudinal_export(visits, options):
    step, stay = np.arange(78) % 3, np.arange(78) // 3
    full = FRAME[:78].assign(stay=stay, visit=step, outcome=FRAME.outcome[:78] * (step == 2))
    full[["age", "ward"]] = full.groupby("stay")[["age", "ward"]].transform("first")
    export = full.assign(visit=np.array(visits)[step], outcome=full.outcome.where(step == 2))
    export.loc[step > 0, ["age", "ward"]] = None
    export = export.iloc[np.lexsort((-step, stay))]
    data = read(export, episode="stay", time="visit", **options)
    assert_same_numbers(data, read(full, episode="stay", time="visit"))
    agent = agents.BehaviorCloning().fit(data)
    assert np.array_equal(agent.predict(export), agent.predict(data)[export.index])
    if options:
        with pytest.raises(ValueError, match="list them in order as visits"):
            read(export, episode="stay", time="visit")


@pytest.fixture(scope="module")
def agent():
    return agents.SuperAgent().fit(read(clinic(400).replace({"drug": "+drug"})))


def test_predict_reads_the_advice_where_training_did(agent):
    frame = clinic(50, seed=1).replace({"drug": "+drug"})
    other = np.where(frame.arm == "watch", "+drug", "watch")
    assert np.array_equal(agent.predict(frame.assign(Recommendation=other)), agent.predict(frame))
    assert np.array_equal(
        agent.predict(frame.assign(new=other), recommendation="new"), agent.predict(frame.assign(arm=other))
    )


@pytest.mark.parametrize("factor", [365.25, 0.01])
def test_predict_warns_of_other_units(agent, factor):
    frame = clinic(50, seed=1).replace({"drug": "+drug"})
    with no_warnings():
        agent.predict(frame)
    with pytest.warns(ce.DataWarning, match="check the units: 'age'"):
        agent.predict(frame.assign(age=frame.age * factor))


@pytest.mark.parametrize("suffix", ["csv", "tsv", "parquet", "xlsx", "dta", "sav"])
def test_predict_passes_cells_through_and_reads_its_own_output(agent, suffix, superrl):
    cells = {
        "code": ["250.00", "2.10", "1e5"],
        "id": ["007", "12345678901234567890", "1"],
        "note": [" a,b", "#N/A", "NA"],
    }
    frame = clinic(3, seed=1).replace({"drug": "+drug"}).assign(**cells)
    frame.to_csv("in.csv", index=False)
    agent.save("policy")
    superrl("predict", "policy", "in.csv", "--out", f"once.{suffix}", "--gains")
    superrl("predict", "policy", f"once.{suffix}", "--out", "twice.csv")
    twice = pd.read_csv("twice.csv", dtype=str, keep_default_na=False)
    assert twice[list(cells)].to_dict("list") == cells
    assert twice.age.astype(float).tolist() == frame.age.tolist()
    assert twice.policy_action.str.lstrip("'").tolist() == agent.predict(frame).tolist()


def test_a_header_with_a_comma_can_be_named(superrl):
    FRAME.rename(columns={"age": "Age, years"}).to_csv("in.csv", index=False)
    roles = ["--action", "arm", "--reward", "outcome", "--z", "score", "--w", "lab", "--out", "p", "--no-diagnostics"]
    for names in ("Age, years,ward", '"Age, years",ward', r"Age\, years,ward"):
        assert "Age, years  state" in superrl("fit", "in.csv", "--state", names, *roles).stdout


def test_a_far_cell_in_a_workbook_costs_nothing(tmp_path):
    FRAME.to_excel(tmp_path / "t.xlsx", index=False)
    book = openpyxl.load_workbook(tmp_path / "t.xlsx")
    book.active["XFD40000"], book.active["XFC2"] = " ", "a note"
    book.save(tmp_path / "t.xlsx")
    assert_same_numbers(read(tmp_path / "t.xlsx"), read(FRAME))


def test_a_nested_header_is_flattened_or_called_damaged(tmp_path):
    nested = FRAME.set_axis(pd.MultiIndex.from_tuples([("", name) for name in FRAME]), axis=1)
    assert read(nested) == read(FRAME)
    np.savez(tmp_path / "p.npz", header=np.frombuffer(b"[" * 5000 + b"]" * 5000, dtype=np.uint8))
    for load in (agents.load, ce.Dataset.load):
        with pytest.raises(ValueError, match="damaged"):
            load(tmp_path / "p.npz")


def test_a_negative_tail_is_no_missing_code_but_a_pile_of_negatives_is():
    frame = clinic(3000).assign(score=lambda rows: (50 + 14 * rows.score).round().clip(0))
    frame.loc[:5, "score"] = [-2, -1, 0, 1, 1, 2]
    assert not read(frame).notes
    frame.loc[6:60, "score"] = -1
    with pytest.raises(ValueError, match="'score' holds -2, -1 in 57 row"):
        read(frame)
