"""From an environment to a super-policy and its regret."""

import gymnasium as gym

import agents
import confounded_envs as ce

env = gym.make("ConfoundedPOMDP-v0", horizon=5)
data = ce.collect(env, episodes=2000, seed=0)

policies = {
    "behavior agent": agents.FollowRecommendation(),
    "common policy": agents.SuperAgent(use_recommendation=False).fit(data),
    "super-policy": agents.SuperAgent().fit(data),
}
for name, policy in policies.items():
    score = ce.evaluate(policy, env, episodes=20_000, seed=1)
    print(f"{name}: value {score.value:.3f} +- {score.stderr:.3f}, regret {score.regret:.3f}")
