"""How fitting grows with the rows, the columns, the horizon and a rule's depth."""

import warnings
from functools import partial

import gymnasium as gym
import numpy as np
from measuring import best_times, peak_megabytes

import agents
import confounded_envs as ce


def seconds(agent: agents.SuperAgent, logs: list[ce.Dataset]) -> str:
    times = best_times(*(partial(agent.fit, data) for data in logs), repeats=1)
    return ", ".join(f"{len(data.action):,} rows {time:.1f} s" for data, time in zip(logs, times, strict=True))


def with_actions(data: ce.Dataset, count: int, columns: int) -> ce.Dataset:
    action = np.random.default_rng(0).integers(count, size=len(data))
    return ce.Dataset(data.observation[:, :columns], action, data.reward, z=data.z, w=data.w)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ce.DataWarning)
    clinic = gym.make("ConfoundedClinic-v0")
    sepsis = gym.make("ConfoundedSepsis-v0")
    print("20 columns:", seconds(agents.SuperAgent(), [ce.collect(clinic, 10**power, 0) for power in (3, 4, 5, 6)]))
    code = "import agents, gymnasium as gym, confounded_envs as ce\n"
    code += "agents.SuperAgent().fit(ce.collect(gym.make('ConfoundedClinic-v0'), 1_000_000, 0))"
    print(f"a million rows peak at {peak_megabytes(code):.0f} MB (target 3,000)")

    few = ce.collect(clinic, 400, 0)
    dummies = np.random.default_rng(0).random((400, 3000)) < 0.01
    print(
        "3,000 dummies:", seconds(agents.SuperAgent(), [ce.Dataset(dummies, few.action, few.reward, z=few.z, w=few.w)])
    )
    for depth in (2, 3):
        print(f"depth {depth}:", seconds(agents.SuperAgent(depth=depth), [ce.collect(clinic, 10_000, 0)]))

    many = ce.collect(clinic, 10_000, 0)
    for columns in (3, 20):
        logs = [with_actions(many, count, columns) for count in (5, 20, 34)]
        agent = agents.SuperAgent()
        print(f"5, 20 and 34 actions, with {columns} columns:", seconds(agent, logs))
        (reporting,) = best_times(partial(agents.diagnose, agent, logs[-1]), repeats=1)
        print(f"a report on 34 actions: {reporting:.0f} s (target 60)")

    logs = [ce.collect(sepsis, episodes, 0) for episodes in (1000, 4000)]
    print("Sepsis:", seconds(agents.SuperAgent(), logs))

    driving = gym.make("ConfoundedDriving-v0", problem=1000, horizon=20)
    logs = [ce.collect(driving, episodes, 0) for episodes in (625, 2500)]
    print("Driving, where U persists:", seconds(agents.SuperAgent(), logs))

    maze = ce.collect(gym.make("ConfoundedMaze-v0", problem=1000, states=30, actions=4, horizon=15, goal=False), 300, 0)
    ours, rival = best_times(*(partial(agent().fit, maze) for agent in (agents.SuperAgent, agents.ConservativeFQI)))
    print(f"a maze of 300 episodes: {ours / rival:.1f} times ConservativeFQI's time (target 20)")
    code = "import agents, gymnasium as gym, confounded_envs as ce\n"
    code += "agents.SuperAgent().fit(ce.collect(gym.make('ConfoundedProcess-v0', horizon=20, idle=1), 12_000, 0))"
    print(f"240,000 steps of three columns peak at {peak_megabytes(code):.0f} MB (target 1,000)")

    logs = [ce.collect(gym.make("ConfoundedTabularPOMDP-v0", horizon=horizon), 5000, 0) for horizon in (10, 40)]
    short, long = best_times(*(partial(agents.OperatorPlanner().fit, data) for data in logs))
    print(f"OperatorPlanner: horizon 10 {short:.2f} s, horizon 40 {long:.2f} s, ratio {long / short:.1f} (target 6)")
