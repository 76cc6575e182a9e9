"""What a report asks of a model: each episode's score under some policies, over folds.

See "Intervals and the verdict" in docs/method.md.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from agents.core.errors import NotApplicable
from agents.core.folds import assign_folds, next_seed
from agents.core.imputation import as_recorded
from agents.identification.checks import Scrutiny
from agents.identification.doubt import Doubt
from agents.models.evidence import Evidence
from agents.models.tally import Charge, tally_as_logged
from confounded_envs import Dataset, History
from confounded_envs.rollouts.filters import Filters, LiveHistory
from confounded_envs.rollouts.policy import PolicyLike, action_probabilities, ask, start_batch
from confounded_envs.support import Array, one_hot, progress

#: What a policy may read besides this step's observation and advice, as ``inputs_read`` names it.
PAST = frozenset({"past", "past Z"})
PROBED_EPISODES = 2000
MEMORYLESS = "The hidden state is drawn afresh at each step."
MARKOV = "The hidden state and the recorded one, with the action, settle the law of the next step."


@dataclass(frozen=True)
class EpisodeScores:
    """For each policy, a score for each episode, whose mean is its value.

    ``cluster`` numbers the independent draws, if a score is that of a group of episodes. ``scores_of`` scores any
    other policy from its (rows, actions) chances, where the estimator can.
    """

    scores: dict[str, Array]
    cluster: Array | None = None
    doubts: list[Doubt] = field(default_factory=list)
    refit_variance: float = 0.0
    scores_of: Callable[[Array], Array] | None = None


class Folds:
    """A report's split, and the policies to be valued. ``learners`` learn one from a fold's training episodes.

    ``as_halves`` takes for two folds the halves that a fit with the same seed took.
    """

    def __init__(
        self,
        evidence: Evidence,
        count: int,
        given: dict[str, PolicyLike],
        learners: Mapping[str, Callable[[Evidence], PolicyLike]],
        as_halves: bool = False,
    ) -> None:
        self.evidence = evidence
        self.count = count
        self.given = given
        self.learners = learners
        self.rng = evidence.rng
        self.fold = assign_folds(evidence.data, count, self.rng) if count > 1 else np.zeros(len(evidence.data), int)
        self._seeds = [next_seed(self.rng) for _ in range(count)]
        self._parts: dict[int, tuple[Evidence, Evidence]] = {}
        self._learned: dict[tuple[str, int], PolicyLike] = {}
        if as_halves and count == 2:
            halves = evidence.halves
            self.fold = halves.mask.astype(int)
            self._parts[0] = halves.first, halves.second

    def parts(self, k: int) -> tuple[Evidence, Evidence]:
        """Fold k's training episodes, and its own. Two folds are each other's, so they share their fits."""
        if self.count == 1:
            return self.evidence, self.evidence
        if self.count == 2 and k == 1:
            return self.parts(0)[::-1]
        if k not in self._parts:
            pair = self.evidence.pair(self.fold != k, np.random.default_rng(self._seeds[k]))
            self._parts[k] = pair.first, pair.second
        return self._parts[k]

    def policies(self, k: int) -> dict[str, PolicyLike]:
        return {name: self.policy(name, k) for name in (*self.given, *self.learners)}

    def policy(self, name: str, k: int) -> PolicyLike:
        """One that has not seen fold k."""
        if name in self.learners and (name, k) not in self._learned:
            self._learned[name, k] = self.learners[name](self.parts(k)[0])
        return self.given[name] if name in self.given else self._learned[name, k]

    def gathered(self, score_fold: Callable[[int], dict[str, Array]]) -> dict[str, Array]:
        """From each policy's scores for a fold's own episodes, its scores for all."""
        scores: dict[str, Array] = {}
        for k in range(self.count):
            progress("scoring the folds", k, self.count)
            for name, own in score_fold(k).items():
                scores.setdefault(name, np.empty(len(self.fold)))[self.fold == k] = own
            if self.count > 2:
                self._parts.pop(k, None)  # It frees that fold's fits.
        return scores


class Estimator(ABC):
    """``evaluation/estimators.py`` chooses among them.

    Attributes:
        name: the ``method`` of ``estimate_value``.
        forbidden: what a policy may not read, if its value is to be given.
        folds: how many a report takes by default.
        cross_fits: whether it holds episodes out even for a policy that was not learned from them.
        scrutiny: what a log can show against it.
        assumptions: those that it adds to its way's.
        bridges_cuts: whether it stands in for the steps that a cut episode would have had.
        counts_thin_logs: whether its standard error grows wherever the log is thin.
        takes_halves: whether its folds are a fit's own halves, so that what was learned on them can serve again.
    """

    name: str
    forbidden: frozenset[str] = frozenset()
    folds = 2
    cross_fits = True
    scrutiny = Scrutiny()
    assumptions: tuple[str, ...] = ()
    bridges_cuts = False
    counts_thin_logs = False
    takes_halves = False

    @abstractmethod
    def obstacle(self, log: Evidence) -> str | None:
        """What it needs that this log lacks. That turns on the problem, and never on how the log was written down."""

    def can_value(self, log: Evidence, reads: set[str]) -> bool:
        return self.obstacle(log) is None and not reads & self.forbidden

    def check(self, log: Evidence, reads: set[str]) -> None:
        """Refuse to value policies that read these inputs, if it cannot."""
        if cause := self.obstacle(log):
            raise NotApplicable(f"the method {self.name!r} {cause.removeprefix('it ')}")
        if forbidden := reads & self.forbidden:
            inputs = " and the ".join(sorted(forbidden))
            raise NotApplicable(f"this policy reads the {inputs}, which {self.name!r} cannot allow for")

    def tally(self, log: Evidence, policy: PolicyLike, chances: Array, charge: Charge) -> Array:
        """A ``Tally``: what the policy pays for its overrides, where this estimator says that it would go."""
        return tally_as_logged(log, policy, chances, charge)

    def overrides(self, folds: Folds) -> Array:
        """Scores whose mean is the number of overrides that the policy makes in an episode of its own."""

        def of_fold(k: int) -> dict[str, Array]:
            part = folds.parts(k)[1]
            policy = folds.policy("policy", k)
            return {"policy": self.tally(part, policy, logged_chances(policy, part.data), Charge(1))}

        return folds.gathered(of_fold)["policy"]

    @abstractmethod
    def values(self, folds: Folds) -> EpisodeScores:
        """Scores that aim at an interval."""

    def doubts(self, log: Evidence) -> list[Doubt]:
        """What this log shows against its values."""
        return []


def logged_chances(policy: PolicyLike, data: Dataset, advice: Array | None = None) -> Array:
    """(rows, actions): what the policy does after each logged history, perhaps with other advice at its last step."""
    data = as_recorded(data)
    chances = np.empty((len(data.action), data.n_actions))
    if advice is None:
        start_batch(policy, len(data))
        for rows, history in _in_turn(data):
            answer = ask(policy, history, data.n_actions)
            chances[rows] = answer if answer.ndim == 2 else one_hot(answer, data.n_actions)
        return chances
    for t in range(data.lengths.max()):
        rows = data.rows_at(t)
        history = data.history(t)
        history.recommendations[:, -1] = advice[rows]
        chances[rows] = action_probabilities(policy, history, data.n_actions)
    return chances


def _in_turn(data: Dataset) -> Iterator[tuple[Array, History]]:
    """Each step's rows and histories, as a rollout gives them. A policy with a memory then reads each step once."""
    filters = Filters()
    for t in range(data.lengths.max()):
        rows = data.rows_at(t)
        past = data.history(t)
        seen = past.observations, past.zs, past.recommendations, past.actions
        history = LiveHistory(*seen, data.episode[rows], past.allowed)
        history.filters = filters
        yield rows, history


def inputs_read(policy: PolicyLike, data: Dataset) -> set[str]:
    """Found by shuffling: any of ``"past"`` (observations, recommendations or actions), ``"past Z"`` and ``"Z"``."""
    if getattr(policy, "is_pooled", False):  # It reads no more of the past than the pooled scores do.
        return {"Z"}
    rng = np.random.default_rng(0)
    sample = data.select(rng.permutation(len(data))[:PROBED_EPISODES])
    found = set()
    for t in range(sample.lengths.max()):
        history = sample.history(t)
        before = action_probabilities(policy, history, data.n_actions)
        order = rng.permutation(len(history))
        if not np.allclose(before, action_probabilities(policy, history, data.n_actions)):
            raise ValueError("the policy answers differently when asked twice: a random one must return probabilities")
        for name, fields, steps in (
            ("past", ("observations", "recommendations", "actions"), slice(0, t)),
            ("past Z", ("zs",), slice(0, t)),
            ("Z", ("zs",), slice(t, t + 1)),
        ):
            if name in found:
                continue
            shuffled = {field: getattr(history, field).copy() for field in fields}
            for array in shuffled.values():
                array[:, steps] = array[order, steps]
            if not np.allclose(before, action_probabilities(policy, replace(history, **shuffled), data.n_actions)):
                found.add(name)
    return found
