"""Every algorithm of Stable-Baselines3 and sb3-contrib with discrete actions, against its library's own evaluator."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import no_warnings

import confounded_envs as ce

sb3, contrib = pytest.importorskip("stable_baselines3"), pytest.importorskip("sb3_contrib")
vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
plainly = pytest.importorskip("stable_baselines3.common.evaluation").evaluate_policy
with_masks = pytest.importorskip("sb3_contrib.common.maskable.evaluation").evaluate_policy

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
ON_POLICY, OFF_POLICY = {"n_steps": 32, "batch_size": 32}, {"learning_starts": 8, "buffer_size": 100}
ALGORITHMS = {
    sb3.A2C: {},
    sb3.PPO: ON_POLICY,
    sb3.DQN: OFF_POLICY,
    contrib.QRDQN: OFF_POLICY,
    contrib.TRPO: ON_POLICY,
    contrib.ARS: {"n_delta": 2, "zero_policy": False},
    contrib.RecurrentPPO: ON_POLICY,
    contrib.MaskablePPO: ON_POLICY,
}


class Script(gym.Env):
    """The same episode each time, whose return spells out every action. Its observations are far from unit scale."""

    observation_space, action_space = gym.spaces.Box(-1e3, 1e3, (3,), np.float32), gym.spaces.Discrete(3)
    observations = (50 + 20 * np.random.default_rng(0).standard_normal((13, 3))).astype(np.float32)

    def action_masks(self):
        return np.arange(3) != self.t % 3

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return self.observations[0].copy(), {"action_mask": self.action_masks()}

    def step(self, action):
        self.t += 1
        reward = int(action) * 3.0 ** (self.t - 6)
        return self.observations[self.t].copy(), reward, self.t == 12, False, {"action_mask": self.action_masks()}


class Task(gym.Wrapper):
    def __init__(self, masked):
        super().__init__(ce.Confound(Script(), [2], lambda state: 0, horizon=12, use_mask=masked))

    def action_masks(self):
        return self.unwrapped.action_masks()


@pytest.mark.parametrize("normalised", [False, True], ids=["plain", "normalised"])
@pytest.mark.parametrize("algorithm", ALGORITHMS, ids=lambda each: each.__name__)
def test_our_score_is_the_librarys_or_we_say_why_not(algorithm, normalised, tmp_path):
    masked = algorithm is contrib.MaskablePPO
    bare = vec_env.DummyVecEnv([lambda: Task(masked)])
    trained_on = vec_env.VecNormalize(bare, norm_reward=False) if normalised else bare
    policy = "MlpLstmPolicy" if algorithm is contrib.RecurrentPPO else "MlpPolicy"
    model = algorithm(policy, trained_on, seed=0, **ALGORITHMS[algorithm]).learn(32)
    trained_on.training = False
    expected = pytest.approx((with_masks if masked else plainly)(model, trained_on, 1)[0], rel=1e-6)

    def score(each):
        return ce.evaluate(each, Task(masked), 2, 0).value

    with no_warnings():
        assert score(model) == expected
    model.save(tmp_path / "model")
    assert score(algorithm.load(tmp_path / "model", env=trained_on)) == expected
    if normalised or algorithm in (sb3.DQN, contrib.QRDQN):
        with pytest.raises(ValueError, match="VecNormalize"):
            score(algorithm.load(tmp_path / "model"))
    else:
        assert score(algorithm.load(tmp_path / "model")) == expected
    if normalised and algorithm not in (sb3.DQN, contrib.QRDQN):
        with pytest.raises(ValueError, match="VecNormalize"):
            score(algorithm.load(tmp_path / "model", env=bare))
    elif normalised:
        with pytest.warns(ce.DataWarning, match="VecNormalize"):
            score(algorithm.load(tmp_path / "model", env=bare))
