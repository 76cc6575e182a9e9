"""Small tasks whose secret is in the task, and not in its observation."""

import gymnasium as gym
import numpy as np

import confounded_envs as ce


class Doors(gym.Env):
    """A prize is behind one of three doors, drawn anew at each step. Opening that door earns ``worth``."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(3)

    def __init__(self, steps=3):
        self.steps, self.worth = steps, 1.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return 0, self.hide()

    def hide(self):
        self.prize = int(self.np_random.integers(3))
        return {"prize": self.prize}

    def step(self, action):
        reward = self.worth * (action == self.prize)
        self.t += 1
        return 0, reward, self.t == self.steps, False, self.hide()


def doors(expert, task=None, hidden=lambda seen, task: (seen, [task.unwrapped.prize]), **options):
    return ce.Confound(task or Doors(), hidden, expert, observation_space=Doors.observation_space, **options)


def knows(seen, task):
    return task.unwrapped.prize


class Endless(gym.Env):
    """Shows uniform noise, or samples of another space, and pays 1 a step."""

    action_space = gym.spaces.Discrete(4)

    def __init__(self, space=None):
        self.observation_space = space or gym.spaces.Box(0, 1, (2,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.observation_space.seed(int(self.np_random.integers(2**31)))
        return self.observation_space.sample(), {}

    def step(self, action):
        return self.observation_space.sample(), 1.0, False, False, {}
