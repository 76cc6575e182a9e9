"""The referee's rules and the methods' scores, against values derived by hand."""

import numpy as np
import pytest
from helpers import make, no_warnings

import agents
import confounded_envs as ce
from agents.default.referee import Entry, _best, _inflation, _judges_are_blind
from agents.evaluation.estimators import METHODS
from agents.evaluation.intervals import Draws
from agents.models.evidence import Evidence
from agents.models.proposal import Candidate, Weighed
from confounded_envs.support import one_hot

EPISODES = 101
#: With a mean of 0, and a standard error of 1.
NOISE = np.append(np.tile([1, -1], EPISODES // 2), 0) * np.sqrt(EPISODES)


def evidence_of(data):
    return Evidence(data, agents.SuperAgent()._request(data), 0)


def log(steps):
    """Its rewards are -50 and 50 by turns."""
    rows = np.arange(EPISODES * steps)
    return ce.Dataset(rows, rows % 2, 100 * (rows % 2) - 50, z=rows, w=rows, lengths=[steps] * EPISODES)


def winner(steps, *entrants, blind=False):
    """Each entrant is its gain, its standard error and the lead that it needs. Their errors are one and the same."""
    data = log(steps)
    candidates = [Candidate(str(place), None, lead) for place, (_, _, lead) in enumerate(entrants)]
    entries = {str(k): Entry(str(k), (gain + error * NOISE)[None]) for k, (gain, error, _) in enumerate(entrants)}
    found = _best(candidates, entries, evidence_of(data), Draws.of(data, 0.95), blind)
    return found and int(found.name)


@pytest.mark.parametrize(
    ("steps", "entrants", "expected"),
    [
        (1, [(-1.9, 1, -2)], 0),  # It stands unless it is shown to lose.
        (1, [(-2.1, 1, -2)], None),
        (1, [(0.4, 1, 0.5)], None),
        (1, [(0.6, 1, 0.5)], 0),
        (1, [(3, 1, -2), (4.4, 2, 1.5)], 0),  # The lead is 1.4, with an error of 1.
        (1, [(3, 1, -2), (4.6, 2, 1.5)], 1),
        (2, [(3, 1, -2), (4.6, 2, 1.5)], 0),  # Over several steps it must also be surer: -0.4 against 0.5.
        (2, [(3, 1, -2), (5.6, 2, 1.5)], 1),
        (1, [(110, 1, 0.5)], None),  # At most 50.5 can be gained, and twice the excess is taken off.
    ],
)
def test_who_stands(steps, entrants, expected):
    assert winner(steps, *entrants) == expected


def test_judges_who_misfit_let_only_a_safe_candidate_stand():
    draws = Draws.of(log(1), 0.95)
    assert _judges_are_blind([Entry("", (3 + NOISE)[None], 2.1)], draws)
    assert not _judges_are_blind([Entry("", (3 + NOISE)[None], 1.9)], draws)
    assert winner(1, (0, 1, -1), (9, 2, 0.5), blind=True) == 0


def test_what_two_judges_differ_by_counts_as_error():
    gain, error = Entry("", np.array([1 + 3 * NOISE, 9 + 3 * NOISE])).lead(None, Draws.of(log(1), 0.95))
    assert (gain, error) == pytest.approx((5, 5))


@pytest.mark.parametrize(("gap", "expected"), [(1, 1), (2, 2), (9, 2.5)])
def test_halves_that_differ_beyond_their_errors_inflate_them(gap, expected):
    ones = np.ones((5, 2))
    assert _inflation([Weighed(0 * ones, ones, ones), Weighed(gap * ones, ones, ones)]) == pytest.approx(expected)


class Always:
    def __init__(self, action):
        self.action = action

    def fit(self, data):
        return self

    def act(self, history):
        return np.full(len(history), self.action)

    def chances(self, cases):
        return one_hot(np.full(len(cases.rows), self.action), 2)


def coin_log(steps, episodes=3000):
    """U is a fair coin at each step, and adds 2. The advice, Z and W each match it 85% of the time. Action 1 adds 1.

    It is advised half of the time, so taking it always gains a half at each step. The log would suggest 1.2.
    """
    rng = np.random.default_rng(0)
    state, u = rng.integers(2, size=(2, episodes * steps))
    advice, z, w = np.where(rng.random((3, len(u))) < 0.85, u, 1 - u)
    reward = advice + 2 * u + 0.5 * state + 0.3 * rng.normal(size=len(u))
    return ce.Dataset(state, advice, reward, z=z, w=w, lengths=[steps] * episodes)


def normal_log(steps, episodes=3000):
    """The same with a normal U, and normal noise in the advice, Z and W. The log would suggest 1.06."""
    u, state, advice, z, w, noise = np.random.default_rng(0).normal(size=(6, episodes * steps))
    advice = (u + advice > 0) * 1
    reward = advice + u + 0.5 * state + 0.3 * noise
    return ce.Dataset(state, advice, reward, z=u + 0.5 * z, w=u + 0.5 * w, lengths=[steps] * episodes)


@pytest.mark.parametrize(
    ("name", "make_log", "steps"),
    [
        ("one step", coin_log, 1),
        ("latent", coin_log, 3),
        ("operators", coin_log, 3),
        ("doubly_robust", normal_log, 3),
        ("afterstates", normal_log, 3),
        ("plug_in", normal_log, 3),
    ],
)
def test_each_method_scores_a_known_gain(name, make_log, steps):
    halves = evidence_of(make_log(steps)).halves
    method = next(each for each in METHODS if each.name == name)
    assert method.obstacle(halves.first) is None
    gains = method.judge(halves.first, halves.second)(Always(1)).gains
    assert gains.mean() == pytest.approx(steps / 2, rel=0.15)


class Broken(Always):
    def fit(self, data):
        raise KeyError("lost")


class Parity(Always):
    def act(self, history):
        return (np.sin(40 * history.observation[:, 0]) > 0) * 1


def test_a_users_agent_wins_where_it_knows_better(tmp_path):
    """No model here can find so quick a wave in the effect."""
    rng = np.random.default_rng(0)
    state, action = rng.normal(size=1500), rng.integers(2, size=1500)
    reward = action * np.sign(np.sin(40 * state)) + 0.3 * rng.normal(size=1500)
    data = ce.Dataset(state, action, reward, recommendation=rng.integers(2, size=1500), randomized=True, propensity=0.5)
    with no_warnings():
        agent = agents.SuperAgent(candidates=[Always(0), Parity(0)]).fit(data)
    assert agent.explain()["winner"] == "your Parity" and agent.predicted_gain_ == pytest.approx(0.5, abs=0.1)
    with pytest.raises(ValueError, match="holds no code"):
        agent.save(tmp_path / "policy")


def test_a_users_agent_that_fails_is_warned_of_and_the_policy_still_saves(tmp_path):
    data = ce.collect(make("ContinuousBandit"), 400, seed=0)
    with pytest.warns(ce.DataWarning, match="your Broken was left out.*KeyError"):
        agent = agents.SuperAgent(candidates=[Broken(0), agents.NaiveFQI()]).fit(data)
    assert "your NaiveFQI" in agent.explain()["estimated_gains"]
    agent.save(tmp_path / "policy")
    assert np.array_equal(agents.load(tmp_path / "policy").predict(data), agent.predict(data))
