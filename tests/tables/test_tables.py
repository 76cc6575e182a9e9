"""Tables as people keep them."""

import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import ROLES, assert_same_numbers, clinic, make, real_data

import agents
import confounded_envs as ce
from confounded_envs.tables.write_file import write_table

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
FRAME = clinic(60)
TEXT = FRAME.to_csv(index=False)
HEADER, BODY = TEXT.split("\n", 1)
VARIANTS = {
    "plain": TEXT.encode(),
    "bom": TEXT.encode("utf-8-sig"),
    "utf16": FRAME.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf16 without a mark": TEXT.encode("utf-16-be"),
    "windows": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "utf32": TEXT.encode("utf-32"),
    "dos": TEXT.encode("cp1252") + b"\x1a",
    "a header like a picture's": ("BMI," + TEXT.replace("\n", "\n1,")[:-2]).encode(),
    "old mac": TEXT.replace("\n", "\r").encode(),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=",").encode(),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=",").encode(),
    "sep line": ("sep=;\n" + FRAME.to_csv(index=False, sep=";")).encode(),
    "title": ("Trial export, 2024; by age\n\n" + TEXT).encode(),
    "empty rows": (HEADER + "\n,,,,,\n\n" + BODY + "\n\n").encode(),
    "headers": (" , ".join(HEADER.upper().split(",")) + " \n" + BODY).encode(),
    "spaces": TEXT.replace(",", " , ").encode(),
    "trailing delimiter": (HEADER + "\n" + BODY.replace("\n", ",\n")).encode(),
}


def read(frame=FRAME, **changes):
    return ce.Dataset.from_table(frame, **{**ROLES, **changes})


def test_the_clean_table():
    data = read()
    assert data.schema.labels == ("drug", "watch")
    assert np.array_equal(data.action, FRAME.arm == "watch")
    assert np.array_equal(data.observation[:, 0], FRAME.age)
    for name, column in zip(data.schema.features("state")[1:], data.observation.T[1:], strict=True):
        assert np.array_equal(column, FRAME.ward == name.removeprefix("ward="))


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_read_like_the_clean_file(name, tmp_path):
    (tmp_path / "table.csv").write_bytes(VARIANTS[name])
    data = read(tmp_path / "table.csv")
    assert_same_numbers(data, read())
    assert "Zürich" in data.schema.state[1].categories


def test_parquet_and_workbooks(tmp_path):
    FRAME.to_parquet(tmp_path / "t.parquet")
    with pd.ExcelWriter(tmp_path / "t.xlsx") as writer:
        pd.DataFrame({"notes": ["see the next sheet"]}).to_excel(writer, sheet_name="about")
        FRAME.to_excel(writer, sheet_name="data", startrow=3, startcol=1, index=False)
    for name in ("t.parquet", "t.xlsx"):
        assert_same_numbers(read(tmp_path / name), read())


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le"])
@pytest.mark.parametrize("word", ["€5", "Ærø", "Köln ß", "37°"])
def test_one_accent_at_the_end_of_a_long_file(word, encoding, tmp_path):
    (tmp_path / "t.csv").write_bytes(("a,r,s\n" + "0,0.5,north of here\n" * 15_000 + f"1,2,{word}").encode(encoding))
    assert (
        word in ce.Dataset.from_table(tmp_path / "t.csv", state="s", action="a", reward="r").schema.state[0].categories
    )


def test_a_guessed_code_page_is_named_and_can_be_given(tmp_path):
    (tmp_path / "t.csv").write_bytes(TEXT.replace("Zürich", "Киев").encode("cp1251"))
    with pytest.warns(ce.DataWarning, match="read as Windows-1252"):
        read(tmp_path / "t.csv")
    assert "Киев" in read(tmp_path / "t.csv", encoding="cp1251").schema.state[1].categories


def test_a_file_in_two_encodings_is_refused_with_the_line(tmp_path):
    (tmp_path / "t.csv").write_bytes("a,r,s\n0,1,Zürich\n".encode() + "1,2,Zürich\n".encode("cp1252"))
    with pytest.raises(ValueError, match=r"line 3 of .* is not UTF-8"):
        ce.Dataset.from_table(tmp_path / "t.csv", state=["s"], action="a", reward="r")


def test_an_ambiguous_number_is_refused_until_the_mark_is_named(tmp_path):
    (tmp_path / "t.csv").write_text("a;r\n0;1.234\n1;2.500\n")
    with pytest.raises(ValueError, match="decimal or a thousands separator"):
        ce.Dataset.from_table(tmp_path / "t.csv", action="a", reward="r")
    for mark, expected in ((".", [1.234, 2.5]), (",", [1234, 2500])):
        assert list(ce.Dataset.from_table(tmp_path / "t.csv", action="a", reward="r", decimal=mark).reward) == expected


@pytest.mark.parametrize(
    ("frame", "changes", "message"),
    [
        (FRAME, {"reward": "outcom"}, "no column 'outcom'; did you mean 'outcome'"),
        (FRAME, {"z": ["Age"]}, "'age' is given twice, as state and as z"),
        (FRAME, {"episode": "age"}, "both an episode column and a time column"),
        (FRAME.assign(age=["<5", *FRAME.age[1:]]), {}, "column 'age', row 0: '<5' is not a number"),
        (FRAME.assign(age=FRAME.age.astype(str) + "%"), {}, "has a unit"),
        (FRAME.assign(outcome=np.inf), {}, "is not finite"),
        (FRAME.assign(arm="drug"), {}, "has 1 distinct value"),
        (FRAME.assign(lab=3), {}, "'lab' never varies"),
        (FRAME.assign(age=np.nan), {}, "'age' has no values"),
        (pd.concat([FRAME, FRAME.age], axis=1), {}, "2 columns named 'age'"),
        (FRAME[:0], {}, "no rows"),
    ],
)
def test_mistakes_are_named(frame, changes, message):
    with pytest.raises(ValueError, match=message):
        read(frame, **changes)


def test_a_ragged_line_is_named(tmp_path):
    (tmp_path / "t.csv").write_text(TEXT + "Total,60\n", encoding="utf-8")
    with pytest.raises(ValueError, match="line 62 has 2 cells"):
        read(tmp_path / "t.csv")


def test_missing_values_follow_the_rule_and_are_counted():
    frame = FRAME.copy()
    frame.loc[:2, "age"], frame.loc[5, "ward"], frame.loc[58:, "outcome"] = np.nan, None, np.nan
    with pytest.warns(ce.DataWarning) as caught:
        data = read(frame)
    starts = ["left out 2 rows with no 'outcome'", "'age': 3 missing", "'ward': 1 missing"]
    assert all(str(each.message).startswith(start) for each, start in zip(caught, starts, strict=True))
    columns = dict(zip(data.schema.features("state"), data.observation.T, strict=True))
    assert len(data) == 58
    assert columns["age"][0] == FRAME.age[3:58].median()
    assert (columns["age is missing"].sum(), columns["ward=(missing)"].sum()) == (3, 1)


def stays():
    frame = clinic(90).assign(stay=np.repeat([f"s{i}" for i in range(45)], [1, 2, 3] * 15))
    return frame.assign(day=frame.groupby("stay").cumcount() * 7 + 9)


@pytest.mark.parametrize("form", ["{}", "2024-01-{:02}", "{:02}/01/2024", "1/{}/2024 9:30 AM", "{}.01.24 17:00:00"])
def test_sequential_tables_in_any_order(form):
    frame = stays()
    backwards = frame.sort_values("day", ascending=False, kind="stable").assign(day=frame.day.map(form.format))
    data = read(backwards, episode="stay", time="day")
    episodes = {tuple(rewards) for rewards in np.split(data.reward, data.starts[1:])}
    assert episodes == {tuple(rows.outcome) for _, rows in frame.groupby("stay")}


def test_sequential_mistakes():
    frame = stays()
    with pytest.raises(ValueError, match="row 1 and row 2 have the same episode and the same time"):
        read(frame.assign(day=0), episode="stay", time="day")
    dates = frame.assign(day=frame.day.map({9: "01/03/2024", 16: "02/02/2024", 23: "03/01/2024"}))
    with pytest.raises(ValueError, match="day or the month first"):
        read(dates, episode="stay", time="day")
    assert_same_numbers(
        read(dates, episode="stay", time="day", date_format="%m/%d/%Y"), read(frame, episode="stay", time="day")
    )
    frame.loc[4, "arm"] = None
    with pytest.warns(ce.DataWarning, match=r"left out 2 more rows of the same episodes"):
        assert len(read(frame, episode="stay", time="day")) == 44


def test_predictions_come_back_in_the_users_labels_and_order(tmp_path):
    frame = clinic()
    agents.SuperAgent().fit(read(frame)).save(tmp_path / "policy")
    agent, new = agents.load(tmp_path / "policy"), clinic(200, seed=1).drop(columns=["lab", "outcome"])
    actions, clear = agent.predict(new), new.score.abs() > 0.8
    assert np.array_equal(actions[clear], np.where(new.score > 0, "drug", "watch")[clear])
    assert np.array_equal(agent.predict(new[::-1]), actions[::-1])
    with pytest.warns(ce.DataWarning, match="unseen category 'east'"):
        agent.predict(new.assign(ward="east"))
    with pytest.raises(ValueError, match="the action 'surgery'"):
        agent.predict(new.assign(arm="surgery"))
    with pytest.raises(ValueError, match="reads the recommendation"):
        agent.predict(new.drop(columns="arm"))
    other = clinic(200, seed=1).assign(ward="north")
    with pytest.raises(ValueError, match=r"like=agent\.schema_"):
        agents.estimate_value(agent, read(other))
    assert not agents.estimate_value(agent, ce.Dataset.from_table(other, like=agent.schema_)).refitted


def test_sequential_predictions_use_each_rows_own_history():
    data = ce.collect(make("MisleadingAdviser"), 2000, 0)
    agent, frame = agents.OperatorPlanner().fit(data), data.to_frame()
    shuffled = frame.sample(frac=1, random_state=0)
    assert np.array_equal(agent.predict(shuffled), agent.predict(data)[shuffled.index])
    with pytest.raises(ValueError, match="include its earlier rows"):
        agent.predict(frame[frame.t > 0])


def test_identical_rows_form_groups():
    copies = pd.concat([FRAME, FRAME[:10]]).assign(label=range(70))
    group = read(copies, group_identical=True).group
    assert np.array_equal(group[60:], group[:10])
    assert len(set(group)) == 60


def test_written_text_cannot_become_a_formula(tmp_path):
    frame = pd.DataFrame({"=head": ["=1+1", "@x", "-2+3", " +cmd", "-1.5", "-2,5"], "n": [-1, -2, -3, -4, -5, -6]})
    write_table(frame, tmp_path / "t.csv")
    rows = list(csv.reader((tmp_path / "t.csv").read_text().splitlines()))
    assert [row[0] for row in rows] == ["'=head", "'=1+1", "'@x", "'-2+3", "' +cmd", "-1.5", "-2,5"]
    assert rows[1][1] == "-1"
    write_table(frame, tmp_path / "t.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert [(cell.value, cell.data_type) for cell in (sheet["A1"], sheet["A2"], sheet["A6"], sheet["B2"])] == [
        ("=head", "s"),
        ("=1+1", "s"),
        ("-1.5", "s"),
        (-1, "n"),
    ]


@pytest.mark.slow
def test_the_published_rhc_file_fits_as_it_is():
    state = ["age", "sex", "cat1", "cat2", "income", "urin1", "adld3p"]
    path = real_data("rhc.csv")
    data = ce.Dataset.from_table(
        path, state=state, action="swang1", reward="t3d30", z=["pafi1", "paco21"], w=["ph1", "hema1"]
    )
    assert (len(data), data.action.sum()) == (5735, (pd.read_csv(path).swang1 == "RHC").sum())
    assert set(agents.SuperAgent().fit(data).predict(path)) <= {"RHC", "No RHC"}
