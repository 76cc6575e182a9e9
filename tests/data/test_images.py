"""Images stay uint8 and keep their shape, wherever a log goes."""

import gymnasium as gym
import numpy as np
import pytest
from tasks import Endless

import agents
import confounded_envs as ce

IMAGE = gym.spaces.Box(0, 255, (3, 2, 3), np.uint8)
SPACES = {
    "image": IMAGE,
    "grey": gym.spaces.Box(0, 255, (3, 2), np.uint8),
    "dict": gym.spaces.Dict([("view", IMAGE), ("floor", gym.spaces.Discrete(300)), ("at", gym.spaces.Box(0, 1, (2,)))]),
    "tuple": gym.spaces.Tuple([gym.spaces.Discrete(3), IMAGE]),
}
PLACES = {"image": None, "grey": None, "dict": "view", "tuple": "1"}
every_space = pytest.mark.parametrize("name", SPACES)


def camera(name):
    space = SPACES[name]
    split, expert = lambda seen, rng: (seen, [rng.random()]), lambda seen: np.full(4, 0.25)
    return ce.Confound(Endless(space), split, expert, observation_space=space, horizon=3)


def images_of(observations, name):
    return observations[PLACES[name]] if PLACES[name] else observations


@every_space
def test_a_log_holds_the_images_that_were_shown(name, tmp_path):
    shown = []
    env = gym.wrappers.TransformObservation(camera(name), lambda seen: shown.append(seen) or seen, None)
    data = ce.collect(env, 1, seed=0)
    expected = np.array([seen[1] if name == "tuple" else images_of(seen, name) for seen in shown])
    log = data.transitions()
    for images, rows in (
        (data.observation, slice(3)),
        (log.observation, slice(3)),
        (log.next_observation, slice(1, 4)),
    ):
        assert images_of(images, name).dtype == np.uint8
        assert np.array_equal(images_of(images, name), expected[rows])
    data.save(tmp_path / "log")
    for same in (ce.Dataset.load(tmp_path / "log"), data[:], ce.Dataset.concatenate([data])):
        assert same == data and same.observation.dtype == data.observation.dtype
    assert data.to_frame().dtypes.tolist().count(np.uint8) == expected[0].size


@every_space
def test_a_policy_sees_the_same_rows_in_a_rollout_and_in_the_log(name):
    seen = []
    data = ce.collect(camera(name), 9, 0, policy=lambda history: seen.append(history) or history.recommendation)
    last = [history for history in seen if history.t == 2]
    assert all(history.observations.dtype == float for history in last)
    assert np.array_equal(np.vstack([history.observations for history in last]), data.history(2).observations)
    assert np.array_equal(np.vstack([x.observation for x in last]), data.flattened().observation[data.rows_at(2)])


@pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
@pytest.mark.parametrize("name", ["grey", "dict"])
def test_learners_and_reports_take_a_log_of_images(name):
    data = ce.collect(camera(name), 40, seed=0)
    agent = agents.BehaviorCloning().fit(data)
    assert np.array_equal(agent.predict(data), agents.BehaviorCloning().fit(data.flattened()).predict(data))
    assert ce.evaluate(agent, camera(name), 8, seed=0).value == 3
    values = [agents.estimate_value(agent, log, refit=False).value for log in (data, data.flattened())]
    assert values[0] == values[1]
    assert len(data.describe()) > 6


def test_d3rlpy_gets_each_image_and_then_the_other_columns():
    assert ce.collect(camera("image"), 2, 0).to_d3rlpy()["observations"].shape == (6, 3, 2, 3)
    images, columns = ce.collect(camera("dict"), 2, 0).to_d3rlpy(use_z=True)["observations"]
    assert (images.dtype, images.shape, columns.dtype, columns.shape) == (np.uint8, (6, 3, 2, 3), np.float32, (6, 4))


@every_space
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("with_env", [False, True])
@pytest.mark.slow
def test_minari_keeps_images(name, with_env, tmp_path, monkeypatch):
    pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    data = ce.collect(camera(name), 2, seed=0)
    stored = data.to_minari("camera-v0", camera(name) if with_env else None)
    observations = stored[0].observations
    images = observations[1] if isinstance(observations, tuple) else images_of(observations, name)
    assert images.dtype == np.uint8 and np.array_equal(images[:3], images_of(data.observation, name)[:3])
    assert ce.Dataset.from_minari("camera-v0") == data


def test_an_image_that_is_not_what_its_space_says_is_refused():
    env = ce.Confound(
        Endless(IMAGE), lambda seen: (seen / 255, [0]), lambda seen: 0, observation_space=IMAGE, horizon=2
    )
    with pytest.raises(ValueError, match="says that an image is uint8"):
        ce.collect(env, 1, seed=0)


def test_a_small_board_stays_a_row_of_floats():
    board = gym.spaces.Box(0, 2, (3, 3), np.uint8)
    env = ce.Confound(Endless(board), lambda seen: (seen, [0]), lambda seen: 0, observation_space=board, horizon=2)
    assert ce.collect(env, 1, seed=0).observation.shape == (2, 9)
