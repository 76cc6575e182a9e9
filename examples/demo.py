"""The idea in one picture: python examples/demo.py [PICTURE]

An expert sees a hidden state U, and advises. A policy that reads the advice can beat both the expert and the best
policy that ignores it. SuperAgent learns such a policy from the expert's own log, in which U never appears.
"""

import sys

import gymnasium as gym
from matplotlib.figure import Figure

import agents
import confounded_envs as ce

EPISODES = 2000
ROLLOUTS = 200_000


def scores() -> dict[str, ce.Score]:
    env = gym.make("ConfoundedContinuousBandit-v0", epsilon=0.8, proxy_noise=1.5)
    log = ce.collect(env, EPISODES, seed=0)
    policies = {
        "the expert": agents.FollowRecommendation(),
        "the best policy without advice": ce.optimal_policy(env, use_recommendation=False),
        "ordinary offline RL (NaiveFQI)": agents.NaiveFQI().fit(log),
        "SuperAgent": agents.SuperAgent().fit(log),
    }
    return {name: ce.evaluate(policy, env, ROLLOUTS, seed=1) for name, policy in policies.items()}


def picture(found: dict[str, ce.Score]) -> Figure:
    figure = Figure(figsize=(6.5, 2.7), layout="constrained")
    axes = figure.subplots()
    colours = ["tab:blue" if name == "SuperAgent" else "silver" for name in found]
    bars = axes.barh(list(found), [score.oracle_regret for score in found.values()], color=colours)
    axes.bar_label(bars, fmt="%.3f", padding=3)
    least = found["SuperAgent"].oracle_regret - found["SuperAgent"].regret
    axes.axvline(least, color="black", linestyle=":", label="the least possible without seeing U")
    axes.set_xlabel("regret against an oracle that sees U (lower is better)")
    axes.invert_yaxis()
    axes.margins(x=0.12)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(frameon=False, loc="outside upper right")
    return figure


if __name__ == "__main__":
    path = sys.argv[1] if sys.argv[1:] else "demo.png"
    found = scores()
    print(f"An expert who sees a hidden state made {EPISODES:,} decisions. Both learners get only that log.\n")
    print(f"{'':32}{'value':>8}{'regret against the oracle':>28}")
    for name, score in found.items():
        print(f"{name:32}{score.value:8.3f}{score.oracle_regret:28.3f}")
    picture(found).savefig(path, dpi=110)
    print(f"\nSuperAgent reads the advice, and learns when to overrule it. The picture is in {path}.")
