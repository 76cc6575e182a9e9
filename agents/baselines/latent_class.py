"""Maximum likelihood over a finite U."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from agents.agent.base import Agent
from agents.core.errors import NotApplicable
from agents.core.rare_actions import supported, warn_of_rare_actions
from agents.core.saving import saveable
from agents.identification.proxies.requirements import require_proxies
from agents.regression.cells import MAX_LEVELS
from agents.regression.mixture import Factor, Likelihood, Mixture, expect, random_posterior, run_em
from agents.regression.scaling import KNEE, Scaling
from confounded_envs import Dataset, History
from confounded_envs.support import Array, check_int, one_hot, warn

MAX_CLASSES = 6
MAX_DESIGN_ENTRIES = 200_000_000
Structure = dict[str, Factor]


@saveable
@dataclass(eq=False, repr=False)
class LatentClassAgent(Agent):
    """Fits ``P(U | S) P(Z | U, S) P(W | U, S) P(A | U, Z, S) p(R | U, A, S)`` by EM, for one-step data.

    The policy maximises the posterior mean reward. BIC chooses which dependences to keep, each linear in S on the
    scale of the mean or the logit. A proxy column with at most 12 values is categorical, and any other is normal;
    columns are independent given U and S. The reward is normal, or Bernoulli if it has two values. That assumes more
    than a bridge does, and in return uses weak proxies far better.

    Args:
        n_classes: by default up to 6. The Hannan-Quinn criterion admits the second, and BIC any more. If they admit
            none, the advice is kept. Pass 1 to state that there is no confounding.
        restarts: random starts for each number of classes.

    Attributes:
        n_classes_: the number of classes.
        dependences_: the optional dependences that BIC kept.
        selection_: the BIC of each number of classes tried.
    """

    keeps_advice_ = False

    n_classes: int | None = None
    restarts: int = 5
    use_recommendation: bool = True
    use_z: bool = True
    seed: int | None = 0

    def _fit(self, data: Dataset, rng: np.random.Generator) -> None:
        self._check(data)
        self.allowed_ = supported(data.action, data.n_actions)
        warn_of_rare_actions(data, [self.allowed_])
        self.state_scaling_ = Scaling.fit(data.observation, KNEE)
        self.z_scaling_ = Scaling.fit(data.z, KNEE)
        columns = {f"Z{i}": z for i, z in enumerate(data.z.T)} | {f"W{i}": w for i, w in enumerate(data.w.T)}
        self.codings_ = {name: _coding(column, MAX_LEVELS) for name, column in columns.items()}
        self.codings_["R"] = _coding(data.reward, 2)
        observed = {name: self._encode(name, column) for name, column in {**columns, "R": data.reward}.items()}
        observed["A"] = data.recommendation
        inputs = self._inputs(data.observation, data.z, data.action)
        self.selection_: list[dict[str, float]] = []
        best: Mixture | None = None
        for classes in range(1, MAX_CLASSES + 1) if self.n_classes is None else [self.n_classes]:
            structure, fit, kept = self._search(inputs, observed, classes, rng)
            self.selection_.append({"classes": classes, "bic": float(fit.bic)})
            if best is not None and not _improves(fit, best):
                break
            best = fit
            self.n_classes_ = classes
            self.structure_ = structure
            self.dependences_ = kept
            self.parameters_ = dict(zip(structure, fit.parameters, strict=True))
            posterior = fit.posterior
        if not self.use_z and "Z -> A" in self.dependences_:
            self._forget_z(inputs, data.recommendation, posterior)
        found_one = self.n_classes is None and self.n_classes_ == 1
        self.keeps_advice_ = found_one and self.use_recommendation
        if found_one:
            result = "the advice is kept" if self.keeps_advice_ else "confounding is not corrected"
            warn(f"LatentClassAgent found one class: the proxies show no hidden state, so {result}")

    def _forget_z(self, inputs: Array, advice: Array, posterior: Array) -> None:
        """Replace P(A | U, Z, S) by P(A | U, S), for a policy that does not see Z."""
        kept = frozenset(self.dependences_) - {"Z -> A"} | {"U -> A", "S -> A"}
        self.structure_["A"] = self._structure(self.n_classes_, kept)["A"]
        likelihood = Likelihood(self.structure_["A"], inputs, advice, self.n_classes_)
        self.parameters_["A"] = likelihood.start()
        for _ in range(25):
            self.parameters_["A"] = likelihood.improve(self.parameters_["A"], posterior)

    def _check(self, data: Dataset) -> None:
        if data.lengths.max() > 1 or data.probability is not None:
            raise NotApplicable(
                "LatentClassAgent takes a sample of one-step episodes: use OperatorPlanner or ProximalFQI"
            )
        require_proxies("LatentClassAgent", data, "w", "z")
        check_int("restarts", self.restarts, 1, 1000)
        if self.n_classes is not None:
            check_int("n_classes", self.n_classes, 1, 20)
        entries = len(data) * data.n_actions * (1 + data.observation.shape[1]) * (self.n_classes or 3) ** 2
        if entries > MAX_DESIGN_ENTRIES:
            raise NotApplicable("too many rows x actions x state columns for LatentClassAgent: use ProximalBandit")

    def _encode(self, name: str, column: Array) -> Array:
        """A category's number (the nearest, for a value never seen), or a standardised number."""
        categorical, numbers = self.codings_[name]
        return np.abs(column[:, None] - numbers).argmin(axis=1) if categorical else (column - numbers[0]) / numbers[1]

    def _inputs(self, state: Array, z: Array, action: Array) -> Array:
        """The columns that factors choose from: 1, S, Z, the action's indicators, and S times each of them."""
        state = self.state_scaling_(state)
        taken = one_hot(action, self.n_actions_)
        products = (taken[:, :, None] * state[:, None, :]).reshape(len(state), -1)
        return np.hstack([np.ones((len(state), 1)), state, self.z_scaling_(z), taken, products])

    def _structure(self, classes: int, kept: frozenset[str]) -> Structure:
        widths = [1, len(self.state_scaling_.scale), len(self.z_scaling_.scale), self.n_actions_]
        blocks = np.split(np.arange(sum(widths) + widths[1] * widths[3]), np.cumsum(widths))
        one, s, z, a, sa = (tuple(block.tolist()) for block in blocks)
        levels = {name: len(numbers) if categorical else 0 for name, (categorical, numbers) in self.codings_.items()}

        def if_kept(dependence: str, columns: tuple[int, ...]) -> tuple[int, ...]:
            return columns if dependence in kept else ()

        structure = {"U": Factor(classes, (), one + if_kept("S -> U", s))}
        for name in levels:
            structure[name] = Factor(levels[name], one, if_kept(f"S -> {name[0]}", s))
        advice = Factor(self.n_actions_, (), one + if_kept("S -> A", s) + if_kept("Z -> A", z))
        structure["A"] = advice.adding(own=if_kept("U -> A", one))
        structure["R"] = Factor(levels["R"], a, if_kept("S -> R", sa)).adding(own=if_kept("S x U -> R", sa))
        return structure

    def _search(
        self, inputs: Array, observed: dict[str, Array], classes: int, rng: np.random.Generator
    ) -> tuple[Structure, Mixture, list[str]]:
        """Restart EM, and then toggle one dependence at a time for as long as BIC falls.

        The search starts from both the fullest and the barest model, because either can end at a local optimum.
        """
        built: dict[tuple[str, Factor], Likelihood] = {}

        def run(kept: frozenset[str], posterior: Array, rounds: int) -> Mixture:
            factors = list(self._structure(classes, kept).items())
            for name, factor in factors:
                if (name, factor) not in built:
                    built[name, factor] = Likelihood(factor, inputs, observed.get(name), classes)
            return run_em([built[key] for key in factors], posterior, rounds)

        options = ["Z -> A", "U -> A"]
        if len(self.state_scaling_.scale):
            options = ["S x U -> R", "S -> U", "S -> R", "S -> Z", "S -> W", "S -> A", *options]

        def descend(kept: frozenset[str]) -> tuple[frozenset[str], Mixture]:
            starts = _starts(observed, classes, self.restarts if classes > 1 else 1, rng)
            fit = max((run(kept, start, 6) for start in starts), key=lambda each: each.log_likelihood)
            fit = run(kept, fit.posterior, 40)
            changed = True
            while changed:
                changed = False
                for option in options:
                    toggled = run(kept ^ {option}, fit.posterior, 20)
                    if toggled.bic < fit.bic - 0.5:
                        kept = kept ^ {option}
                        fit = toggled
                        changed = True
            return kept, fit

        kept, fit = min(descend(frozenset(options)), descend(frozenset({"U -> A"})), key=lambda each: each[1].bic)
        return self._structure(classes, kept), run(kept, fit.posterior, 200), sorted(kept)

    def _settled(self) -> dict[str, object]:
        return {"classes": self.n_classes_, "dependences": self.dependences_}

    def _act(self, history: History) -> Array:
        return history.recommendation if self.keeps_advice_ else self._values_at(history).argmax(axis=1)

    def _values_at(self, history: History) -> Array:
        n = len(history)
        state = history.observation
        z = history.z if self.use_z else np.zeros((n, len(self.z_scaling_.scale)))
        evidence: dict[str, Array | None] = {"U": None}
        if self.use_z:
            evidence |= {f"Z{i}": self._encode(f"Z{i}", column) for i, column in enumerate(z.T)}
        if self.use_recommendation:
            evidence["A"] = history.recommendation
        inputs = self._inputs(state, z, np.zeros(n, dtype=int))
        likelihoods = [Likelihood(self.structure_[name], inputs, y, self.n_classes_) for name, y in evidence.items()]
        posterior = expect(likelihoods, [self.parameters_[name] for name in evidence]).posterior
        values = np.full((self.n_actions_, n), -np.inf)
        for action in np.flatnonzero(self.allowed_):
            inputs = self._inputs(state, z, np.full(n, action))
            reward = Likelihood(self.structure_["R"], inputs, np.zeros(n), self.n_classes_)
            values[action] = (posterior * reward.mean(self.parameters_["R"])).sum(axis=0)
        categorical, numbers = self.codings_["R"]
        return values.T * (numbers[1] - numbers[0] if categorical else numbers[1])


def _improves(fit: Mixture, fewer: Mixture) -> bool:
    """Whether one more class is worth its parameters.

    BIC decides, except for the second class. A missed confounder costs more than a spare class, so that one need only
    pass the Hannan-Quinn criterion, which is lighter and still consistent.
    """
    classes, rows = fewer.posterior.shape
    if classes > 1:
        return fit.bic < fewer.bic
    added = sum(map(len, fit.parameters)) - sum(map(len, fewer.parameters))
    return fit.log_likelihood - fewer.log_likelihood > added * np.log(np.log(max(rows, 16)))


def _coding(column: Array, most: int) -> tuple[bool, Array]:
    """Whether a column is categorical, and then its values, or else its mean and standard deviation."""
    values = np.unique(column)
    if 2 <= len(values) <= most:
        return True, values
    return False, np.array([column.mean(), column.std() or 1.0])


def _starts(observed: dict[str, Array], classes: int, count: int, rng: np.random.Generator) -> Iterator[Array]:
    clues = np.column_stack([column for name, column in observed.items() if name != "R"])
    signals = (clues - clues.mean(axis=0)) / (clues.std(axis=0) + 1e-12)
    return (random_posterior(signals, classes, rng) for _ in range(count))
