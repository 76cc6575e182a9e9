"""One set of tests over every registered id. Any warning fails them."""

import copy
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from scipy import stats

import confounded_envs as ce

pytestmark = pytest.mark.filterwarnings("error")
every_id = pytest.mark.parametrize("env_id", ce.ENV_IDS)
NATIVE = [env_id for env_id in ce.ENV_IDS if gym.spec(env_id).vector_entry_point]


def episode(env, seed=None):
    observation, info = env.reset(seed=seed)
    steps, done = [(observation, 0.0, False, False, info)], False
    while not done:
        steps.append(env.step(steps[-1][4]["recommendation"]))
        done = steps[-1][2] or steps[-1][3]
    return steps


def test_the_list_of_ids_is_complete():
    ours = {name for name, spec in gym.registry.items() if name.startswith("Confounded") and spec.namespace is None}
    assert set(ce.ENV_IDS) <= ours
    assert len(ce.ENV_IDS) == 27


@every_id
def test_gymnasium_checker(env_id):
    assert check_env(gym.make(env_id).unwrapped) is None


@every_id
def test_a_seed_fixes_the_unseeded_resets_after_it(env_id):
    first, second, other = (
        [episode(env, seed)] + [episode(env) for _ in range(6)]
        for env, seed in ((gym.make(env_id), s) for s in (3, 3, 4))
    )
    assert data_equivalence(first, second, exact=True)
    assert not data_equivalence(first, other)
    assert not all(data_equivalence(first[0], later) for later in first[1:])


@every_id
def test_a_pickled_environment_continues_alike(env_id):
    env = gym.make(env_id)
    env.reset(seed=0)
    copy = pickle.loads(pickle.dumps(env))
    assert data_equivalence(env.step(1), copy.step(1), exact=True)
    assert data_equivalence(episode(env), episode(copy), exact=True)


@every_id
def test_info_contract(env_id):
    env = gym.make(env_id)
    steps = episode(env, 0)
    first = steps[0][4]
    further = {"instrument", "mediator"} if getattr(env.unwrapped, "logged_roles", ()) else set()
    assert set(first) == {"U", "W", "Z", "O_0", "recommendation", "t", *further}
    assert steps[-1][2:4] == (True, False)
    arrays = []
    for t, (observation, _, _, _, info) in enumerate(steps):
        assert env.observation_space.contains(observation)
        assert env.action_space.contains(info["recommendation"])
        assert info["t"] == t
        assert np.array_equal(info["O_0"], first["O_0"])
        assert [(key, type(x), np.shape(x), np.asarray(x).dtype) for key, x in info.items()] == [
            (key, type(x), np.shape(x), np.asarray(x).dtype) for key, x in first.items()
        ]
        arrays += [x for x in (observation, *info.values()) if isinstance(x, np.ndarray)]
    assert not any(np.shares_memory(a, b) for i, a in enumerate(arrays) for b in arrays[:i])
    if env.unwrapped.horizon == 1:
        assert np.array_equal(first["O_0"], first["Z"])


@every_id
def test_illegal_actions_are_refused(env_id):
    env = gym.make(env_id).unwrapped
    env.reset(seed=0)
    for action in (-1, env.action_space.n, 0.5, "0"):
        with pytest.raises(ValueError, match="whole number"):
            env.step(action)


@every_id
def test_vector_autoreset(env_id):
    envs = gym.make_vec(env_id, 6)
    observations, info = envs.reset(seed=0)
    ended, restarts = np.zeros(6, dtype=bool), 0
    for _ in range(210):
        before = info
        observations, rewards, terminated, truncated, info = envs.step(info["recommendation"])
        assert envs.observation_space.contains(observations)
        assert np.array_equal(info["t"], np.where(ended, 0, before["t"] + 1))
        assert np.array_equal(info["O_0"][~ended], before["O_0"][~ended])
        assert not (rewards[ended].any() or terminated[ended].any() or truncated.any())
        restarts, ended = restarts + ended.sum(), terminated
    assert restarts >= 6


@pytest.mark.parametrize("env_id", NATIVE)
@pytest.mark.slow
def test_single_vector_and_batched_forms_agree_in_distribution(env_id):
    forms = [
        gym.Wrapper(gym.make(env_id)),
        gym.vector.VectorWrapper(gym.make_vec(env_id, 200)),
        gym.make(env_id),
    ]
    summaries = []
    for seed, env in enumerate(forms):
        data = ce.collect(env, 600, seed, keep_hidden=True)
        last = data.starts + data.lengths - 1
        steps = np.column_stack([data.observation, data.u, data.w, data.z, data.action])[last]
        summaries.append(np.column_stack([steps, data.o0, data.lengths, np.add.reduceat(data.reward, data.starts)]))
    for other in summaries[1:]:
        assert stats.ks_2samp(summaries[0], other, method="asymp").pvalue.min() > 1e-4


@pytest.mark.parametrize("env_id", NATIVE)
def test_random_draws_do_not_depend_on_actions(env_id):
    model, states = gym.make(env_id).unwrapped.model, []
    for action in (0, 1):
        rng = np.random.default_rng(0)
        model.step(rng, model.reset(rng, 50), np.full(50, action))
        states.append(rng.bit_generator.state)
    assert states[0] == states[1]


@every_id
def test_rendering_shows_advice_action_and_hidden_state(env_id):
    env = gym.make(env_id, render_mode="ansi")
    _, info = env.reset(seed=0)
    env.step(int(not info["recommendation"]))
    header, row = env.render().splitlines()[:2]
    assert "hidden" in header
    assert f"{info['U'][0]:.3g}" in row
    assert f"{info['recommendation']}       {int(not info['recommendation'])} (override)" in row
    env = gym.make(env_id, render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    env.step(0)
    assert before.shape == (480, 640, 3)
    assert (before != env.render()).any()


def test_no_import_is_needed_and_nothing_heavy_is_loaded():
    code = (
        "import sys, gymnasium as gym; gym.make('confounded_envs:ConfoundedPOMDP-v0').reset();"
        "print([m for m in ('scipy', 'pandas', 'sklearn', 'matplotlib', 'torch', 'agents') if m in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "[]"


@pytest.mark.parametrize(
    ("env_id", "arguments", "message"),
    [
        ("ConfoundedPOMDP-v0", {"horizon": 201}, "horizon must be a whole number from 1 to 200"),
        ("ConfoundedPOMDP-v0", {"horizn": 2}, "did you mean 'horizon'"),
        ("ConfoundedBandit-v0", {"epsilon": float("nan")}, "epsilon must be a number from 0 to 1"),
    ],
)
def test_bad_arguments(env_id, arguments, message):
    with pytest.raises(ValueError, match=message):
        gym.make(env_id, **arguments)


@pytest.mark.parametrize("env_id", ce.ENV_IDS)
def test_an_unknown_argument_raises_pythons_own_error(env_id):
    """TorchRL offers ``frameskip``, and leaves it out on just this error."""
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        gym.make(env_id, frameskip=1)


@pytest.mark.parametrize("env_id", ce.ENV_IDS)
def test_a_copy_draws_from_the_generator_that_it_is_given(env_id):
    env = gym.make(env_id).unwrapped
    advice = env.reset(seed=0)[1]["recommendation"]

    def future(seed):
        other = copy.deepcopy(env)
        other.np_random = np.random.default_rng(seed)
        return repr(other.step(advice))

    assert future(1) == future(1)
    assert env.horizon == 1 or any(future(seed) != future(1) for seed in range(2, 30))


def test_the_largest_horizon_stays_finite():
    env = gym.make("ConfoundedPOMDP-v0", horizon=200, confounding=4)
    data = ce.collect(env, 20, 0, policy=lambda history: history.observation.sum(axis=1) > 0)
    assert 1e100 < np.abs(data.observation).max() < env.observation_space.high.min()
