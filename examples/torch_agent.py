"""A conservative Q-network of your own, trained on a Dataset's transitions. It needs the torch extra.

python examples/torch_agent.py
superrl bench core --quick --agent torch_agent:QNetwork    # from this folder
"""

import copy

import gymnasium as gym
import numpy as np
import torch

import confounded_envs as ce


class QNetwork:
    """Ordinary offline RL: it reads neither the advice nor the proxies."""

    def __init__(self, steps: int = 600, caution: float = 0.5, seed: int = 0) -> None:
        self.steps = steps
        self.caution = caution
        self.seed = seed

    def fit(self, data: ce.Dataset) -> "QNetwork":
        torch.manual_seed(self.seed)
        log = data.transitions()
        self.mean = log.observation.mean(axis=0)
        self.spread = log.observation.std(axis=0) + 1e-9
        state = self._scaled(log.observation)
        following = self._scaled(log.next_observation)
        action = torch.tensor(log.action)
        reward = torch.tensor(log.reward).float()
        done = torch.tensor(log.done)

        layers = torch.nn.Linear(state.shape[1], 64), torch.nn.ReLU(), torch.nn.Linear(64, data.n_actions)
        self.q = torch.nn.Sequential(*layers)
        optimiser = torch.optim.Adam(self.q.parameters(), lr=0.01)
        for step in range(self.steps):
            if step % 50 == 0:
                frozen = copy.deepcopy(self.q).requires_grad_(False)
            rows = torch.randint(len(action), (256,))
            target = reward[rows] + 0.9 * ~done[rows] * frozen(following[rows]).amax(dim=1)
            values = self.q(state[rows])
            error = torch.nn.functional.mse_loss(values[torch.arange(len(rows)), action[rows]], target)
            away_from_the_log = torch.nn.functional.cross_entropy(values, action[rows])
            optimiser.zero_grad()
            (error + self.caution * away_from_the_log).backward()
            optimiser.step()
        return self

    def act(self, history: ce.History) -> np.ndarray:
        with torch.no_grad():
            return self.q(self._scaled(history.observation)).argmax(dim=1).numpy()

    def _scaled(self, observation: np.ndarray) -> torch.Tensor:
        return torch.tensor((observation - self.mean) / self.spread).float()


if __name__ == "__main__":
    env = gym.make("ConfoundedInvestment-v0")
    score = ce.evaluate(QNetwork().fit(ce.collect(env, 1000, seed=0)), env, seed=1)
    print(f"QNetwork earns {score.value:.2f}, the expert {ce.behavior_value(env):.2f}, regret {score.regret:.2f}")
