"""Small tables of one decision with valid proxies, in which the best super-policy is known.

U is normal about a function of the state. It lowers the outcome, and changes the treatment's effect. The expert sees
it, underrates what the state says of the effect, and has habits of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import confounded_envs as ce
from confounded_envs.support import Array

PEOPLE = 6000  # A table's rows are drawn from so many, each with a U of its own.
OFFSETS = np.linspace(-4, 4, 33)  # Of U from its centre, for the posterior.
SIZE = 0.6  # The standard deviation of each function of the state.
PARTS = ("u", "z", "w", "base", "effect", "habit")


@dataclass(frozen=True)
class Kind:
    """``skill`` is the slope of the expert's log odds in the effect that it perceives, and ``habit`` their bias."""

    rows: int = 1000
    columns: int = 20
    surface: str = "sum"
    proxies: str = "normal"
    outcome: str = "normal"
    skill: float = 1.5
    habit: float = 1.0
    insight: float = 0.4
    sites: int = 0


GOOD = {"skill": 4.0, "habit": 0.3}
KINDS = {
    "sums": Kind(rows=500),
    "trees": Kind(surface="trees"),
    "network": Kind(surface="network"),
    "good expert, sums": Kind(**GOOD),
    "good expert, trees": Kind(surface="trees", **GOOD),
    "good expert, trees, 2,000 rows": Kind(rows=2000, columns=10, surface="trees", **GOOD),
    "good expert, network": Kind(surface="network", **GOOD),
    "good expert, 250 rows": Kind(rows=250, columns=5, **GOOD),
    "nearly right expert": Kind(rows=600, columns=5, skill=3.0, habit=0.2, insight=1.0),
    "counted proxies": Kind(proxies="count", columns=10),
    "yes-or-no proxies": Kind(proxies="flags", columns=10),
    "proxies with a ceiling": Kind(proxies="ceiling", columns=10, surface="trees"),
    "skewed costs": Kind(outcome="cost", columns=10),
    "rare events": Kind(rows=2000, outcome="rare", columns=10),
    "an effect past a threshold": Kind(outcome="threshold", columns=10, **GOOD),
    "sites": Kind(columns=10, sites=15),
}


def _people(rng: np.random.Generator, count: int) -> Array:
    """Correlated columns, which are normal, skewed and yes-or-no in turn."""
    latent = rng.normal(size=(PEOPLE, 3)) @ rng.normal(size=(3, count)) / 3 + rng.normal(size=(PEOPLE, count))
    latent /= latent.std(axis=0)
    latent[:, 1::3] = np.exp(0.6 * latent[:, 1::3])
    latent[:, 2::3] = latent[:, 2::3] > rng.uniform(-1, 1, latent[:, 2::3].shape[1])
    return latent.round(2)


def _sum(rng: np.random.Generator, x: Array) -> Array:
    line, bend, step = x[:, rng.choice(x.shape[1], 3, replace=False)].T
    return rng.choice([-1, 1], 3) @ np.array([line, np.tanh(2 * bend), step > 0.25])


def _trees(rng: np.random.Generator, x: Array) -> Array:
    """Two trees with eight leaves each."""
    total = np.zeros(len(x))
    for _ in range(2):
        leaf = np.zeros(len(x), dtype=int)
        for depth in range(3):
            column = rng.integers(x.shape[1], size=2**depth)
            cut = rng.uniform(-0.5, 0.4, 2**depth)
            leaf = 2 * leaf + (x[np.arange(len(x)), column[leaf]] > cut[leaf])
        total += rng.normal(size=8)[leaf]
    return total


def _network(rng: np.random.Generator, x: Array) -> Array:
    inputs = x[:, rng.choice(x.shape[1], 5, replace=False)]
    return np.abs(inputs @ rng.normal(size=(5, 4)) + rng.normal(size=4)) @ rng.normal(size=4)


SURFACES: dict[str, Callable[[np.random.Generator, Array], Array]] = {"sum": _sum, "trees": _trees, "network": _network}


class Cases(NamedTuple):
    """A table, each row's mean reward under both actions, and what the best super-policy does."""

    table: pd.DataFrame
    means: Array
    best: Array

    def gain(self, actions: Array) -> float:
        """Over the expert."""
        return float(np.mean((actions - self.table.action) * (self.means[:, 1] - self.means[:, 0])))


class Problem:
    def __init__(self, kind: Kind, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.kind = kind
        self.people = pd.DataFrame(_people(rng, kind.columns)).add_prefix("x")
        x = stats.zscore(self.people.to_numpy()).clip(-3, 3)
        self.parts = {name: SIZE * stats.zscore(SURFACES[kind.surface](rng, x)) for name in PARTS}
        self.slope = rng.choice([-1, 1]) * rng.uniform(0.5, 0.9)
        self.shift = rng.uniform(-0.3, 0.3)
        if kind.sites:
            site = rng.integers(kind.sites, size=PEOPLE)
            self.people["site"] = [f"site {each}" for each in site]
            for name in ("base", "effect"):
                self.parts[name] += 0.5 * rng.normal(size=kind.sites)[site]

    def _means(self, parts: dict[str, Array], u: Array) -> Array:
        """With the actions on a last axis."""
        through_u = self.slope * u
        if self.kind.outcome == "threshold":
            through_u = np.sign(self.slope) * (1.5 * expit(4 * u - 2) - 0.5)
        untreated = parts["base"] - u
        means = np.stack([untreated, untreated + parts["effect"] + self.shift + through_u], axis=-1)
        if self.kind.outcome == "cost":
            return -np.exp(-0.6 * means)
        return -expit(-3 - means) if self.kind.outcome == "rare" else means

    def _rewards(self, rng: np.random.Generator, means: Array) -> Array:
        if self.kind.outcome == "cost":
            return means * rng.exponential(size=len(means))
        if self.kind.outcome == "rare":
            return -1.0 * (rng.random(len(means)) < -means)
        return means + rng.normal(size=len(means))

    def _treats(self, parts: dict[str, Array], u: Array) -> Array:
        kind = self.kind
        return expit(kind.skill * (kind.insight * parts["effect"] + self.slope * u) + kind.habit * parts["habit"])

    def _proxy(self, centre: Array) -> stats.distributions.rv_frozen:
        """Its law, with its columns on a last axis."""
        centre = centre[..., None]
        if self.kind.proxies == "count":
            return stats.poisson(np.exp(0.5 + 0.7 * centre))
        if self.kind.proxies == "flags":
            return stats.bernoulli(expit(1.5 * centre + np.array([-1, 0, 1])))
        return stats.norm(2.5 * np.tanh(0.4 + 0.8 * centre) if self.kind.proxies == "ceiling" else centre)

    def cases(self, count: int, seed: int) -> Cases:
        rng = np.random.default_rng(seed)
        who = rng.integers(PEOPLE, size=count)
        parts = {name: values[who, None] for name, values in self.parts.items()}
        u = parts["u"] / 2 + rng.normal(size=(count, 1))
        z, w = (self._proxy(u + parts[name]).rvs(random_state=rng).reshape(count, -1) for name in "zw")
        action = (rng.random(count) < self._treats(parts, u)[:, 0]) * 1
        means = self._means(parts, u)[:, 0]

        possible = parts["u"] / 2 + OFFSETS
        law = self._proxy(possible + parts["z"])
        posterior = stats.norm.pdf(OFFSETS) * (law.pmf if hasattr(law.dist, "pmf") else law.pdf)(z[:, None]).prod(
            axis=-1
        )
        posterior *= np.abs(1 - action[:, None] - self._treats(parts, possible))
        best = np.einsum("no,noa->na", posterior, self._means(parts, possible)).argmax(axis=1)

        proxies = [pd.DataFrame(values).add_prefix(name) for name, values in (("z", z), ("w", w))]
        table = pd.concat([self.people.iloc[who].reset_index(drop=True), *proxies], axis=1)
        reward = self._rewards(rng, means[np.arange(count), action])
        return Cases(table.assign(action=action, reward=reward), means, best)

    def log(self, seed: int) -> ce.Dataset:
        table = self.cases(self.kind.rows, seed).table
        z, w = ([column for column in table if column.startswith(name)] for name in "zw")
        return ce.Dataset.from_table(table, state=list(self.people), z=z, w=w, action="action", reward="reward")
