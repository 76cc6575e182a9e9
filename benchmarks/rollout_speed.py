"""What it costs to score the default on a task under Confound, as ratios of CPU time within one run.

python benchmarks/rollout_speed.py
"""

import time
import warnings
from typing import Any

import gymnasium as gym
from stable_baselines3 import PPO

import agents
import confounded_envs as ce

EPISODES_ALONE = 60
EPISODES_TOGETHER = 4000
LONG_TASKS = [
    ("ConfoundedMaze-v0", {"persistence": 0.9, "goal": False}, (12, 50, 200)),
    ("ConfoundedPendulum-v0", {}, (100, 400, 1600)),
]


def pole(expert: Any, **options: Any) -> gym.Env:
    return ce.Confound(gym.make("CartPole-v1"), [3], expert, horizon=100, **options)


def step_cost(agent: Any, env: gym.Env, episodes: int, copies: int | None) -> float:
    """Of ``evaluate``, in seconds for each step of the agent. In CartPole a return is a number of steps."""
    started = time.process_time()
    score = ce.evaluate(agent, env, episodes, seed=1, copies=copies)
    return (time.process_time() - started) / score.returns.sum()


def together_against_alone() -> None:
    tasks = {
        "a function": pole(lambda state: int(state[2] + 0.5 * state[3] > 0), skill=0.7),
        "a sampled PPO": pole(PPO("MlpPolicy", "CartPole-v1", n_steps=1024, seed=0).learn(6000)),
    }
    for name, env in tasks.items():
        agent = agents.SuperAgent().fit(ce.collect(env, 100, seed=0))
        alone = step_cost(agent, env, EPISODES_ALONE, copies=1)
        together = step_cost(agent, env, EPISODES_TOGETHER, copies=None)
        winner = agent.explain()["winner"]
        print(
            f"{name}, {winner}: {alone * 1e3:.2f} ms alone, {together * 1e3:.3f} together, {alone / together:.0f} times"
        )


def by_horizon() -> None:
    """The cost of a step would grow with the horizon if a policy replayed its history."""
    for env_id, options, horizons in LONG_TASKS:
        agent = agents.SuperAgent().fit(ce.collect(gym.make(env_id, horizon=100, **options), 100, seed=0))
        costs = []
        for horizon in horizons:
            env = gym.make(env_id, horizon=horizon, **options)
            started = time.process_time()
            steps = len(ce.collect(env, 40, seed=1, policy=agent).action)
            costs.append((time.process_time() - started) / steps)
        ratios = ", ".join(f"{cost / costs[0]:.2f} at {horizon}" for cost, horizon in zip(costs, horizons, strict=True))
        print(f"{env_id}, {agent.explain()['winner']}: a step costs {ratios}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ce.DataWarning)
    together_against_alone()
    by_horizon()
