"""Models, wrappers and vector environments are scored as what they are."""

import random

import gymnasium as gym
import numpy as np
import pytest
from helpers import make
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

import agents
import confounded_envs as ce

pytestmark = pytest.mark.filterwarnings("ignore")


class Recurrent:
    """Keeps Stable-Baselines3's protocol. It acts on the sum of the observations so far."""

    def __init__(self, env):
        self.observation_space, self.n_actions = env.observation_space, env.action_space.n

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        total = observation.reshape(len(observation), -1).sum(axis=1)[None, :, None]
        total = total if state is None else total + state[0]
        return total[0, :, 0].astype(int) % self.n_actions, (total, total)


class Stateful:
    def __init__(self, env):
        self.n_actions = env.action_space.n

    def reset(self, episodes):
        self.total = np.zeros(episodes)

    def act(self, history):
        self.total[history.episodes] += history.observation.sum(axis=1)
        return self.total[history.episodes].astype(int) % self.n_actions


@pytest.mark.parametrize("kind", [Recurrent, Stateful])
def test_a_state_follows_its_episode(kind):
    def same(env):
        return lambda history: history.observations.sum(axis=(1, 2)).astype(int) % env.action_space.n

    sepsis, tabular = make("Sepsis"), make("TabularPOMDP")  # Sepsis' episodes end at different steps.
    assert np.array_equal(
        ce.evaluate(kind(sepsis), sepsis, 300, 0).returns, ce.evaluate(same(sepsis), sepsis, 300, 0).returns
    )
    truth = ce.exact_value(same(tabular), tabular)
    assert ce.exact_value(kind(tabular), tabular) == truth
    assert agents.estimate_value(kind(tabular), ce.population(tabular)).value == pytest.approx(truth)


@pytest.mark.parametrize("name", ["Toy", "MisleadingAdviser"])
def test_the_exact_value_of_a_rule_that_reads_u(name):
    assert ce.exact_value(ce.oracle_policy(make(name)), make(name)) == pytest.approx(ce.oracle_value(make(name)))


@pytest.mark.slow
def test_a_normalised_model_agrees_with_its_own_librarys_evaluation(tmp_path):
    sb3 = pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

    class Fixed(gym.Wrapper):
        """Every episode is the same one, and observations are far from 0."""

        def reset(self, **options):
            return self.env.reset(seed=3)

    def task():
        env = make("CartPole", horizon=30)
        return Fixed(gym.wrappers.TransformObservation(env, lambda x: 50 * x + 9, env.observation_space))

    envs = VecNormalize(DummyVecEnv([task]))
    model = sb3.A2C("MlpPolicy", envs, learning_rate=0.01, seed=0).learn(300)
    envs.training = envs.norm_reward = False
    assert ce.evaluate(model, task(), 2, 0).value == evaluate_policy(model, envs, 2)[0]

    model.save(tmp_path / "model")
    with pytest.raises(ValueError, match=r"VecNormalize\.load"):
        ce.evaluate(sb3.A2C.load(tmp_path / "model"), task(), 2, 0)
    assert ce.evaluate(sb3.A2C.load(tmp_path / "model", envs), task(), 2, 0) == ce.evaluate(model, task(), 2, 0)
    with pytest.raises(ValueError, match="VecFrameStack"):
        ce.evaluate(sb3.A2C("MlpPolicy", VecFrameStack(DummyVecEnv([task]), 2)), task(), 2, 0)


@pytest.mark.parametrize("merged", [False, True])
def test_an_image_reaches_the_network_with_its_channels(merged):
    sb3 = pytest.importorskip("stable_baselines3")
    red = np.zeros((36, 36, 3), np.uint8)
    red[..., 0] = 255
    env = gym.wrappers.TransformObservation(make("Toy"), lambda _: red, gym.spaces.Box(0, 255, red.shape, np.uint8))
    model, seen = sb3.A2C("MultiInputPolicy", ce.InfoInObservation(env)) if merged else sb3.A2C("CnnPolicy", env), []
    model.policy.features_extractor.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    ce.evaluate(model, env, 2, 0)
    assert (seen[0]["observation"] if merged else seen[0])[0].mean((1, 2)).tolist() == [1, 0, 0]


def test_fitting_leaves_the_callers_generators_alone():
    torch = pytest.importorskip("torch")
    pytest.importorskip("stable_baselines3")
    data, before = ce.collect(make("Toy"), 50, 0), (random.getstate(), np.random.get_state()[1], torch.get_rng_state())  # noqa: NPY002
    agents.OfflineDQN(1).fit(data)
    assert random.getstate() == before[0] and torch.equal(torch.get_rng_state(), before[2])
    assert np.array_equal(np.random.get_state()[1], before[1])  # noqa: NPY002


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_gymnasiums_own_vector_environments(mode):
    env = gym.make_vec("ConfoundedSepsis-v0", 2, vectorization_mode=mode, horizon=300)
    logs = []
    for seed in (1, 1, 2):
        env.reset(seed=seed)
        logs += [ce.collect(env, 4), ce.collect(env, 4)]
    assert [log == logs[0] for log in logs] == [True, False, True, False, False, False]
    assert logs[0].horizon == 300
    assert ce.behavior_value(env) == ce.behavior_value(make("Sepsis", horizon=300))
    env.close()


def test_a_vector_environments_own_autoreset_counts_whatever_its_metadata_says():
    """In Gymnasium 1.1 the metadata is that of the last vector environment that was made."""
    modes = gym.vector.AutoresetMode
    same, usual = (
        gym.vector.SyncVectorEnv([lambda: make("Toy")], autoreset_mode=mode)
        for mode in (modes.SAME_STEP, modes.NEXT_STEP)
    )
    same.metadata, usual.metadata = {"autoreset_mode": modes.NEXT_STEP}, {"autoreset_mode": modes.SAME_STEP}
    assert len(ce.collect(ce.VectorInfoInObservation(usual), 3, 0)) == 3
    for use in (lambda env: ce.collect(env, 3, 0), ce.VectorInfoInObservation):
        with pytest.raises(ValueError, match="-step autoreset"):
            use(same)


def test_a_native_vector_environment_takes_a_time_limit():
    env = gym.make_vec("ConfoundedInvestment-v0", 3, max_episode_steps=2)
    data = ce.collect(env, 7, 0)
    assert (set(data.lengths), data.horizon, data.truncated.all()) == ({2}, 2, True)
    assert ce.evaluate(agents.FollowRecommendation(), env, 10, 0).regret is None


def test_info_masks_are_honoured():
    options = {"vector_kwargs": {"autoreset_mode": gym.vector.AutoresetMode.DISABLED}, "vectorization_mode": "sync"}
    env = ce.VectorInfoInObservation(gym.make_vec("ConfoundedInvestment-v0", 2, **options))
    env.reset(seed=0)
    before, after = env.step(np.ones(2, int))[0], env.reset(options={"reset_mask": np.array([True, False])})[0]
    assert (after["t"].ravel().tolist(), after["Z"][1]) == ([0, 1], before["Z"][1])

    class Forgets(gym.Wrapper):
        def reset(self, **options):
            observation, info = self.env.reset(**options)
            return observation, {key: value for key, value in info.items() if key != "Z"}

    with pytest.raises(ValueError, match="has no 'Z'"):
        ce.collect(gym.vector.SyncVectorEnv([lambda: make("Toy"), lambda: Forgets(make("Toy"))]), 4, 0)


def test_the_info_wrapper_spends_no_episode():
    class Counts(gym.Wrapper):
        resets = 0

        def reset(self, **options):
            self.resets += 1
            return self.env.reset(**options)

    single, copies = Counts(make("Toy")), gym.vector.SyncVectorEnv([lambda: Counts(make("Toy"))])
    assert "Z" in ce.InfoInObservation(single).observation_space.spaces
    assert "Z" in ce.VectorInfoInObservation(copies).observation_space.spaces
    assert single.resets == copies.envs[0].resets == 0


def test_regrets_survive_wrappers_that_only_watch():
    monitor = pytest.importorskip("stable_baselines3.common.monitor").Monitor
    env = monitor(gym.wrappers.RenderCollection(make("Toy", render_mode="ansi")))
    score = ce.evaluate(agents.FollowRecommendation(), env, 20, 0)
    assert score.regret == pytest.approx(ce.optimal_value(make("Toy")) - score.value)


def lean(state):
    return int(state[2] + 0.5 * state[3] > 0)


def test_confound_refuses_to_hide_nothing_or_to_cut_the_horizon():
    for name in ("FrozenLake-v1", "Blackjack-v1"):
        with pytest.raises(ValueError, match="hides one indicator"):
            ce.Confound(gym.make(name), [1], lambda state: 0)
    with pytest.raises(ValueError, match="hides only 2 of"):
        ce.Confound(gym.make("Blackjack-v1"), [0, 1], lambda state: 0)
    dealer = ce.Confound(gym.make("Blackjack-v1"), range(32, 43), lambda state: int(state[0] < 17))
    assert ce.collect(dealer, 50, 0, keep_hidden=True).u.sum(axis=1).tolist() == [1] * len(ce.collect(dealer, 50, 0).t)
    with pytest.raises(ValueError, match="stops after 200 steps"):
        ce.Confound(gym.make("MountainCar-v0"), [1], lambda state: 1, horizon=300)


@pytest.mark.parametrize("learner", [agents.BehaviorCloning, agents.ProximalFQI])
def test_a_task_with_no_limit_may_outlast_its_log(learner):
    env = ce.Confound(gym.make("CartPole-v1").unwrapped, [3], lean, skill=0.1)
    data = ce.collect(env, 8, 0)
    assert data.open_ended
    longer = ce.collect(ce.Confound(gym.make("CartPole-v1"), [3], lean, skill=1, horizon=data.horizon + 2), 2, 0)
    assert len(learner().fit(data).predict(longer)) == 2 * (data.horizon + 2)


def test_confounds_spec_makes_it_again_and_its_noise_can_be_relative():
    env = ce.Confound(gym.make("CartPole-v1"), [3], "test_faithful_scores:lean", horizon=30)
    again = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    assert ce.collect(again, 3, 0) == ce.collect(env, 3, 0)
    car = ce.Confound(gym.make("MountainCar-v0"), [1], lambda state: 2 * int(state[1] > 0), relative_noise=True)
    data = ce.collect(car, 30, 0, keep_hidden=True)
    assert np.corrcoef(data.z[:, 0], data.u[:, 0])[0, 1] == pytest.approx(1 / np.hypot(1, 0.5), abs=0.03)


@pytest.mark.parametrize("data_format", ["hdf5", "arrow"])
def test_minari_keeps_dict_columns_and_the_further_roles(data_format, tmp_path, monkeypatch):
    pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    box = gym.spaces.Box(-1e6, 1e6, (1,), np.float64)
    env = gym.wrappers.TransformObservation(
        make("Instrument"), lambda x: {"wealth": x[:1], "age": x[1:2]}, gym.spaces.Dict(wealth=box, age=box)
    )
    data = ce.collect(env, 6, 0, randomize=0.5)
    data.to_minari("trip-v0", env, data_format=data_format)
    assert ce.Dataset.from_minari("trip-v0") == data


def test_a_spline_pipeline_is_saved(tmp_path):
    data = ce.collect(make("ContinuousBandit"), 200, 0)
    agent = agents.NaiveFQI(projection=make_pipeline(SplineTransformer(), Ridge())).fit(data)
    agent.save(tmp_path / "policy")
    assert np.array_equal(agents.load(tmp_path / "policy").predict(data), agent.predict(data))


def test_transitions():
    data = ce.Dataset(
        [1, 2, 3], [0, 1, 0], [5, 6, 7], lengths=[2, 1], truncated=[False, True], final={"observation": [[8], [9]]}
    )
    observation, action, reward, following, done = (np.ravel(part).tolist() for part in data.transitions())
    assert (observation, action, reward, following, done) == (
        [1, 2, 3],
        [0, 1, 0],
        [5, 6, 7],
        [2, 8, 9],
        [False, True, False],
    )
