"""ConfoundedPOMDP-v0 beside CartPole-v1, and the memory that collecting a million steps takes."""

from collections.abc import Callable

import gymnasium as gym
import numpy as np
from measuring import best_times, peak_megabytes

IDS = ("confounded_envs:ConfoundedPOMDP-v0", "CartPole-v1")


def single(env_id: str, steps: int = 30_000) -> Callable[[], None]:
    env = gym.make(env_id)
    actions = np.random.default_rng(0).integers(2, size=steps).tolist()

    def run() -> None:
        env.reset(seed=0)
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return run


def vector(env_id: str, steps: int = 550, copies: int = 4096) -> Callable[[], None]:
    envs = gym.make_vec(env_id, copies, vectorization_mode="vector_entry_point")
    actions = np.random.default_rng(0).integers(2, size=(steps, copies))

    def run() -> None:
        envs.reset(seed=0)
        for row in actions:
            envs.step(row)

    return run


if __name__ == "__main__":
    for name, form, target in (("gym.make", single, 0.3), ("4,096 copies", vector, 0.25)):
        ours, theirs = best_times(*map(form, IDS), repeats=5)
        print(f"{name}: {theirs / ours:.2f} of CartPole's rate (target {target})")
    code = f"import gymnasium as gym, confounded_envs as ce; ce.collect(gym.make({IDS[0]!r}), 100_000, 0)"
    print(f"collecting a million steps peaks at {peak_megabytes(code):.0f} MB (target 500)")
