"""Turn a confounded log into a simulator, see where it is wrong, and train in it: python examples/learned_world.py

It takes about two minutes, and writes learned_world.png. The training needs the sb3 extra.
"""

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

import agents
import confounded_envs as ce


def comparison(held_out: ce.Dataset, simulated: ce.Dataset) -> Figure:
    """Both under the expert. Only the last panel can show whether the hidden state lasts as long as it should."""
    figure = Figure(figsize=(10, 2.8), layout="constrained")
    returns, rewards, advice, memory = figure.subplots(1, 4)
    edges = np.histogram_bin_edges(np.add.reduceat(held_out.reward, held_out.starts), 25)
    for place, (name, data) in enumerate((("held out", held_out), ("simulated", simulated))):
        steps = np.arange(data.lengths.max())
        style = {"color": f"C{place}", "label": name}
        returns.hist(np.add.reduceat(data.reward, data.starts), edges, density=True, histtype="step", **style)
        rewards.plot(steps, [data.reward[data.t == t].mean() for t in steps], **style)
        shares = np.bincount(data.recommendation, minlength=data.n_actions) / len(data.t)
        advice.bar(np.arange(data.n_actions) + 0.4 * place - 0.2, shares, 0.4, **style)
        lags = steps[1:9]
        memory.plot(lags, [_link(data, lag) for lag in lags], **style)
    returns.set(xlabel="return", ylabel="density")
    rewards.set(xlabel="step", ylabel="mean reward")
    advice.set(xlabel="advice", ylabel="share of the steps", xticks=range(held_out.n_actions))
    memory.set(xlabel="steps apart", ylabel="correlation of W with itself", ylim=(0, None))
    memory.legend(frameon=False)
    return figure


def _link(data: ce.Dataset, lag: int) -> float:
    rows = np.flatnonzero(data.t >= lag)
    return np.corrcoef(data.w[rows, 0], data.w[rows - lag, 0])[0, 1]


def main() -> None:
    env = gym.make("ConfoundedStimulation-v0", problem=2)
    log = ce.collect(env, 1000, seed=0)
    held_out = ce.collect(env, 1000, seed=1)
    agent = agents.WorldModelAgent().fit(log)
    world = agent.environment()
    comparison(held_out, ce.collect(world, 1000, seed=2)).savefig("learned_world.png", dpi=100)

    from stable_baselines3 import PPO

    ppo = PPO("MultiInputPolicy", ce.InfoInObservation(world), n_steps=512, gamma=0.9, seed=0).learn(20_000)
    for name, policy in (("expert", agents.FollowRecommendation()), ("PPO", ppo), ("its own plan", agent)):
        learned, true = (ce.evaluate(policy, each, 3000, seed=3).value for each in (world, env))
        print(f"{name}: {learned:.2f} in the learned world, {true:.2f} in the true one")


if __name__ == "__main__":
    main()
