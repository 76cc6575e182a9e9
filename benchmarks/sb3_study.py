"""Online PPO and an offline DQN on the discrete bandit, as exact values. Needs the sb3 extra."""

from studying import make, over_datasets

import agents
import confounded_envs as ce
from confounded_envs.rollouts.sb3 import as_policy


def trial(seed: int) -> list[float]:
    env, fair = make("Bandit", epsilon=0.9), make("Bandit", epsilon=0.5)
    models = [agents.train_ppo(env, 10_000, use, seed=seed, batch_size=256) for use in (True, False)]
    policies = [as_policy(model, env.observation_space) for model in models]
    policies += [agents.OfflineDQN(1000, seed=seed).fit(ce.collect(log, 5000, seed)) for log in (env, fair)]
    return [ce.exact_value(policy, env) for policy in policies]


if __name__ == "__main__":
    names = ["PPO with the recommendation", "PPO without", "DQN on the confounded log", "DQN on a randomised log"]
    for name, values in zip(names, over_datasets(trial, 6).T, strict=True):
        print(f"{name}: mean {values.mean():.3f}, from {values.min():.3f} to {values.max():.3f}")
    print("super optimum 0.2, common optimum 0.05")
