"""A trained PPO is the expert on CartPole, and only it sees the pole's spin. It needs the sb3 extra.

python examples/ppo_expert.py
"""

import gymnasium as gym
from stable_baselines3 import PPO

import agents
import confounded_envs as ce

model = PPO("MlpPolicy", "CartPole-v1", n_steps=1024, seed=0).learn(4000)

# The model samples its actions, so the log has overlap with no added slips.
env = ce.Confound(gym.make("CartPole-v1"), hidden=[3], expert=model, proxy_noise=0.3, horizon=100)
data = ce.collect(env, episodes=200, seed=0)

for agent in (agents.FollowRecommendation(), agents.BehaviorCloning(), agents.SuperAgent()):
    score = ce.evaluate(agent.fit(data), env, episodes=200, seed=1)
    print(f"{type(agent).__name__}: {score.value:.0f} steps")
