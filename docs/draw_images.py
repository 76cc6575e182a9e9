"""Draws the README's plot and the gallery's rendered episode: python docs/draw_images.py"""

from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib import image
from matplotlib.figure import Figure

import agents
import confounded_envs as ce

IMAGES = Path(__file__).parent / "images"


def why_super() -> None:
    def bandit(epsilon: float) -> gym.Env:
        return gym.make("ConfoundedContinuousBandit-v0", epsilon=epsilon, proxy_noise=1.5)

    skills, figure = np.linspace(0, 1, 41), Figure(figsize=(6.5, 3.4), layout="constrained")
    axes, envs = figure.subplots(), [bandit(epsilon) for epsilon in skills]
    axes.plot(skills, [ce.optimal_value(env) for env in envs], color="tab:blue", label="best super-policy")
    learned = [
        ce.evaluate(agents.SuperAgent().fit(ce.collect(env, 4000, seed=0)), env, 400_000, seed=1).value
        for env in envs[4:-1:4]
    ]
    axes.plot(skills[4:-1:4], learned, "o", color="tab:blue", label="SuperAgent, from 4,000 logged rows")
    common = [ce.optimal_value(env, use_recommendation=False) for env in envs]
    axes.plot(skills, common, "--", color="tab:orange", label="best policy that ignores the advice")
    axes.plot(skills, [ce.behavior_value(env) for env in envs], color="gray", label="following the advice")
    axes.set(xlabel="how often the adviser is right", ylabel="mean reward")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(IMAGES / "why.png", dpi=110)


def rendered_episode() -> None:
    env = gym.make("ConfoundedSepsis-v0", render_mode="rgb_array")
    _, info = env.reset(seed=3)
    for t in range(12):
        _, _, terminated, _, info = env.step(0 if t == 4 else info["recommendation"])
        if terminated:
            break
    image.imsave(IMAGES / "sepsis.png", env.render())


if __name__ == "__main__":
    why_super()
    rendered_episode()
