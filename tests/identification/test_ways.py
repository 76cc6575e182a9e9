"""Identification without proxies."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import WSC_STATE, gain_share, make, real_data, true_gain
from scipy import optimize

import agents
import confounded_envs as ce
from agents.identification.instrument.way import InstrumentScrutiny

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")


def trial(episodes=8000, recorded=True, known=True, share=0.25, **arguments):
    """A log with random overrides, and nothing else that identifies."""
    data = ce.collect(make("Mediator", **arguments), episodes, 0, randomize=share)
    changes = {"mediator": None, "schema": None, "propensity": data.propensity if known else None}
    if not recorded:
        changes |= {"advised": ~data.randomized, "recommendation": data.action}
    return data.replace(**changes)


CASES = {
    "recorded": ("randomised rows", make("Mediator"), trial),
    "estimated chances": (
        "randomised rows",
        make("Mediator", actions=3),
        lambda: trial(12_000, known=False, actions=3),
    ),
    "separate": ("randomised rows", make("Mediator"), lambda: trial(recorded=False, known=False)),
    "instrument": ("an instrument", make("Instrument"), lambda: ce.collect(make("Instrument"), 20_000, 0)),
    "mediator": ("a mediator", make("Mediator", actions=3), lambda: ce.collect(make("Mediator", actions=3), 6000, 0)),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_each_way_learns_values_tests_and_saves(case, tmp_path):
    way, env, collect = CASES[case]
    data = collect()
    agent = agents.SuperAgent().fit(data)
    assert agent.explain()["way"] == way
    assert gain_share(agent, env) > 0.9 > 0.8 > gain_share(ce.optimal_policy(env, use_recommendation=False), env)

    estimate = agents.estimate_value(ce.optimal_policy(env), data, folds=2)
    assert abs(estimate.value - ce.optimal_value(env)) < 3.5 * estimate.stderr < 0.25
    assert abs(estimate.behavior.value - ce.behavior_value(env)) < 3.5 * estimate.behavior.stderr
    assert true_gain(agents.SuperAgent(confidence=0.8).fit(data), env) >= 0

    agent.save(tmp_path / "policy")
    data.save(tmp_path / "data")
    assert ce.Dataset.load(tmp_path / "data") == data
    inputs = data.to_frame()[["state_0", "state_1", "state_2", "recommendation"]].dropna()[:200]
    assert np.array_equal(agents.load(tmp_path / "policy").predict(inputs), agent.predict(data)[inputs.index])


def test_known_chances_correct_a_draw_that_depends_on_something_unrecorded():
    rng = np.random.default_rng(0)
    site = rng.integers(2, size=4000)
    chance = np.where(site, 0.8, 0.2)
    action = rng.random(4000) < chance
    frame = pd.DataFrame(
        {"a": action, "r": 3 * site + action + rng.normal(size=4000), "p": np.where(action, chance, 1 - chance)}
    )
    data = ce.Dataset.from_table(frame, action="a", reward="r", randomized=True, propensity="p")
    estimate = agents.estimate_value(lambda history: 1, data)
    assert abs(estimate.value - 2.5) < 3.5 * estimate.stderr < 0.3


def test_a_trial_alone_with_no_advice_gives_an_ordinary_policy():
    env, data = make("Mediator"), trial(3000, recorded=False, share=1)
    agent = agents.SuperAgent().fit(data)
    assert (
        ce.evaluate(agent, env, 40_000, 0).value
        > ce.evaluate(ce.optimal_policy(env, False), env, 40_000, 0).value - 0.01
    )
    assert len(agent.predict(data.to_frame()[["state_0", "state_1", "state_2"]])) == 3000
    assert "use this policy" in str(agents.diagnose(agent, data))


@pytest.mark.slow
def test_randomised_steps_of_a_sequential_log():
    env = make("Investment", horizon=3)
    data = ce.collect(env, 3000, 0, randomize=0.3).replace(w=None, schema=None)
    agent = agents.SuperAgent().fit(data)
    assert gain_share(agent, env, 10_000) > 0.85
    estimate = agents.estimate_value(ce.optimal_policy(env), data)
    assert (agent.explain()["way"], estimate.method) == ("randomised rows", "randomized")
    assert abs(estimate.value - ce.optimal_value(env)) < 3.5 * estimate.stderr < 0.5


def test_a_weak_instrument_overrides_nothing_and_its_intervals_stay_honest():
    env = make("Instrument", strength=0.02)
    truth = ce.optimal_value(env) - ce.behavior_value(env)
    for seed in range(4):
        data = ce.collect(env, 1500, seed)
        gain = agents.estimate_value(ce.optimal_policy(env), data, folds=2).versus_behavior
        assert gain.low < min(truth, 0) and truth < gain.high
    with pytest.warns(ce.DataWarning, match="weak instrument"):
        assert true_gain(agents.SuperAgent().fit(data), env) == 0


def test_an_instruments_strength_is_its_first_stage_f_where_the_controls_are_nearly_singular():
    frame = pd.read_csv(real_data("icu.csv"))
    roles = {"state": ["age", "male", "sofa_score"], "action": "icu_bed", "reward": "survival"}
    (found,) = InstrumentScrutiny().strengths(ce.Dataset.from_table(frame, instrument="open_bin", **roles)).values()
    controls = np.column_stack([np.ones(len(frame)), frame[roles["state"]]])
    pair = frame[["icu_bed", "open_bin"]].to_numpy()
    explained = np.corrcoef((pair - controls @ np.linalg.lstsq(controls, pair)[0]).T)[0, 1] ** 2
    assert found.f_statistic == pytest.approx(len(frame) * explained / (1 - explained), rel=0.25)


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (lambda: trial(600, recorded=False, actions=3), {}, "record the recommendation on the randomised rows"),
        (lambda: trial(600, share=0), {}, "or give an instrument or a mediator; or bound the confounding"),
        (lambda: trial(600, share=0, actions=3).replace(instrument=np.arange(600), schema=None), {}, "two actions"),
        (lambda: ce.collect(make("Mediator", uptake=1), 600, 0), {}, "values that occur under every action"),
        (lambda: ce.collect(make("POMDP"), 20, 0), {"sensitivity": 2}, "is for one decision"),
        (lambda: trial(600, share=0), {"sensitivity": 0.5}, "sensitivity must be a number from 1"),
        (
            lambda: ce.collect(make("Instrument"), 600, 0, policy=lambda history: history.observation[:, 0] > 0),
            {},
            "always followed",
        ),
    ],
)
def test_what_is_not_identified_is_refused_with_what_would_do(data, settings, message):
    with pytest.raises(ValueError, match=message):
        agents.SuperAgent(**settings).fit(data())


@pytest.mark.parametrize("bound", [1, 1.5, 4])
def test_the_bound_is_the_linear_programs(bound):
    rng = np.random.default_rng(0)
    state, action = rng.integers(3, size=(2, 3000))
    data = ce.Dataset(state, action, rng.poisson(1 + state * action / 2))
    gains = agents.SuperAgent(sensitivity=bound).fit(data).gains(data)
    for row in np.unique(3 * state + action, return_index=True)[1]:
        for other in {0, 1, 2} - {action[row]}:
            values, counts = np.unique(data.reward[(state == state[row]) & (action == other)], return_counts=True)
            limits = np.outer(counts / counts.sum(), [1 / bound, bound])
            worst = optimize.linprog(values, A_eq=[np.ones(len(values))], b_eq=[1], bounds=limits).fun
            following = data.reward[(state == state[row]) & (action == action[row])].mean()
            assert gains.iloc[row, other] == pytest.approx(worst - following)


@pytest.mark.parametrize("binary", [False, True])
def test_the_bounds_hold_from_the_true_confounding_up(binary):
    # U doubles or halves the odds of action 1, so G is 2. Action 1 adds 0.2 where s > 0, and takes 0.2 elsewhere.
    rng = np.random.default_rng(0)
    state, u = rng.normal(size=6000), rng.integers(2, size=6000)
    action = rng.random(6000) < (1 + u) / 3
    mean = 0.25 + 0.5 * u + 0.2 * action * np.sign(state)
    data = ce.Dataset(state, action, rng.random(6000) < mean if binary else mean + rng.normal(size=6000) / 20)
    truth = 0.5  # Of always taking action 1.
    naive, *bounded = (
        agents.estimate_value(lambda history: 1, data, sensitivity=bound, folds=2) for bound in (1, 2, 4)
    )
    assert naive.low > truth
    assert all(each.low < truth < each.high for each in bounded)
    assert bounded[1].bounds[0] < bounded[0].bounds[0] < bounded[0].bounds[1] < bounded[1].bounds[1]
    overridden = [
        (agents.SuperAgent(sensitivity=bound).fit(data).predict(data) != action).mean() for bound in (1, 2, 50)
    ]
    assert overridden[0] > overridden[1] > overridden[2] == 0


def test_the_report_of_a_bound_gives_where_the_verdict_turns(superrl):
    trial(3000, share=0).to_frame().to_csv("log.csv", index=False)
    roles = ["--state", "state_0,state_1,state_2", "--action", "action", "--reward", "reward"]
    result = json.loads(
        superrl("fit", "log.csv", *roles, "--sensitivity", 1.2, "--out", "p", "--report", "r.html", "--json").stdout
    )
    found = result["sensitivity"]
    assert all((point["low"] > 0) == (point["bound"] < found["turns_at"]) for point in found["curve"])
    assert next(iter(found["columns"])) == "state_0"  # The only one that the expert reads.
    assert "factor of 1.2" in result["assumptions"][0]


@pytest.mark.parametrize("leak", [0, 3])
def test_ways_stand_side_by_side_and_a_broken_one_is_caught(leak):
    data = ce.collect(make("ContinuousBandit", epsilon=0.3, recommendation_to_w=leak), 5000, 0, randomize=0.4)
    found = agents.diagnose(agents.SuperAgent().fit(data), data)
    assert (found.way, list(found.other_ways)) == ("randomised rows", ["proxies"])
    assert ("ways disagree" in found.warnings) == bool(leak)
    assert not any("prox" in assumption for assumption in found.assumptions)


@pytest.mark.parametrize(
    ("name", "collect", "roles"),
    [
        ("Instrument", [], ["--instrument", "instrument_0"]),
        ("Mediator", [], ["--mediator", "mediator_0"]),
        ("Mediator", ["--randomize", 0.5], ["--randomized", "randomized", "--recommendation", "recommendation"]),
    ],
)
def test_the_command_line(name, collect, roles, superrl):
    superrl("collect", f"Confounded{name}-v0", "--episodes", 5000, "--out", "log.csv", *collect)
    usual = ["--state", "state_0,state_1", "--action", "action", "--reward", "reward", "--out", "p"]
    assert "Evidence of a gain" in superrl("fit", "log.csv", *usual, *roles).stdout


def test_the_training_study_as_a_trial():
    roles = {"action": "mathGrp", "recommendation": "mathSel", "reward": "mathPost", "randomized": True}
    data = ce.Dataset.from_table(
        real_data("wsc.csv"), state=[*WSC_STATE, "mathLike", "AMAS", "MCS", "mathPre"], **roles
    )
    everyone, nobody = (agents.estimate_value(lambda history, a=a: a, data, folds=3).value for a in (1, 0))
    assert everyone - nobody == pytest.approx(0.76, abs=0.15)
