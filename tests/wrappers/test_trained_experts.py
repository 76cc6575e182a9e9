"""Stable-Baselines3's models as experts, against their own ``predict``."""

import gymnasium as gym
import numpy as np
import pytest
from tasks import Endless

import confounded_envs as ce

sb3, contrib = pytest.importorskip("stable_baselines3"), pytest.importorskip("sb3_contrib")
vec_env, torch = pytest.importorskip("stable_baselines3.common.vec_env"), pytest.importorskip("torch")

pytestmark = pytest.mark.filterwarnings("ignore:(?!the expert draws):UserWarning")
ALGORITHMS = [sb3.A2C, sb3.PPO, sb3.DQN, contrib.QRDQN, contrib.TRPO, contrib.ARS, contrib.RecurrentPPO]
ALGORITHMS.append(contrib.MaskablePPO)
MASK = np.array([True, False, True, True])


class Far(Endless):
    """Its observations are far from unit scale."""

    def __init__(self):
        super().__init__(gym.spaces.Box(40, 60, (3,), np.float32))


class Masked(Far):
    def action_masks(self):
        return MASK


def opinionated(algorithm, env, spread=0.3):
    """Random weights, so that its actions vary with what it sees."""
    options = {"buffer_size": 10} if algorithm in (sb3.DQN, contrib.QRDQN) else {}
    name = "MlpLstmPolicy" if algorithm is contrib.RecurrentPPO else "MlpPolicy"
    model = algorithm("MultiInputPolicy" if env.observation_space.shape is None else name, env, seed=0, **options)
    with torch.no_grad():
        for weights in model.policy.parameters():
            weights.normal_(0, spread)
    return model


def whole(task, model, **options):
    space = task.observation_space
    return ce.Confound(task, lambda seen: (seen, [0]), model, observation_space=space, horizon=8, **options)


@pytest.mark.parametrize("algorithm", ALGORITHMS, ids=lambda each: each.__name__)
def test_a_deterministic_model_advises_what_it_predicts(algorithm):
    task = Masked if algorithm is contrib.MaskablePPO else Far
    normaliser = vec_env.VecNormalize(vec_env.DummyVecEnv([task]))
    normaliser.obs_rms.mean[:], normaliser.obs_rms.var[:] = 50, 9
    model = opinionated(algorithm, normaliser)
    data = ce.collect(whole(task(), model, deterministic=True, skill=1), 10, seed=0)
    options, expected, state = {"action_masks": MASK} if task is Masked else {}, [], None
    for seen, t in zip(data.observation, data.t, strict=True):
        action, state = model.predict((seen - 50) / 3, state if t else None, deterministic=True, **options)
        expected.append(int(action))
    assert data.recommendation.tolist() == expected
    assert len(set(expected)) > 1


@pytest.mark.parametrize("algorithm", [sb3.PPO, sb3.DQN, contrib.MaskablePPO], ids=lambda each: each.__name__)
def test_a_sampled_model_advises_as_often_as_it_predicts(algorithm):
    task = Masked if algorithm is contrib.MaskablePPO else Far
    model = opinionated(algorithm, task(), spread=0.15)
    model.exploration_rate = 0.4
    data = ce.collect(whole(task(), model), 200, seed=0)
    options = {"action_masks": MASK} if task is Masked else {}
    predicted = [int(model.predict(seen, **options)[0]) for seen in data.observation]
    counts = [np.bincount(each, minlength=4) / len(each) for each in (data.recommendation, predicted)]
    assert counts[0] == pytest.approx(counts[1], abs=0.05)
    assert np.sort(counts[0])[-2] > 0.05


@pytest.mark.parametrize("algorithm", [sb3.PPO, contrib.RecurrentPPO], ids=lambda each: each.__name__)
def test_a_seed_fixes_a_sampled_models_log_alone_or_together(algorithm):
    model = opinionated(algorithm, Far(), spread=0.15)
    before = torch.get_rng_state()
    assert ce.collect(whole(Far(), model), 10, seed=0) == ce.collect(whole(Far(), model.predict), 10, 0, copies=1)
    assert torch.equal(torch.get_rng_state(), before)


def test_a_model_reads_an_image_in_the_tasks_own_layout():
    space = gym.spaces.Dict(image=gym.spaces.Box(0, 255, (36, 40, 3), np.uint8), floor=gym.spaces.Discrete(3))
    model = opinionated(sb3.PPO, Endless(space), spread=0.05)
    data = ce.collect(whole(Endless(space), model, deterministic=True, skill=1), 2, seed=0)
    seen = {"image": data.observation["image"], "floor": data.observation["floor"].astype(int)}
    assert np.array_equal(data.recommendation, model.predict(seen, deterministic=True)[0])


def test_a_spec_holds_the_model_itself():
    model = sb3.PPO("MlpPolicy", vec_env.VecNormalize(vec_env.DummyVecEnv([lambda: gym.make("CartPole-v1")])))
    env = gym.wrappers.OrderEnforcing(ce.Confound(gym.make("CartPole-v1"), [3], model, horizon=5))
    assert ce.collect(gym.make(env.spec), 2, seed=0) == ce.collect(env, 2, seed=0)


def test_a_model_of_another_task_is_refused():
    model = sb3.PPO("MlpPolicy", Far())
    with pytest.raises(ValueError, match="wrap the task as it was in training"):
        whole(Endless(), model)
    with pytest.raises(ValueError, match="the model acts in Discrete"):
        whole(gym.make("CartPole-v1"), model)


def test_a_closure_that_samples_from_torch_is_warned_of():
    model = sb3.PPO("MlpPolicy", Far())
    with pytest.warns(ce.DataWarning, match="torch's global generator"):
        whole(Far(), lambda seen: model.predict(seen)[0]).reset()
