"""In MiniGrid the agent sees a few squares, and an expert who reads the map knows the way. It needs minigrid.

python examples/minigrid_expert.py
"""

import gymnasium as gym
import numpy as np

import agents
import confounded_envs as ce

LEFT = 0
RIGHT = 1
FORWARD = 2


def way_to_goal(task):
    """How many squares the goal lies ahead, and to the right."""
    world = task.unwrapped
    offset = np.array([world.width - 2, world.height - 2]) - world.agent_pos
    return offset @ world.dir_vec, offset @ world.right_vec


def image_and_way(observation, task):
    """The mission is text, and is left out."""
    return observation["image"], way_to_goal(task)


def guide(observation, task):
    """The chance of each action. The guide is absent-minded, and often turns or walks at random."""
    ahead, right = way_to_goal(task)
    chances = np.zeros(task.action_space.n)
    chances[[LEFT, RIGHT, FORWARD]] = 0.2
    chances[FORWARD if ahead > 0 else RIGHT if right > 0 else LEFT] += 0.4
    return chances


def make_room():
    task = gym.make("minigrid:MiniGrid-Empty-Random-6x6-v0", agent_view_size=3, max_steps=20)
    return ce.Confound(task, image_and_way, guide, observation_space=task.observation_space["image"], horizon=20)


if __name__ == "__main__":
    env = make_room()
    data = ce.collect(env, episodes=300, seed=0)
    print(f"the log holds {data.observation.dtype} images of shape {data.observation.shape[1:]}")
    for agent in (agents.FollowRecommendation(), agents.BehaviorCloning(), agents.SuperAgent()):
        score = ce.evaluate(agent.fit(data), env, episodes=200, seed=1)
        print(f"{type(agent).__name__}: {score.value:.2f}")
