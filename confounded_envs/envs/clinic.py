"""ConfoundedClinic-v0."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from confounded_envs.envs.clinic_problem import Problem
from confounded_envs.envs.model import Assumptions, Model, Situation, real_box
from confounded_envs.support import Array, check_choice, check_flag, check_int, check_range, draw, softmax
from confounded_envs.support.gym_types import Space

SLIPS = 0.04


@dataclass(frozen=True)
class Clinic(Model):
    """A family of tables like those that analysts bring: many mixed columns, and a decent expert with a blind spot.

    ## Description
    ``problem`` seeds one member of the family. Its columns are correlated, and are in turn normal, binary, log-normal
    and ordinal, each in units of its own. U has one or two factors, each a function of the columns plus a standard
    normal. W and Z each read U, plus another function of the columns, plus normal noise.

    The score of an action is a baseline that all actions share, plus its effect. Both depend on the columns and on U.
    The expert sees U and knows the effects, except for one part that depends on the columns, and has a bias of their
    own. The advice is a softmax of ``skill`` times what they believe, and is uniform 4 times in 100.

    ## Spaces
    The observation is a ``Box`` of ``columns`` float64. The action is ``Discrete(actions)``.

    ## Rewards and episode end
    The score plus standard normal noise or, with ``binary``, 1 with probability ``expit(score)``.
    An episode is one step.

    ## Info
    ``U``, ``W``, ``Z`` and ``O_0`` (equal to Z) have a column for each factor.

    ## Arguments
    - ``problem`` (0): the seed of the problem. The seed of ``reset`` draws patients.
    - ``columns`` (20): from 3 to 500.
    - ``dense`` (false): every column matters a little, where otherwise a few matter a lot.
    - ``curved`` (false): adds bends, thresholds and products of columns, and makes effects curved in U.
    - ``actions`` (2): 2 to 4.
    - ``factors`` (1): 1 or 2.
    - ``binary`` (false): a 0/1 outcome. No exact bridge exists then.
    - ``proxy_noise`` (0.7): its standard deviation. At 2.5, W and Z are correlated 0.14 given the columns.
    - ``skill`` (1.5): 0 is a random expert, and 4 a very good one.
    - ``shape`` ("lines"): "tree" makes the baseline and the effects small trees, and "network" small networks.
    - ``levels`` (0): up to 200. Adds a category with that many levels, some rare, as indicators of all but the first.
    - ``proxy_levels`` (0): 2 to 20 cuts W and Z into that many bands. No exact bridge exists then.
    - ``rarity`` (0): with ``binary``, up to 6. It is taken off the score, so at 3 about one outcome in ten is 1.
    - ``skewed`` (false): the noise of the reward is log-normal, with the same mean and variance.
    """

    problem: int = 0
    columns: int = 20
    dense: bool = False
    curved: bool = False
    actions: int = 2
    factors: int = 1
    binary: bool = False
    proxy_noise: float = 0.7
    skill: float = 1.5
    shape: str = "lines"
    levels: int = 0
    proxy_levels: int = 0
    rarity: float = 0.0
    skewed: bool = False

    def __post_init__(self) -> None:
        check_int("horizon", self.horizon, 1, 1)
        check_int("problem", self.problem, 0)
        check_int("columns", self.columns, 3, 500)
        check_int("actions", self.actions, 2, 4)
        check_int("factors", self.factors, 1, 2)
        check_range("proxy_noise", self.proxy_noise, 0, 10)
        check_range("skill", self.skill, -6, 6)
        check_choice("shape", self.shape, ("lines", "tree", "network"))
        check_int("levels", self.levels, 2 * bool(self.levels), 200)
        check_int("proxy_levels", self.proxy_levels, 2 * bool(self.proxy_levels), 20)
        check_range("rarity", self.rarity, 0, 6)
        if (self.rarity and not self.binary) or (self.skewed and self.binary):
            raise ValueError("rarity goes with binary=True, and skewed with binary=False")
        if self.proxy_levels and self.proxy_noise < 0.3:
            raise ValueError("proxy_levels needs a proxy_noise of at least 0.3")
        for name in ("dense", "curved", "binary", "skewed"):
            check_flag(name, getattr(self, name))

    @cached_property
    def drawn(self) -> Problem:
        return Problem(
            self.problem, self.columns, self.actions, self.factors, self.dense, self.curved, self.shape, self.levels
        )

    @property
    def n_actions(self) -> int:
        return self.actions

    @property
    def observation_space(self) -> Space:
        return real_box(self.columns + max(self.levels - 1, 0))

    @property
    def band_edges(self) -> Array:
        """Where a coarse proxy passes from one band to the next."""
        return np.hypot(1.2, self.proxy_noise) * np.linspace(-1.5, 1.5, self.proxy_levels + 1)[1:-1]

    def recorded(self, proxy: Array) -> Array:
        return np.searchsorted(self.band_edges, proxy) * 1.0 if self.proxy_levels else proxy

    def laws(self, state: Array, offsets: Array) -> tuple[Array, Array]:
        """Each action's mean reward and chance of being advised, (n, m, actions), at (n, m, factors) offsets of U."""
        scores, beliefs = self.drawn.scores(state, offsets)
        advice = SLIPS / self.actions + (1 - SLIPS) * softmax(self.skill * beliefs)
        return 0.5 + 0.5 * np.tanh((scores - self.rarity) / 2) if self.binary else scores, advice

    def reset(self, rng: np.random.Generator, n: int) -> Situation:
        state = self.drawn.state(rng.standard_normal((n, self.drawn.normals)))
        offset, w_noise, z_noise = rng.standard_normal((3, n, self.factors))
        u_centre, w_centre, z_centre = self.drawn.centres(state)
        return Situation(
            observation=state,
            U=u_centre + offset,
            W=self.recorded(w_centre + offset + self.proxy_noise * w_noise),
            Z=self.recorded(z_centre + offset + self.proxy_noise * z_noise),
            recommendation=draw(self.laws(state, offset[:, None])[1][:, 0], rng.random(n)),
        )

    def mean_rewards(self, state: Array, u: Array) -> Array:
        """(n, actions)."""
        return self.laws(state, (u - self.drawn.centres(state)[0])[:, None])[0][:, 0]

    def step(self, rng: np.random.Generator, now: Situation, action: Array) -> tuple[Situation, Array]:
        mean = self.mean_rewards(now.observation, now.U)[np.arange(len(action)), action]
        if self.binary:
            return now, (rng.random(len(action)) < mean).astype(float)
        noise = rng.standard_normal(len(action))
        return now, mean + ((np.exp(noise - 0.5) - 1) / np.sqrt(np.expm1(1)) if self.skewed else noise)

    @property
    def assumptions(self) -> Assumptions:
        exact = (not self.binary or self.proxy_noise == 0) and not self.proxy_levels
        return Assumptions(memoryless=True, valid_z=True, valid_w=True, bridge_exists=exact, overlap=True)
