"""A policy's own log, joining logs, and the reference scores of an export."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import clinic, make, no_warnings, read
from tasks import doors, knows

import confounded_envs as ce


def leaning(history):
    """Keeps the advice with the chance 0.8."""
    return 0.2 + 0.6 * np.eye(2)[history.recommendation]


@pytest.mark.parametrize("name", ["POMDP", "CartPole"])
def test_a_policys_log_has_the_advice_the_action_and_its_chance(name):
    data = ce.collect(make(name, horizon=4), 300, seed=0, policy=leaning, randomize=0.1)
    own, kept = ~data.randomized, data.action == data.recommendation
    assert data.propensity[own] == pytest.approx(np.where(kept, 0.8, 0.2)[own])
    assert (data.propensity[~own] == 0.5).all()
    assert kept.mean() == pytest.approx(0.9 * 0.8 + 0.1 * 0.5, abs=0.04)


def test_a_policys_own_choices_are_never_taken_for_a_trial(tmp_path, monkeypatch):
    data = ce.collect(make("POMDP", horizon=2), 10, seed=0, policy=leaning)
    assert data.propensity.all() and not data.randomized.any() and not data.to_frame()["randomized"].any()
    pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    assert ce.Dataset.from_minari(data.to_minari("own-v0")) == data


@pytest.mark.parametrize("name", ["Taxi", "Mediator", "Maze"])
def test_the_parts_of_a_log_join_into_it(name):
    data = ce.collect(make(name), 30, seed=0, keep_hidden=True, randomize=0.2)
    with no_warnings():
        assert ce.Dataset.concatenate(data[part] for part in (slice(12), [12], slice(13, None))) == data


def test_an_experts_log_joins_a_policys():
    env = make("POMDP", horizon=3)
    log, later = ce.collect(env, 20, seed=0), ce.collect(env, 30, seed=1, policy=leaning, randomize=0.1)
    with no_warnings():
        both = ce.Dataset.concatenate([log, later])
    assert both[20:] == later and both[:20].replace(propensity=None) == log
    assert not both[:20].propensity.any()


def test_episodes_that_met_the_same_noise_count_as_one_draw():
    env = make("CartPole", horizon=3)
    both = ce.Dataset.concatenate([ce.collect(env, 20, seed=0), ce.collect(env, 30, seed=0, policy=leaning)])
    assert both.group.tolist() == [*range(20), *range(30)]


@pytest.mark.parametrize(
    "tasks",
    [
        lambda: (make("Toy"), make("Bandit")),
        lambda: (make("Toy", epsilon=0.1), make("Toy", epsilon=0.2)),
        lambda: (make("Toy"), gym.wrappers.TransformReward(make("Toy"), abs)),
        lambda: (make("CartPole", horizon=3), make("CartPole", horizon=3, proxy_noise=3.0)),
    ],
)
def test_logs_of_two_tasks_are_refused(tasks, tmp_path):
    first, second = (ce.collect(env, 5, seed) for seed, env in enumerate(tasks()))
    second[1:].save(tmp_path / "log")
    with pytest.raises(ValueError, match="different tasks"):
        ce.Dataset.concatenate([first, ce.Dataset.load(tmp_path / "log")])
    assert len(ce.Dataset.concatenate([first, second.replace(task=None)])) == 10


@pytest.mark.parametrize("name", ["Toy", "CartPole"])
def test_one_task_joins_however_it_was_made(name):
    vector = gym.make_vec(f"Confounded{name}-v0", 2)
    envs = [make(name), gym.wrappers.RecordEpisodeStatistics(make(name, render_mode="rgb_array")), vector]
    assert len(ce.Dataset.concatenate(ce.collect(env, 2, seed) for seed, env in enumerate(envs))) == 6


@pytest.mark.parametrize("source", ["collect", "arrays"])
@pytest.mark.parametrize("part", [slice(None), slice(None, None, -1), slice(50, 53)])
def test_a_log_is_not_counted_twice(source, part, tmp_path):
    log = ce.collect(make("Toy"), 100, seed=0)
    log = log if source == "collect" else ce.Dataset(log.observation, log.action, log.reward, z=log.z)
    log[part].save(tmp_path / "part")
    with pytest.raises(ValueError, match=f"log 2 repeats {len(log[part])} episodes"):
        ce.Dataset.concatenate([log, ce.Dataset.load(tmp_path / "part")])


def test_two_exports_that_overlap_are_refused():
    table = clinic(400)
    first = read(table[:220])
    with pytest.raises(ValueError, match="repeats 40 episodes"):
        ce.Dataset.concatenate([first, ce.Dataset.from_table(table[180:][::-1], like=first.schema)])


@pytest.mark.parametrize("size", [1, 30, 300])
@pytest.mark.parametrize("levels", [1, 200])
def test_honest_samples_that_share_episodes_by_chance_join(size, levels):
    rng = np.random.default_rng(0)
    logs = [
        ce.Dataset(rng.integers(levels, size=size), *rng.integers(2, size=(2, size)), n_actions=2) for _ in range(20)
    ]
    assert ce.Dataset.concatenate(logs).group is None


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"n_actions": 3, "schema": None}, "number of actions"),
        ({"horizon": 9}, "horizon: 3 and 9"),
        ({"open_ended": True}, "no limit"),
        ({"z": None, "schema": None}, "z columns"),
        ({"observation": np.zeros(15), "schema": None}, "form of the observation"),
        ({"categorical": [True, False]}, "is coded"),
        ({"u": np.zeros(15)}, "only some of the logs have u"),
        ({"weight": np.ones(5)}, "only some of the logs have weight"),
        ({"probability": np.ones(5)}, "exact frequencies"),
    ],
)
def test_logs_that_do_not_match_are_refused(changes, complaint):
    log = ce.collect(make("POMDP", horizon=3), 5, seed=0)
    with pytest.raises(ValueError, match=complaint):
        ce.Dataset.concatenate([log, log.replace(**changes)])


def test_tables_join_only_if_their_numbers_mean_the_same():
    first, table = read(clinic(60)), clinic(60, seed=1)
    for other in (
        read(table, minimize=True),
        read(table.replace({"drug": "pill"})),
        read(table[table.ward != "north"]),
    ):
        with pytest.raises(ValueError, match="log 1 and log 2 differ"):
            ce.Dataset.concatenate([first, other])
    assert len(ce.Dataset.concatenate([first, ce.Dataset.from_table(table, like=first.schema)])) == 120


def test_groups_stay_apart():
    log = ce.Dataset(np.zeros(3), [0, 1, 0], np.zeros(3))
    grouped = log.replace(group=["b", "a", "b"])
    assert ce.Dataset.concatenate([grouped, log]).group.tolist() == [1, 0, 1, 2, 3, 4]
    with pytest.raises(ValueError, match="may share a group"):
        ce.Dataset.concatenate([grouped, grouped])
    assert ce.Dataset.concatenate([grouped, grouped], independent=True).group.tolist() == [1, 0, 1, 3, 2, 3]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("make_env", "details", "low", "high"),
    [
        (lambda: make("Toy", epsilon=0), {}, 0.0, 1.0),
        (lambda: make("Toy", epsilon=0), {"ref_max_score": 4}, 0.0, 4.0),
        (lambda: doors(knows, skill=1), {}, 1.0, 3.0),
    ],
)
def test_an_export_is_normalised_from_chance_to_the_best_that_is_known(
    make_env, details, low, high, tmp_path, monkeypatch
):
    """In Toy the two actions' rewards cancel. Behind three doors, a guess wins a third of three rounds."""
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    ce.collect(make_env(), 2, seed=0).to_minari("scored-v0", make_env(), **details)
    scores = minari.get_normalized_score(minari.load_dataset("scored-v0"), np.array([low, high]))
    assert scores[0] == pytest.approx(0, abs=0.08) and scores[1] == pytest.approx(1)


def test_tasks_that_differ_only_in_a_function_are_not_joined():
    def log(change, seed):
        return ce.collect(gym.wrappers.TransformReward(gym.make("ConfoundedToy-v0"), change), 20, seed)

    assert len(ce.Dataset.concatenate([log(lambda r: -r, 0), log(lambda r: -r, 1)])) == 40
    with pytest.raises(ValueError, match="different tasks"):
        ce.Dataset.concatenate([log(lambda r: r, 0), log(lambda r: -r, 1)])
