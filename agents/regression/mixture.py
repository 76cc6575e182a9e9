"""A finite mixture whose factors are generalised linear models, fitted by EM."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from agents.core.saving import saveable
from confounded_envs.support import Array, cell_index, one_hot

MIN_VARIANCE = 1e-3  # Of a standardised column. It keeps a class from collapsing onto tied values.
RIDGE = 1e-3  # Keeps a logit finite where a cell is pure.
TOLERANCE = 5e-3  # Of a round's gain in the log likelihood.


@saveable
@dataclass(frozen=True)
class Factor:
    """The form of one factor P(y | U, inputs).

    Attributes:
        levels: the number of categories, or 0 for a normal y with one variance.
        own: columns of the inputs whose coefficients differ by class.
        shared: columns whose coefficients do not.
    """

    levels: int
    own: tuple[int, ...]
    shared: tuple[int, ...] = ()

    def design(self, inputs: Array, classes: int) -> Array:
        """The rows of each class in turn, with a column for each coefficient."""
        return np.hstack([np.kron(np.eye(classes), inputs[:, self.own]), np.tile(inputs[:, self.shared], (classes, 1))])

    def adding(self, own: tuple[int, ...]) -> Factor:
        return replace(self, own=self.own + own, shared=tuple(j for j in self.shared if j not in own))


def log_softmax(logits: Array) -> Array:
    """Log-probabilities along the first axis, with a logit of 0 put in front for the first category."""
    logits = np.concatenate([np.zeros((1, logits.shape[1])), logits])
    logits -= logits.max(axis=0)
    return logits - np.log(np.exp(logits).sum(axis=0))


class Likelihood:
    """One factor on data. Rows with the same inputs share their arithmetic, which makes discrete data fast.

    With ``y`` of ``None`` the factor is the prior P(U | inputs). Parameters are a flat vector: the coefficients, and
    for a normal y the log of its variance.
    """

    def __init__(self, factor: Factor, inputs: Array, y: Array | None, classes: int) -> None:
        self.factor = factor
        self.y = y
        self.classes = classes
        self.cell = cell_index(inputs[:, factor.own + factor.shared])
        distinct = inputs[np.unique(self.cell, return_index=True)[1]]
        self.cells = len(distinct)
        self.design = factor.design(distinct, 1 if y is None else classes)
        if y is not None and factor.levels:
            self.slot = self.cell * factor.levels + y.astype(np.int64)

    def start(self) -> Array:
        count = self.design.shape[1]
        return np.zeros(count * (self.factor.levels - 1) if self.factor.levels else count + 1)

    def _log_table(self, parameters: Array) -> Array:
        return log_softmax(parameters.reshape(self.factor.levels - 1, self.design.shape[1]) @ self.design.T)

    def mean(self, parameters: Array) -> Array:
        """(classes, rows): the mean of a normal y, or the chance that a binary y is 1."""
        means = np.exp(self._log_table(parameters)[1]) if self.factor.levels else self.design @ parameters[:-1]
        return means.reshape(self.classes, self.cells).take(self.cell, axis=1)

    def log_density(self, parameters: Array) -> Array:
        """(classes, rows)."""
        if self.y is None:
            return self._log_table(parameters).take(self.cell, axis=1)
        if self.factor.levels:
            return self._log_table(parameters).T.reshape(self.classes, -1).take(self.slot, axis=1)
        log_variance = np.clip(parameters[-1], np.log(MIN_VARIANCE), 20)
        return -0.5 * ((self.y - self.mean(parameters)) ** 2 / np.exp(log_variance) + log_variance + np.log(2 * np.pi))

    def improve(self, parameters: Array, posterior: Array) -> Array:
        """The M step: weighted least squares, or one bounded Newton step for categories."""
        design = self.design
        levels = self.factor.levels
        if self.y is None:
            counts = _sums(self.cell, posterior, self.cells)
        elif levels:
            counts = _sums(self.slot, posterior, self.cells * levels).reshape(-1, levels).T
        else:
            mass, total = (_sums(self.cell, x, self.cells).ravel() for x in (posterior, posterior * self.y))
            gram = design.T @ (design * mass[:, None])
            moment = design.T @ total
            coefficients = np.linalg.solve(gram + RIDGE * np.eye(len(gram)), moment)
            variance = (self.y @ self.y - 2 * coefficients @ moment + coefficients @ gram @ coefficients) / len(self.y)
            return np.append(coefficients, np.log(max(variance, MIN_VARIANCE)))
        if not len(parameters):
            return parameters
        mass = counts.sum(axis=0)
        chance = np.exp(self._log_table(parameters))[1:]
        gradient = ((counts[1:] - mass * chance) @ design).ravel() - RIDGE * parameters
        spread = mass * chance[:, None] * (np.eye(levels - 1)[..., None] - chance)
        hessian = np.block([[design.T @ (design * w[:, None]) for w in row] for row in spread])
        step = np.linalg.solve(hessian + RIDGE * np.eye(len(hessian)), gradient)
        return parameters + step / max(1.0, np.abs(step).max() / 2)


def _sums(index: Array, weights: Array, size: int) -> Array:
    return np.array([np.bincount(index, row, size) for row in weights])


@dataclass(frozen=True)
class Mixture:
    parameters: list[Array]
    posterior: Array
    log_likelihood: float

    @property
    def bic(self) -> float:
        return sum(map(len, self.parameters)) * np.log(self.posterior.shape[1]) - 2 * self.log_likelihood


def expect(likelihoods: list[Likelihood], parameters: list[Array]) -> Mixture:
    """The E step."""
    joint = likelihoods[0].log_density(parameters[0])
    for likelihood, values in zip(likelihoods[1:], parameters[1:], strict=True):
        joint += likelihood.log_density(values)
    top = joint.max(axis=0)
    joint = np.exp(joint - top)
    total = joint.sum(axis=0)
    return Mixture(parameters, joint / total, float((np.log(total) + top).sum()))


def run_em(likelihoods: list[Likelihood], posterior: Array, rounds: int) -> Mixture:
    """EM from a guess at the posterior, with SQUAREM's extrapolation: weak proxies make plain EM crawl."""

    def advance(fit: Mixture) -> Mixture:
        pairs = zip(likelihoods, fit.parameters, strict=True)
        return expect(likelihoods, [likelihood.improve(values, fit.posterior) for likelihood, values in pairs])

    parameters = [likelihood.start() for likelihood in likelihoods]
    for _ in range(4):
        parameters = [part.improve(values, posterior) for part, values in zip(likelihoods, parameters, strict=True)]
    fit = expect(likelihoods, parameters)
    edges = np.cumsum([len(values) for values in parameters])[:-1]
    reach = 4.0
    for _ in range(rounds):
        once = advance(fit)
        twice = advance(once)
        p0, p1, p2 = (np.concatenate(each.parameters) for each in (fit, once, twice))
        change = p1 - p0
        bend = p2 - 2 * p1 + p0
        length = np.clip(np.linalg.norm(change) / (np.linalg.norm(bend) + 1e-300), 1, reach)
        leap = advance(expect(likelihoods, np.split(p0 + 2 * length * change + length**2 * bend, edges)))
        better = leap.log_likelihood >= twice.log_likelihood
        reach = min(reach * 2, 1024) if better else max(reach / 4, 2)
        previous = fit
        fit = leap if better else twice
        if fit.log_likelihood - previous.log_likelihood < TOLERANCE:
            break
    return fit


def random_posterior(signals: Array, classes: int, rng: np.random.Generator) -> Array:
    """A soft split of the rows along a random mixture of their signals."""
    score = signals @ rng.standard_normal(signals.shape[1])
    rank = np.argsort(np.argsort(score + 0.3 * score.std() * rng.standard_normal(len(score))))
    return 0.8 * one_hot(rank * classes // len(rank), classes).T + 0.2 / classes
