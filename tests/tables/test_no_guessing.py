"""What decides the answer is never guessed: a direction, a code's meaning, or a stray spelling."""

import click
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import clinic, no_warnings, read

import agents
import confounded_envs as ce
from agents.cli.options import role_options
from agents.cli.reading import read_dataset

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
FRAME = clinic(400).assign(flag=np.arange(400) % 3 == 0, days=np.arange(400) % 50 + 1.0)


def coded(yes, no):
    return np.where(FRAME.flag, yes, no)


def with_cells(column, value, rows=(3, 5)):
    frame = FRAME.astype({column: object})
    frame.loc[list(rows), column] = value
    return frame


@pytest.mark.parametrize(
    ("name", "yes", "no"),
    [("y", "Yes", "No"), ("y", "1. Yes", "2. No"), ("y", 1, 2), ("y", "good", "bad"), ("died_30d", 1, 0)],
)
def test_an_outcomes_direction_must_be_stated(name, yes, no):
    frame = FRAME.assign(**{name: coded(yes, no)})
    with pytest.raises(ValueError, match="good"):
        read(frame, reward=name)
    data = read(frame, reward=name, good=no)
    assert np.array_equal(data.reward, ~FRAME.flag)
    assert ce.Dataset.from_table(frame, like=data.schema) == data


def test_a_labelled_scale_needs_its_direction(tmp_path):
    labels = {"outcome": {1: "excellent", 2: "fair", 3: "poor"}}
    grades = np.arange(400) % 3 + 1
    pyreadstat.write_sav(FRAME.assign(outcome=grades), str(path := tmp_path / "t.sav"), variable_value_labels=labels)
    with pytest.raises(ValueError, match="minimize or maximize"):
        read(path)
    assert np.array_equal(read(path, minimize=True).reward, -grades)
    assert np.array_equal(read(path, maximize=True).reward, grades)
    with pytest.raises(ValueError, match="not both"):
        read(path, minimize=True, maximize=True)


@pytest.mark.parametrize(
    ("name", "yes", "no"), [("status", 2, 1), ("status", "died", "relapse"), ("CNSR", 0, 1), ("alive", "No", "Yes")]
)
def test_an_events_code_must_be_stated(name, yes, no):
    frame, roles = FRAME.assign(**{name: coded(yes, no)}), {"reward": "days", "until": 20}
    with pytest.raises(ValueError, match=f"'{name}=VALUE'"):
        read(frame, event=name, **roles)
    named = read(frame, event=f"{name}={yes}", **roles)
    assert np.array_equal(named.reward, read(FRAME, event="flag", **roles).reward)


@pytest.mark.parametrize(
    ("cells", "value", "message"),
    [
        (["Dead", "Alive"], "Died", "never has"),
        (["Dead"], "Died", "never has"),
        (["Alive"], "Alvie", "misspelling"),
        (["Dead", "Dead.", "Alive"], "Dead", "misspelling"),
        ([1, 2, 9], 2, "code"),
    ],
)
def test_no_stray_value_counts_as_censored(cells, value, message):
    with pytest.raises(ValueError, match=message):
        read(FRAME.assign(status=np.resize(cells, 400)), reward="days", event=f"status={value}", until=20)


@pytest.mark.parametrize("cells", [["Alive"], ["Alive", "alive ", None], ["Alive", "Lost"], ["at home", "At home"]])
def test_a_named_value_need_not_have_happened_yet(cells):
    frame = FRAME.assign(status=np.resize(cells, 400))
    assert not read(frame, guard="status=Dead:lower:0.01").guard.any()
    assert read(frame, reward="days", event="status=Dead", until=20).reward == pytest.approx(20)


def test_a_guard_in_words_names_the_value_that_it_counts():
    frame = with_cells("outcome", None).assign(survival=coded("Dead", "Alive"))
    with pytest.raises(ValueError, match="'survival=VALUE"):
        read(frame, guard="survival:higher:0.01")
    data = read(frame, guard="survival=Alive:higher:0.01")
    assert np.array_equal(data.guard[:, 0], ~FRAME.flag.drop([3, 5]))
    assert np.array_equal(data.guard_logs[0].reward, ~FRAME.flag)
    assert ce.Dataset.from_table(frame, like=data.schema) == data


@pytest.mark.parametrize("code", [-999, 9999, -99])
@pytest.mark.parametrize(
    ("column", "roles"),
    [
        ("outcome", {}),
        ("score", {}),
        ("lab", {}),
        ("days", {"state": "days"}),
        ("days", {"guard": "days:lower:1"}),
        ("days", {"weight": "days"}),
        ("days", {"reward": "days", "event": "flag", "until": 20}),
    ],
)
def test_a_missing_code_is_refused_with_its_rows_until_it_is_declared(column, roles, code):
    frame = with_cells(column, code)
    with pytest.raises(ValueError, match=rf"in 2 rows \(row 3, row 5\).*--missing '{column}={code}'"):
        read(frame, **roles)
    assert read(frame, **roles, missing=code).reward == pytest.approx(read(with_cells(column, None), **roles).reward)


def test_a_value_that_looks_like_a_code_can_be_called_real():
    frame = with_cells("outcome", -999)
    with no_warnings():
        data = read(frame, missing={"outcome": "not -999"})
    assert data.reward[3] == ce.Dataset.from_table(frame, like=data.schema).reward[3] == -999
    with pytest.raises(ValueError, match="holds -999"):
        ce.Dataset.from_table(frame, like=read(FRAME).schema)


def test_a_code_is_found_among_the_other_values_and_in_times_and_actions():
    with pytest.raises(ValueError, match="holds 999 in 20 rows"):
        read(FRAME.assign(outcome=np.where(np.arange(400) < 20, 999, 7 * np.arange(400))))
    with pytest.raises(ValueError, match="'visit' holds 999"):
        read(FRAME.assign(id=np.arange(400) // 4, visit=[1, 2, 3, 999] * 100), episode="id", time="visit")
    with pytest.raises(ValueError, match="'arm' holds -9"):
        read(FRAME.assign(arm=[0, 1, 0, -9] * 100))


def test_ordinary_extremes_are_no_codes():
    counts = np.repeat([0, 1, 2, 3, 7], [300, 80, 17, 2, 1])
    visits = FRAME.assign(id=np.arange(400) // 4, day=[0, 1, 2, 7] * 100, arm=[0, 1, 2, 8] * 100)
    assert read(FRAME.assign(outcome=counts)).reward.max() == 7
    assert read(with_cells("outcome", 1e6)).reward.max() == 1e6
    assert read(visits, episode="id", time="day").schema.labels == (0, 1, 2, 8)


def test_a_value_that_its_file_labels_as_no_answer_is_refused(tmp_path):
    labels = {"days": {50: "Don't know"}}
    pyreadstat.write_sav(FRAME, str(path := tmp_path / "t.sav"), variable_value_labels=labels)
    with pytest.raises(ValueError, match="'days' holds 50 in 8 rows"):
        read(path, state="days")


@pytest.mark.parametrize("slip", ["drug.", "durg", "drog", "dru", "drugs", "drug-", "wacth"])
@pytest.mark.parametrize("column", ["arm", "advice"])
def test_a_stray_spelling_is_no_action(column, slip):
    frame = FRAME.assign(advice=FRAME.arm)
    frame.loc[7, column] = slip
    with pytest.raises(ValueError, match=f"column '{column}', row 7: .* may be a slip"):
        read(frame, recommendation="advice")
    assert slip in read(frame, recommendation="advice", categorical="arm").schema.labels


@pytest.mark.parametrize(
    "labels", [("drug", "watch", "surgery"), ("drug A", "drug B", "drug C"), ("10 mg", "20 mg", "30 mg"), (1, 0, 2)]
)
def test_a_rare_action_is_an_action(labels):
    arm = np.resize(np.array(labels[:2], dtype=object), 400)
    arm[7] = labels[2]
    assert set(read(FRAME.assign(arm=arm)).schema.labels) == set(labels)


def test_a_propensity_on_every_row_is_no_proof_of_a_trial():
    with pytest.raises(ValueError, match="say it with randomized"):
        read(FRAME.assign(p=0.5), propensity="p")
    assert read(FRAME.assign(p=0.5), propensity="p", randomized=True).randomized.all()
    assert np.array_equal(read(FRAME.assign(p=coded(0.5, np.nan)), propensity="p").randomized, FRAME.flag)


def test_a_later_table_must_have_its_groups_and_its_advice():
    data = read(FRAME.assign(advice=FRAME.arm), group="days", recommendation="advice")
    with pytest.raises(ValueError, match="lacks the group column"):
        ce.Dataset.from_table(FRAME.assign(advice=FRAME.arm).drop(columns="days"), like=data.schema)
    with pytest.raises(ValueError, match="add the column 'advice'"):
        agents.FollowRecommendation().fit(data).predict(FRAME)


def test_no_column_is_taken_for_a_flags_own_word(tmp_path):
    FRAME.assign(ALL=FRAME.flag, none=0).to_csv(path := str(tmp_path / "t.csv"))

    def given(*flags):
        command = click.command()(role_options(lambda **roles: read_dataset(path, roles)))
        return command.main(["--action", "arm", "--reward", "outcome", *flags], standalone_mode=False)

    assert given("--randomized").randomized.all()
    assert np.array_equal(given("--randomized", "ALL").randomized, FRAME.flag)
    for flags in (("--randomized", "all"), ("--dropout", "none")):
        with pytest.raises(ValueError, match="both a word of that flag and a column"):
            given(*flags)


@pytest.mark.parametrize(("yes", "no"), [(1, 2), (2, 1), (1, 5), (-1, 0), (1, -1)])
def test_a_guards_code_must_be_stated(yes, no):
    frame = FRAME.assign(died=coded(yes, no))
    with pytest.raises(ValueError, match="'died=VALUE"):
        read(frame, guard="died:lower:0.01")
    assert np.array_equal(read(frame, guard=f"died={yes}:lower:0.01").guard[:, 0], -1.0 * FRAME.flag)


def test_a_pilot_guesses_no_code():
    agent = agents.SuperAgent().fit(read(FRAME))
    pilot = FRAME.join(agent.pilot(FRAME))
    pilot = pilot.assign(died=coded(1, 2), hurt=[0, 1, 0, -1] * 100)
    with pytest.raises(ValueError, match="'died=VALUE"):
        agents.read_pilot(agent, pilot, guard="died:lower:0.01")
    with pytest.raises(ValueError, match="'hurt' holds -1"):
        agents.read_pilot(agent, pilot, guard="hurt:lower:0.01")


def test_a_harm_is_found_inside_a_name_and_a_benefit_is_not():
    flag = coded(1, 0)
    for name in ("hospdead", "dth30", "mort30", "readmit30", "expired", "InHospDeath", "non_cardiac_death"):
        with pytest.raises(ValueError, match="minimize or maximize"):
            read(FRAME.assign(**{name: flag}), reward=name)
    benefits = ("survived", "alive", "event_free", "no_relapse", "nondefault", "relapsefree", "no_30d_readmission")
    for name in (*benefits, "reward", "mortgage", "studied", "met_deadline"):
        assert np.array_equal(read(FRAME.assign(**{name: flag}), reward=name).reward, flag)


def test_minus_one_in_a_flag_must_be_declared():
    values = [0, 1, 0, -1] * 100
    frame = FRAME.assign(outcome=values, reward=values)
    with pytest.raises(ValueError, match=r"--missing 'outcome=-1'.*--missing 'outcome=not -1'"):
        read(frame)
    assert len(read(frame, missing=-1)) == 300
    assert read(frame, missing="not -1").reward.tolist() == read(frame, reward="reward").reward.tolist() == values


@pytest.mark.parametrize("stray", ["?", "Unknown", "not recorded", "-", 9, -1])
def test_a_code_for_unknown_is_no_action(stray):
    frame = FRAME.assign(arm=[stray] * 8 + [0, 1] * 196)
    with pytest.raises(ValueError, match="--missing 'arm="):
        read(frame)
    assert read(frame, missing={"arm": stray}).schema.labels == (0, 1)
    assert read(frame, categorical="arm").n_actions == 3


def test_the_remedy_lists_every_code():
    frame = FRAME.assign(outcome=np.append(np.repeat([-999, -998, -997], [4, 2, 2]), FRAME.outcome[8:]))
    with pytest.raises(ValueError, match=r"'outcome=-999,-998,-997'.*'outcome=not -999,not -998,not -997'"):
        read(frame)


@pytest.mark.parametrize("prices", [(199, 299, 499, 999), (0, 19, 29, 49, 99), (9.99, 19.99, 99.99)])
def test_prices_are_no_codes(prices):
    assert read(FRAME.assign(outcome=np.resize(prices, 400))).reward.max() == prices[-1]
    for code in (-999, 99999):
        with pytest.raises(ValueError, match=f"holds {code} in"):
            read(FRAME.assign(outcome=np.resize([*prices, code], 400)))


@pytest.mark.parametrize(
    "roles",
    [{}, {"reward": "flag"}, {"state": "ward", "z": (), "w": ()}, {"reward": "days", "event": "flag", "until": 20}],
)
@pytest.mark.parametrize("again", [400, 100])
def test_a_log_that_is_stacked_twice_counts_once(again, roles):
    data = read(pd.concat([FRAME, FRAME[:again]]).assign(id=range(400 + again)), **roles)
    assert np.array_equal(data.group[400:], data.group[:again])
    assert data.group.max() > 390 and "count as one draw" in data.notes[-1]


def test_a_whole_stack_of_coarse_rows_keeps_its_chance_repeats_apart():
    roles = {"state": "ward", "reward": "days", "z": (), "w": ()}
    assert read(FRAME, **roles).group is None
    assert np.bincount(read(pd.concat([FRAME] * 3), **roles).group).tolist() == [3] * 400


def test_copies_of_episodes_form_groups():
    frame = pd.concat([FRAME, FRAME]).assign(id=np.arange(800) // 4, visit=[1, 2, 3, 4] * 200)
    assert read(frame, episode="id", time="visit").group.tolist() == [*range(100)] * 2


@pytest.mark.parametrize("rows", [100, 1000, 5000])
def test_rows_that_repeat_by_chance_form_no_group(rows):
    rng = np.random.default_rng(0)
    age, arm = rng.integers(20, 90, rows), rng.integers(2, size=rows)
    for outcome in (rng.random(rows) < 0.02, rng.normal(size=rows).round(1), np.sqrt(age + arm / 2)):
        frame = pd.DataFrame({"age": age, "arm": arm, "outcome": outcome * 1.0})
        assert read(frame, state="age", z=(), w=()).group is None


@pytest.mark.parametrize("role", [{"minimize": True}, {"good": 1}, {"reward": "days"}, {"weight": "days"}])
def test_like_ignores_no_role(role):
    data = read(FRAME)
    with pytest.raises(ValueError, match="contradicts like"):
        ce.Dataset.from_table(FRAME, like=data.schema, **role)
    assert read(FRAME, like=data.schema, maximize=True) == data


def test_tables_join_whichever_category_is_commonest():
    wards = ["a"] * 150 + ["b", "c"] * 25 + ["c"] * 120 + ["b"] * 60 + ["a"] * 20
    frame = FRAME.assign(ward=wards, site=wards)
    roles = {"state": ["age", "ward", "days"], "z": ["score", "site"]}
    both = ce.Dataset.concatenate([read(frame[:200], **roles), read(frame[200:], **roles)])
    whole = ce.Dataset.from_table(frame, like=both.schema)
    assert all(np.array_equal(getattr(both, name), getattr(whole, name)) for name in ("observation", "z", "o0"))


def test_a_policy_is_not_called_a_dataset(tmp_path):
    agents.FollowRecommendation().fit(read(FRAME)).save(path := str(tmp_path / "rule.policy"))
    with pytest.raises(ValueError, match="holds a policy"):
        read_dataset(path, {"action": "arm"})
