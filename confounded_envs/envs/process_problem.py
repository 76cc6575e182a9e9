"""One member of ConfoundedProcess-v0's family: the dynamics, rewards and expert that a seed draws."""

from __future__ import annotations

import numpy as np

from confounded_envs.support import Array, softmax

REACH = 5.0  # The level never leaves plus or minus this.


def draw_settings(problem: int) -> dict[str, float]:
    """A value for each argument of the environment that was left open."""
    rng = np.random.default_rng([problem, 3])
    return {
        "horizon": round(4 * 10 ** rng.random()),
        "actions": int(rng.integers(2, 6)),
        "idle": int(rng.integers(0, 5)),
        "final_reward": bool(rng.random() < 0.3),
        "bias": round(rng.choice([-1, 1]) * rng.uniform(0, 1.6), 2),
        "slips": round(rng.uniform(0.05, 0.25), 2),
        "proxy_noise": round(rng.uniform(0.4, 1.1), 2),
    }


class ProcessProblem:
    """Methods broadcast over the level, the context, U and, on the last axis, the doses."""

    def __init__(self, problem: int, actions: int, bias: float, slips: float) -> None:
        rng = np.random.default_rng([problem, 4])
        self.bias = bias
        self.slips = slips
        self.doses = np.linspace(-1, 1, actions)
        self.floor = rng.uniform(-2, -0.8) if rng.random() < 0.6 else -REACH
        self.ceiling = rng.uniform(1.2, 2.5) if rng.random() < 0.5 else REACH
        self.decay = rng.uniform(0.75, 1)
        self.push = rng.uniform(0.5, 1)
        self.noise = rng.uniform(0.2, 0.4)
        self.demand = rng.uniform(0.3, 0.7)
        self.yield_ = rng.uniform(-0.3, 0.3)
        self.target = rng.uniform(-0.4, 0.8)
        self.shortage = rng.uniform(0.3, 1.2)
        self.holding = rng.uniform(0.15, 0.7)
        self.smooth = rng.random() < 0.3
        self.price = rng.uniform(0, 0.2)
        self.windfall = rng.uniform(-0.6, 0.6)
        self.context_slope, self.u_slope = rng.uniform(-0.4, 0.4, 2)
        self.reward_noise = rng.uniform(0.2, 0.6)
        self.sharpness = rng.uniform(1.5, 4)
        self.attention = rng.uniform(0.5, 1.2)
        self.heed = rng.random()
        self.unit = 10 ** rng.uniform(-0.5, 1.5)
        self.zero = rng.choice([0, self.floor])

    def next_level(self, level: Array, u: Array, dose: Array) -> Array:
        """Before the noise, the floor and the ceiling."""
        return self.decay * level + dose * (self.push + self.yield_ * u) - self.demand * u

    def worth(self, level: Array) -> Array:
        """What ending a step at this level earns."""
        gap = level - self.target
        size = 2 * np.tanh(gap / 1.5) ** 2 if self.smooth else np.abs(gap)
        return -size * np.where(gap < 0, self.shortage, self.holding)

    def running_reward(self, context: Array, u: Array, dose: Array) -> Array:
        return dose * (self.context_slope * context + self.u_slope * u - self.price) + self.windfall * u

    def advice(self, level: Array, context: Array, u: Array) -> Array:
        """Its chances, with the actions on a new last axis. The expert aims ``bias`` beyond the best level."""
        need = 0.6 * (self.target + self.bias - self.decay * level) + self.attention * self.demand * u
        aim = np.clip(need / self.push + self.heed * (self.context_slope * context + self.u_slope * u), -1.5, 1.5)
        odds = softmax(-self.sharpness * (self.doses - aim[..., None]) ** 2 / (self.doses[1] - self.doses[0]))
        return self.slips / len(self.doses) + (1 - self.slips) * odds
