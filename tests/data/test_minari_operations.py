"""Every role and the order of the columns survive each of Minari's operations, in each storage format."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import make

import confounded_envs as ce

minari = pytest.importorskip("minari")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FIELDS = ("observation", "action", "recommendation", "reward", "z", "w", "o0", "randomized", "propensity", "allowed")
FIELDS += ("instrument", "lengths", "truncated", "timed_out")


def with_dict_observations():
    parts = {"zebra": gym.spaces.Box(-9, 9, (1,)), "ant": gym.spaces.Box(-9, 9, (2,))}
    return ce.Confound(
        gym.make("CartPole-v1"),
        lambda state: ({"zebra": state[:1], "ant": state[1:3]}, state[3:]),
        lambda state: int(state[2] > 0),
        observation_space=gym.spaces.Dict(list(parts.items())),
        horizon=3,
    )


ENVS = {
    "dict": with_dict_observations,
    "masks": lambda: make("Taxi", masked=True, horizon=3),
    "instrument": lambda: make("Instrument"),
}


def assert_same(found, expected):
    for name in FIELDS:
        own, other = getattr(found, name), getattr(expected, name)
        assert own is other is None or np.allclose(own, other), name
    assert found.schema.features("state") == expected.schema.features("state")


@pytest.mark.parametrize("data_format", ["hdf5", "arrow", "parquet"])
@pytest.mark.parametrize("name", ENVS)
def test_combining_filtering_and_splitting(name, data_format, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = ENVS[name]()
    data = ce.collect(env, 6, 0, randomize=0.5)
    details = {"data_format": data_format, "ref_min_score": 0, "ref_max_score": 1}
    parts = [data.select(slice(3 * k, 3 * k + 3)).to_minari(f"part{k}-v0", env, **details) for k in (0, 1)]
    minari.combine_datasets(parts, "whole-v0")
    whole = minari.load_dataset("whole-v0")
    assert_same(ce.Dataset.from_minari(whole), data)
    for subset in (
        whole.filter_episodes(lambda episode: episode.id % 2 == 1),
        minari.split_dataset(whole, [2, 4], 0)[1],
    ):
        assert_same(ce.Dataset.from_minari(subset), data.select(np.array(subset.episode_indices)))
