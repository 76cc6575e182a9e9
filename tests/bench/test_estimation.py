import itertools
import json
from dataclasses import replace
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from bench_records import run_of

import agents
import confounded_envs as ce
from agents.bench.config import expand, load_config
from agents.bench.estimation import job, ladder, problems
from agents.bench.estimation.answers import Answer, ask_estimator, read_answer, score
from agents.bench.estimation.entrants import EstimateValue, FittedQEvaluation, WeightedImportanceSampling
from agents.bench.estimation.policies import KINDS, FrozenPolicy
from agents.bench.records import Record
from agents.bench.report import page_of, table_of

STANDARD = [FittedQEvaluation, WeightedImportanceSampling]
REFUSED = Answer(refusal="no")
TRUTH = [0.0, 1.0, 2.0, 4.0]
WORST_FIGURES = {
    "abs_error": 1.0,
    "rank_correlation": -1.0,
    "regret": 1.0,
    "answered": 0.0,
    "answered_error": 0.0,
    "intervals": 0.0,
    "covered": 0.0,
    "trusted": 0.0,
    "trusted_covered": 0.0,
    "width": np.inf,
}


def suite_runs(**choices):
    return expand(load_config("estimators"), {}, False, None, ["estimate_value"], **choices)


def test_a_policy_reads_a_fading_memory():
    # The inputs: 1, two states, Z, two advices, faded Z, two faded advices. The last step is the current one.
    history = ce.History(
        observations=np.array([[[0.0], [0.0], [1.0]]]),
        zs=np.array([[[5.0], [10.0], [3.0]]]),
        recommendations=np.array([[0, 1, 1]]),
        actions=np.array([[1, 1]]),
    )
    weights = np.zeros((9, 2))
    weights[6, 1] = np.log(3) / 2.8
    policy = FrozenPolicy("with memory", weights, states=2)
    assert policy.inputs(history)[0] == pytest.approx([1, 0, 1, 3, 0, 1, 0.16 * 5 + 0.2 * 10, 0.16, 0.2])
    assert policy.act(history)[0] == pytest.approx([0.25, 0.75])


def test_the_figures_of_a_run():
    answers = [Answer(1, -1, 3, True), Answer(0, -0.5, 0.5, True), Answer(12, 1, 13, False), Answer(4)]
    assert score(answers, TRUTH) == pytest.approx(
        {
            "abs_error": (1 / 4 + 1 / 4 + 1 + 0) / 4,  # The third is 10 / 4, which counts as 1.
            "rank_correlation": (4 - 2) / 6,
            "regret": (4 - 2) / 4,
            "answered": 1,
            "answered_error": 1.5 / 4,
            "intervals": 3 / 4,
            "covered": 2 / 4,
            "trusted": 2 / 4,
            "trusted_covered": 1 / 4,
            "width": (1 + 3) / 2,  # The median of 1 / 4, 1, 3 and no width.
        }
    )


def test_one_answer_for_every_policy_ranks_nothing_and_chooses_at_random():
    figures = score([Answer(1.0)] * 4, TRUTH)
    assert (figures["rank_correlation"], figures["regret"]) == (0, (4 - 7 / 4) / 4)


def test_a_refusal_never_improves_a_figure():
    signs = {"abs_error": -1, "regret": -1, "width": -1, "rank_correlation": 1, "covered": 1, "trusted": 1}
    for values in np.random.default_rng(0).integers(-8, 8, (30, 4)):
        answers = [Answer(value, value - 3, value + 3, True) for value in values]
        whole = score(answers, TRUTH)
        for refuses in itertools.product([False, True], repeat=4):
            part = score([REFUSED if no else answer for no, answer in zip(refuses, answers, strict=True)], TRUTH)
            assert [name for name, sign in signs.items() if sign * part[name] > sign * whole[name]] == []
    assert score([REFUSED] * 4, TRUTH) == WORST_FIGURES


@pytest.mark.parametrize(
    ("given", "read"),
    [
        (2, Answer(2.0)),
        (np.float32(0.5), Answer(0.5)),
        (np.array(0.5), Answer(0.5)),
        ((1, 0, 2), Answer(1, 0, 2, True)),
        (SimpleNamespace(value=1, low=0, high=2), Answer(1, 0, 2, True)),
        (SimpleNamespace(value=1, low=0, high=2, trusted=np.False_), Answer(1, 0, 2, False)),
        (Answer(1.0), Answer(1.0)),
        ((0, -np.inf, np.inf), Answer(0.0, -np.inf, np.inf, True)),
    ],
)
def test_the_forms_of_an_answer(given, read):
    assert read_answer(given) == read
    json.dumps(vars(read_answer(given)))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (np.nan, "gave nan as its value"),
        ((0, np.nan, 1), "gave nan as its low"),
        (np.inf, "gave inf as its value"),
        ((0, 1, 2), "low <= value <= high"),
        (np.zeros(3), r"an array of shape \(3,\)"),
        ((np.zeros(2), 0, 1), r"its value is an array of shape \(2,\)"),
        ((0, 1), r"its value is \(0, 1\)"),
        (None, "its value is None"),
        ("1", "its value is '1'"),
        (True, "its value is True"),
        (SimpleNamespace(value=1, low=0, high=2, trusted="no"), "True or False"),
    ],
)
def test_a_malformed_answer_fails_the_run_and_is_no_refusal(given, message):
    estimator = SimpleNamespace(fit=lambda data: None, estimate=lambda policy: given)
    with pytest.raises((TypeError, ValueError), match=message):
        ask_estimator(estimator, None, [None])


def test_only_a_value_error_is_a_refusal():
    estimator = SimpleNamespace(fit=lambda data: None, estimate=float)
    first, second = ask_estimator(estimator, None, ["1", "one"])
    assert first == Answer(1.0)
    assert second.value is None and "could not convert" in second.refusal
    with pytest.raises(TypeError):
        ask_estimator(estimator, None, [None])
    with pytest.raises(TypeError, match=r"fit\(data\) and estimate\(policy\)"):
        ask_estimator(agents.SuperAgent(), None, [])


@pytest.fixture(scope="module")
def coins():
    """Two steps, with nothing hidden. The advice is 1 four times in five, and the reward is the action."""
    action = np.repeat([[1, 1], [1, 0], [0, 1], [0, 0]], [3200, 800, 800, 200], axis=0).ravel()
    return ce.Dataset(np.zeros(len(action)), action, action, lengths=np.full(5000, 2))


def contrary(history):
    return 1 - history.recommendation


def contrary_and_then_late(history):
    return history.recommendations[:, 0] if history.t else contrary(history)


@pytest.mark.parametrize("estimator", STANDARD)
def test_policies_that_read_the_advice(estimator, coins):
    # An estimator that remembered the logged advice would give the last 0.2 + 0.2.
    worth = {(lambda history: 1): 2, contrary: 0.2 + 0.2, contrary_and_then_late: 0.2 + 0.8}
    answers = ask_estimator(estimator(), coins, list(worth))
    assert [answer.value for answer in answers] == pytest.approx(list(worth.values()), abs=0.02)


@pytest.mark.parametrize("estimator", STANDARD)
def test_following_the_advice_has_the_logs_mean_and_its_interval(estimator, coins):
    (answer,) = ask_estimator(estimator(), coins, [lambda history: history.recommendation])
    assert answer.value == pytest.approx(1.6, abs=0.002)
    assert answer.high - answer.low == pytest.approx(2 * 1.96 * np.sqrt(2 * 0.8 * 0.2 / 5000), rel=0.15)
    assert answer.trusted


@pytest.mark.parametrize("estimator", STANDARD)
def test_an_action_that_ends_the_episode(estimator):
    # Action 0 stops with 1. Action 1 earns nothing, and leads to a step that pays 3 or 5. The expert is uniform.
    episodes = [([0], [1]), ([1, 0], [0, 3]), ([0], [1]), ([1, 1], [0, 5])] * 500
    action, reward = (np.concatenate(column) for column in zip(*episodes, strict=True))
    data = ce.Dataset(np.zeros(len(action)), action, reward, lengths=[len(each) for each, _ in episodes])
    (answer,) = ask_estimator(estimator(), data, [lambda history: np.tile([0.25, 0.75], (len(history), 1))])
    assert answer.value == pytest.approx(0.25 * 1 + 0.75 * (0.25 * 3 + 0.75 * 5), abs=0.02)


def test_the_interval_of_fitted_q_evaluation_counts_the_noise_of_later_steps():
    # Action 1 twice. Only the last step pays, a noise of 1 or -1, which the 1,000 rows with action 1 there average.
    action = np.tile([[0, 0], [0, 1], [1, 0], [1, 1]], (500, 1))
    reward = np.column_stack([np.zeros(2000), np.repeat([1, -1], 1000)])
    data = ce.Dataset(np.zeros(4000), action.ravel(), reward.ravel(), lengths=np.full(2000, 2))
    (answer,) = ask_estimator(FittedQEvaluation(), data, [lambda history: 1])
    # Its state remembers the first action, so only the 500 episodes with both count.
    assert (answer.value, answer.high) == pytest.approx((0, 1.96 / np.sqrt(500)), abs=0.003)


def test_importance_sampling_distrusts_few_episodes_and_refuses_none(coins):
    estimator = WeightedImportanceSampling()
    assert not ask_estimator(estimator, coins[::10], [lambda history: 0])[0].trusted  # 20 episodes took 0 twice.
    assert "none of the logged episodes" in ask_estimator(estimator, coins[:4800], [lambda history: 0])[0].refusal


def test_the_toolkits_estimator_corrects_for_confounding():
    data = ce.collect(gym.make("ConfoundedContinuousBandit-v0"), 1000, seed=0)
    (answer,) = ask_estimator(EstimateValue(), data, [lambda history: 1])
    assert answer.low < 0 < answer.high < data.reward[data.action == 1].mean()  # Action 1 earns U, whose mean is 0.


@pytest.mark.slow
def test_the_suites_problems_are_frozen_and_still_true():
    runs = suite_runs()
    assert {path.name for path in problems.FROZEN.iterdir()} == {
        problems.file_name(run.env, run.parameters) for run in runs
    }
    for run in runs:
        env = gym.make(run.env, **run.parameters)
        problem = job.problem_for(run)
        persists = not ce.assumptions(env)["memoryless"]
        assert run.parameters["problem"] >= 1000
        assert persists == (run.family == "U persists")
        assert {policy.kind for policy in problem.policies} == set(KINDS if persists else KINDS[:2])

        log_error = problem.return_spread / np.sqrt(run.size)
        assert min(problem.values) + 3 * log_error < problem.expert_value < max(problem.values) - 3 * log_error
        assert max(problem.stderrs) < 0.02 * np.ptp(problem.values)
        for place in (np.argmin(problem.values), np.argmax(problem.values)):
            returns = ladder.rollout_returns(problem.policies[place], env, 2000, 0)
            assert returns.mean() == pytest.approx(problem.values[place], abs=4 * returns.std() / np.sqrt(2000))


class Spy:
    seen = []

    def fit(self, data):
        self.seen.append(data)

    def estimate(self, policy):
        self.seen.append(policy)
        return 0.0


@pytest.mark.slow
def test_a_problem_for_development_is_built_and_hidden_from_the_estimator(monkeypatch):
    monkeypatch.setattr(ladder, "STEPS_PER_VALUE", 6000)
    monkeypatch.setattr(problems, "TRUE_EPISODES", 2000)
    run = next(run for run in suite_runs(problems="0:0") if "Process" in run.env)
    record = job.estimate(replace(run, spec={"class": f"{__name__}:Spy"}))()
    data, *policies = Spy.seen
    values = record.true_values
    assert data.u is None
    assert [set(vars(policy)) for policy in policies] == [{"kind", "weights", "states"}] * 10
    assert values not in (sorted(values), sorted(values, reverse=True))
    best = ce.optimal_value(gym.make(run.env, **run.parameters))
    assert min(values) < record.behavior_value < max(values) < best + 3 * max(record.true_stderrs)


def record_of(agent, problem, family, answers=None, status="ok"):
    run = run_of(agent, problem, task="estimation", family=family)
    if answers is None:
        return Record(run=run, status=status, error="why")
    return Record(run=run, status=status, result={"answers": list(map(vars, answers)), "true_values": TRUTH})


def test_the_report_counts_failures_and_pools_trusted_intervals():
    right = [Answer(value, value - 1, value + 1, True) for value in TRUTH]
    one_wrong = [Answer(4, 3, 5, True), *(Answer(value, value - 1, value + 1, False) for value in TRUTH[1:])]
    records = [
        record_of("a", 0, "lasting", right),
        record_of("a", 1, "lasting", one_wrong),
        record_of("a", 2, "fresh", status="timeout"),
        record_of("a", 3, "fresh", status="missing"),
        record_of("plain", 0, "lasting", [Answer(value) for value in TRUTH]),
    ]
    leaderboard, failures, *_ = page_of(table_of(records), full=True).sections
    estimates, intervals = (
        {tuple(row[:2]): [cell.split()[0] for cell in row[2:]] for row in table.rows} for table in leaderboard.tables
    )
    assert estimates["all", "a"][:2] == ["3", "0.42"]  # (0 + 1 / 4 + 1) / 3.
    assert estimates["fresh", "a"] == ["1", "1.00", "-1.00", "1.00", "0%", "-"]
    assert intervals["lasting", "a"] == ["88%", "0.50", "62%", "80%"]  # 7 of 8 cover, 5 are trusted, and 4 of those do.
    assert intervals["lasting", "plain"] == ["-"] * 4
    assert failures.tables[0].rows == [["a", "timeout", "why", "1"]]
    assert "1 of 5 runs have not finished" in leaderboard.alerts[0]
    assert "have not finished" in page_of(table_of(records[3:4]), full=True).sections[0].alerts[0]


@pytest.mark.slow
def test_a_users_estimator_beside_the_stored_ones(tmp_path, monkeypatch):
    (tmp_path / "my_estimator.py").write_text(
        "class Zero:\n    def fit(self, data): pass\n    def estimate(self, policy): return 0\n"
    )
    monkeypatch.chdir(tmp_path)
    frame = agents.run_benchmark("estimators", "out", agents={"zero": "my_estimator:Zero"}, quick=True, workers=1)
    own = frame[frame["agent"] == "zero"]
    assert (own["rank_correlation"] == 0).all() and own["same_log"].all()
    assert frame["stored"].sum() == 3 * len(own) == 12
    assert "coverage if trusted" in agents.write_report("out")[1].read_text()
