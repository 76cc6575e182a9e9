"""One log gives one policy, however it is written down."""

import numpy as np
import pytest
from disguises import DISGUISES, Disguise
from helpers import gain_share, make

import agents
import confounded_envs as ce
from agents.encoding.encoding import Encoding
from agents.encoding.variables import Category, Number, find_variables
from agents.models.evidence import Evidence
from agents.models.fitted_q.recall import Recall

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
#: The environment's name and arguments, and the episodes that are logged and rolled out.
PROBLEMS = {
    "maze": ("Maze", {"problem": 2}, 200, 1000),
    "one step of a maze": ("Maze", {"problem": 2, "horizon": 1, "goal": False}, 3000, 10_000),
    "clinic": ("Clinic", {"problem": 1, "columns": 4}, 1500, 10_000),
}
SHARES = {}


def share_under(problem, name):
    if (problem, name) not in SHARES:
        env_name, arguments, episodes, rollouts = PROBLEMS[problem]
        env = make(env_name, **arguments)
        data = ce.collect(env, episodes, seed=0)
        disguise = DISGUISES[name](data) if name else Disguise()
        policy = disguise and disguise.policy(agents.SuperAgent().fit(disguise.log(data)))
        SHARES[problem, name] = policy and gain_share(policy, env, rollouts)
    return SHARES[problem, name]


CASES = [("maze", name) for name in DISGUISES if name not in ("mixed columns", "skewed columns", "gaps")]
CASES += [("clinic", name) for name in DISGUISES if name not in ("indicators", "many idle columns")]
CASES += [("one step of a maze", name) for name in ("indicators", "renumbered")]


@pytest.mark.parametrize(("problem", "name"), CASES)
def test_a_disguise_costs_little(problem, name):
    assert share_under(problem, name) > share_under(problem, None) - 0.15 > 0.2


def test_indicators_are_found_to_be_one_category():
    level = np.array([0, 1, 2, 2, 1, 2])
    X = np.column_stack([level == 1, np.arange(6), level == 2, np.ones(6)]) * 1.0
    category, number = find_variables(X)
    assert isinstance(category, Category) and category.columns.tolist() == [0, 2]
    assert category.read(X).tolist() == [2, 1, 0, 0, 1, 0]  # The commonest comes first.
    assert isinstance(number, Number) and number.column == 1
    assert category.read(np.array([[1.0, 0, 1, 1]])).tolist() == [-1]


def test_a_skewed_column_is_read_as_its_normal_score():
    normal = np.random.default_rng(0).normal(size=(20_000, 1))
    number = Number.fit(np.exp(normal), 0)
    assert number.read(np.exp([[-1.0], [0], [1.5]])) == pytest.approx([-1, 0, 1.5], abs=0.04)


def test_a_column_is_kept_if_it_bears_on_the_reward_or_the_action_moves_it():
    rng = np.random.default_rng(0)
    action, X = rng.integers(2, size=4000), rng.normal(size=(4000, 4))
    X[:, 2] += np.roll(action, 1)
    data = ce.Dataset(X, action, X[:, 0] * (2 * action - 1) + rng.normal(size=4000), lengths=[8] * 500)
    assert Encoding.fit(data).idle == [1, 3]


def test_recall_is_the_same_in_a_log_and_after_a_history():
    data = ce.Dataset([1.0, 5, 3, 3, 7, 1], [0, 1, 0, 0, 1, 1], np.zeros(6), lengths=[3, 3])
    recall = Recall(np.array([[6.0], [2], [2]]))
    expected = np.array([[-1 / 3, -2 / 4, -1 / 5], [1 / 3, 2 / 4, 1 / 5]])
    assert recall.logged(data).reshape(2, 3) == pytest.approx(expected)
    assert recall.after(data.history(2))[:, 0] == pytest.approx(expected[:, 2])


def drifting(decimals):
    rng = np.random.default_rng(0)
    u, w, z, state = rng.standard_normal((4, 400, 8))
    action = (u + rng.standard_normal(u.shape) > 0) * 1
    for t in range(1, 8):
        state[:, t] = 0.3 * state[:, t] + 0.5 * state[:, t - 1] + action[:, t - 1]
    state, reward, z, w = (each.ravel().round(decimals) for each in (state, u - state**2, u + z, u + w))
    return ce.Dataset(state, action.ravel(), reward, z=z, w=w, lengths=np.full(400, 8))


def test_a_measurement_is_not_counted_for_being_rounded():
    assert Evidence(drifting(0), None, 0).is_finite
    assert Evidence(drifting(2), None, 0).finite_encoding is None


def test_many_rows_lie_where_a_state_beyond_a_skewed_log_is_read():
    state = np.random.default_rng(0).lognormal(sigma=2, size=10_000)
    data = ce.Dataset(state, np.arange(10_000) % 2, np.log(state), lengths=np.full(1000, 10))
    seen = Evidence(data, None, 0).numeric
    at_end = seen.data.observation == seen.seen_through(np.array([[1e12]]))
    assert 50 <= at_end.sum() <= 100
