"""Recurrent cloning, CQL and IQL, on logs whose answers can be worked out by hand."""

import sys

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit

import confounded_envs as ce
from agents.bench import rivals
from agents.bench.specs import build
from confounded_envs.rollouts.policy import action_probabilities

torch = pytest.importorskip("torch")

NAMES = ["RecurrentCloning", "CQL", "IQL"]
SMALL = {"width": 8, "updates": 100, "batch_size": 512, "learning_rate": 0.03, "prior": 0}
START, FORK = 7, 3


@pytest.fixture(autouse=True)
def one_thread():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


def fit(name, data, **settings):
    return getattr(rivals, name)(**SMALL | settings).fit(data)


def choice(agent, observations, advice, actions=None, allowed=None):
    """The action at the end of one history. By default the earlier advice was followed."""
    history = ce.History(
        observations=np.array(observations, dtype=float).reshape(1, -1, 1),
        zs=np.empty((1, len(advice), 0)),
        recommendations=np.array([advice]),
        actions=np.array([advice[:-1] if actions is None else actions], dtype=int),
        allowed=None if allowed is None else np.array([allowed]),
    )
    return action_probabilities(agent, history, agent.encoding.n_actions).argmax()


def first_margin(agent, data):
    """By how much action 1 outscores action 0 at the log's first step."""
    with torch.no_grad():
        scores = agent.scores(agent.network(agent.encoding.of_log(data)[None, :1]))[0, 0]
    return float(scores[1] - scores[0])


def bandit(**more):
    """Action 1 is taken one time in five. It earns 1 where action 0 earns 0, so the rewards' deviation is 0.4."""
    action = np.array([0, 0, 0, 0, 1])
    return ce.Dataset(np.zeros(5), action, action, **more)


def fork(**more):
    """Stop for 0.3, or go on to a choice between -1 and 1. The optimum is 1, and going on earned the log 0."""
    return ce.Dataset(
        observation=[START, START, START, FORK, START, FORK],
        action=[0, 0, 1, 0, 1, 1],
        reward=[0.3, 0.3, 0, -1, 0, 1],
        lengths=[1, 1, 2, 2],
        categorical=[True],
        **more,
    )


@pytest.mark.parametrize("name", ["CQL", "IQL"])
def test_the_defaults_reach_the_optimum_against_poor_advice(name):
    """Only action 1 leads on, and only action 1 is then paid. A uniform logger earns 0.25, and the optimum is 1."""
    agent = fit(name, fork().replace(reward=[0, 0, 0, 0, 0, 1]))
    assert choice(agent, [START], [0]) == 1
    assert choice(agent, [START, FORK], [0, 0], actions=[1]) == 1


def test_cql_settles_where_its_gradient_vanishes():
    """For each action, mu (Q - r) + alpha (softmax(Q / T) - mu) = 0. The rewards differ by 2.5 deviations."""
    alpha, temperature = 2.0, 0.5

    def gradient(margin):
        return temperature * margin - 2.5 + alpha * (expit(margin) - 0.2) * (1 / 0.2 + 1 / 0.8)

    agent = fit("CQL", bandit(), alpha=alpha, temperature=temperature)
    assert first_margin(agent, bandit()) == pytest.approx(brentq(gradient, -10, 10), abs=0.08)


@pytest.mark.parametrize("expectile", [0.5, 0.9])
def test_iql_backs_up_the_expectile(expectile):
    """That of an even choice between -1 and 1 is 2 * expectile - 1. Both first actions are logged equally often."""
    deviation = np.std([0.15, 0.15, -1.15, 0.85, -1, 1])  # The returns, less their step's mean.
    agent = fit("IQL", fork(), expectile=expectile, beta=1, discount=1, updates=600, target_rate=0.3)
    assert first_margin(agent, fork()) == pytest.approx((2 * expectile - 1 - 0.3) / deviation, abs=0.05)


def test_q_learning_backs_up_the_best_action_that_is_allowed():
    assert choice(fit("CQL", fork(), alpha=0, discount=1), [START], [0]) == 1
    allowed = np.ones((6, 2), dtype=bool)
    allowed[[3, 5], 1] = False  # The log took it once all the same, so its value is known.
    assert choice(fit("CQL", fork(allowed=allowed), alpha=0, discount=1), [START], [1]) == 0


@pytest.mark.parametrize(("name", "settings"), [("CQL", {"alpha": 0}), ("IQL", {"beta": 20})])
def test_a_cut_is_not_an_ending(name, settings):
    """Going on earns 1, but three such episodes in four are cut first. As endings they would make that 0.25."""
    data = ce.Dataset(
        observation=[START, START, FORK, START, START, START],
        action=[0, 1, 0, 1, 1, 1],
        reward=[0.6, 0, 1, 0, 0, 0],
        lengths=[1, 2, 1, 1, 1],
        truncated=[0, 0, 1, 1, 1],
    )
    settings = settings | {"trust": 0, "discount": 1}
    assert choice(fit(name, data, **settings), [START], [0]) == 1
    assert choice(fit(name, data.replace(truncated=None), **settings), [START], [1]) == 0


@pytest.mark.parametrize("name", NAMES)
def test_memory_holds_early_advice_even_if_it_was_overridden(name):
    """Only the first advice shows which action the last step pays. A policy without memory is right half the time."""
    action = [0, 0, 0, 1, 0, 1]
    agent = fit(name, ce.Dataset(np.zeros(6), action, [0, 0, 1, 0, 0, 1], lengths=[3, 3]))
    for hint in (0, 1):
        assert choice(agent, [0, 0, 0], [hint, 0, 1 - hint]) == hint
        assert choice(agent, [0, 0, 0], [hint, 0, 1 - hint], actions=[1 - hint, 0]) == hint


def test_memory_holds_the_action_if_the_log_has_overrides():
    """The second advice repeats the first action, whatever the first advice was."""
    advice = [0, 0, 0, 1, 1, 0, 1, 1]
    action = [0, 0, 1, 1, 0, 0, 1, 1]
    agent = fit(
        "RecurrentCloning", ce.Dataset(np.zeros(8), action, np.zeros(8), recommendation=advice, lengths=[2] * 4)
    )
    assert [choice(agent, [0, 0], [0, 0], actions=[taken]) for taken in (0, 1)] == [0, 1]


def test_the_advice_is_weighed_and_not_copied():
    """A network that read it would always follow. Here the odds against it are 4, so it stands if trust > log 4."""
    agent = fit("RecurrentCloning", bandit())
    assert first_margin(agent, bandit()) == pytest.approx(-np.log(4), abs=0.08)
    for trust, action in [(1.2, 0), (1.6, 1), (np.inf, 1)]:
        agent.trust = trust
        assert choice(agent, [0], [1]) == action
    assert choice(agent, [0], [1], allowed=[True, False]) == 0


def test_weights_count_and_rows_without_a_choice_do_not():
    """The first row had no choice. The next three weigh 3 in all, against the last row's 6."""
    data = bandit(weight=[1, 1, 1, 1, 6], allowed=[[True, False]] + 4 * [[True, True]])
    assert first_margin(fit("RecurrentCloning", data), data) == pytest.approx(np.log(2), abs=0.08)


def test_the_numbers_of_categories_mean_nothing():
    data = fork()
    renamed = data.replace(observation=1000 * data.observation**2)
    agent = fit("IQL", data, updates=5)
    assert first_margin(agent, data) == first_margin(fit("IQL", renamed, updates=5), renamed)
    agent.trust = np.inf
    assert choice(agent, [99], [1]) == 1  # One that was never seen.


@pytest.mark.parametrize("name", NAMES)
def test_a_rollout_reads_what_training_read_while_episodes_drop_out(name):
    data = ce.collect(gym.make("ConfoundedMaze-v0", problem=1, goal=True, horizon=8), 30, seed=0)
    assert len(set(data.lengths)) > 1
    agent = fit(name, data, updates=5, trust=0)
    with torch.no_grad():
        episodes = agent.encoding.of_log(data).split(data.lengths.tolist())
        expected = torch.cat([agent.scores(agent.network(each[None]))[0] for each in episodes]).argmax(dim=1).numpy()
    agent.reset(len(data))
    for t in range(data.lengths.max()):
        history = ce.History(**vars(data.history(t)) | {"episodes": np.flatnonzero(data.lengths > t)})
        assert (agent.act(history) == expected[data.rows_at(t)]).all()


@pytest.mark.parametrize("name", NAMES)
def test_only_the_seed_decides_the_fit(name):
    data = ce.collect(gym.make("ConfoundedClinic-v0", columns=4), 50, seed=0)
    hidden = data.replace(u=np.ones((50, 1)))
    spec = {"class": f"agents.bench.rivals:{name}", "updates": 3, "batch_size": 16}
    generator = torch.get_rng_state()
    first, again, other = (
        first_margin(build(spec, seed).fit(log), data) for seed, log in [(1, data), (1, hidden), (2, data)]
    )
    assert first == again != other
    assert torch.equal(generator, torch.get_rng_state())


@pytest.mark.parametrize(
    ("name", "setting"), [("RecurrentCloning", "trust"), ("CQL", "temperature"), ("IQL", "expectile")]
)
def test_mistakes_are_named(name, setting, monkeypatch):
    agent = getattr(rivals, name)
    with pytest.raises(ValueError, match=setting):
        agent(**{setting: -1})
    with pytest.raises(ValueError, match="not fitted"):
        agent().act(bandit().history(0))
    with pytest.raises(ValueError, match="reset"):
        fit(name, bandit(), updates=1).act(bandit().history(0))
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(ImportError, match=r'pip install ".\[torch\]"'):
        getattr(rivals, name)
