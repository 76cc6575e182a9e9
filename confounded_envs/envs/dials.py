"""Ways in which Trading, Driving and Stimulation can be made more like a real log."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from confounded_envs.support import Array, check_choice, check_int, check_range

#: A heavy loss is Pareto with this index, so it has a variance and no third moment.
TAIL_INDEX = 2.5
MEAN_HEAVY_LOSS = TAIL_INDEX / (TAIL_INDEX - 1)
MEDIAN_COUNT = 2


@dataclass(frozen=True, kw_only=True)
class Dials:
    """All are off by default. At every setting Z and W stay valid proxies, given the earlier steps and U's path.

    W's *own part* is its offset and its noise, mixed as U is into the level L. The dose d is the action, from -1 to 1.
    What a dial adds to the reward is paid at once, even with ``final_reward``.

    - ``w_to_reward`` (-10 to 10): the reward gains this times W's own part.
    - ``w_to_state`` (-10 to 10): so does the next carry, bend or medication.
    - ``w_offset`` and ``z_offset`` (0 to 10): each episode's W or Z reads high or low throughout, by a normal offset
      for each factor, with this standard deviation.
    - ``style`` (0 to 10): each episode's expert is keen or reluctant throughout. Their aim has a normal offset with
      this standard deviation.
    - ``memory`` (0 to 10): the expert remembers their own advice. Their aim gains this times their habit, which starts
      at 0 and moves half of the way to each dose that they advise.
    - ``delayed_effect`` (-10 to 10) and ``delay`` (3; 1 to 10): a dose costs ``delayed_effect d`` now, and earns as
      much ``delay`` steps later, if the episode lasts.
    - ``heavy_losses`` (0 to 100): the least size of a rare loss, which is Pareto with index 2.5. Its chance is
      ``0.03 expit(-2 d L)`` a step, and in Driving ``0.03 expit(2 d L)``: highest where the dose goes against L.
    - ``proxies``: ``"normal"``, ``"skewed"`` or ``"counted"``. A skewed W or Z is ``exp(x)``, where x is the normal one
      in units of ``sqrt(1 + noise^2 + offset^2)``. A counted one is ``floor(2 exp(x))``.
    """

    w_to_reward: float = 0.0
    w_to_state: float = 0.0
    w_offset: float = 0.0
    z_offset: float = 0.0
    style: float = 0.0
    memory: float = 0.0
    delayed_effect: float = 0.0
    delay: int = 3
    heavy_losses: float = 0.0
    proxies: str = "normal"

    def check_dials(self) -> None:
        for name in ("w_to_reward", "w_to_state", "delayed_effect"):
            check_range(name, getattr(self, name), -10, 10)
        for name in ("w_offset", "z_offset", "style", "memory"):
            check_range(name, getattr(self, name), 0, 10)
        check_int("delay", self.delay, 1, 10)
        check_range("heavy_losses", self.heavy_losses, 0, 100)
        check_choice("proxies", self.proxies, ("normal", "skewed", "counted"))

    @property
    def mean_heavy_loss(self) -> float:
        return self.heavy_losses * MEAN_HEAVY_LOSS

    def recorded(self, normal: Array, noise: float, offset: float) -> Array:
        """A proxy in the form that the log has."""
        if self.proxies == "normal":
            return normal
        skewed = np.exp(normal / np.sqrt(1 + noise**2 + offset**2))
        return skewed if self.proxies == "skewed" else np.floor(MEDIAN_COUNT * skewed)

    def as_normal(self, recorded: Array, noise: float, offset: float) -> Array:
        """Undoes :meth:`recorded`. A count stands for the middle of its range."""
        if self.proxies == "normal":
            return recorded
        skewed = recorded if self.proxies == "skewed" else (recorded + 0.5) / MEDIAN_COUNT
        return np.log(skewed) * np.sqrt(1 + noise**2 + offset**2)


def heavy_loss(rng: np.random.Generator, n: int) -> Array:
    """At least 1, and ``MEAN_HEAVY_LOSS`` on average."""
    return 1 + rng.pareto(TAIL_INDEX, n)


def lasting_offsets(rng: np.random.Generator, spread: float, shape: tuple[int, ...]) -> Array:
    """A dial that is off draws nothing, and so leaves a seed's episodes as they are."""
    return spread * rng.standard_normal(shape) if spread else np.zeros(shape)
