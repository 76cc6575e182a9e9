"""The one interface that the referee and the report both use. See "Methods" in docs/method.md."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from agents.core.cases import Cases
from agents.core.folds import assign_folds, next_seed
from agents.core.imputation import as_recorded
from agents.identification.checks import Scrutiny
from agents.models.evidence import Evidence
from agents.models.proposal import Candidate
from confounded_envs import Dataset, History
from confounded_envs.rollouts.policy import action_probabilities
from confounded_envs.support import Array

#: What a policy may read besides this step's observation and advice, as ``inputs_read`` names it.
PAST = frozenset({"past", "past Z"})
MEMORYLESS = "The hidden state is drawn afresh at each step."
MARKOV = "The hidden state and the recorded one, with the action, settle the law of the next step."


class Judged(NamedTuple):
    """Each held-out episode's estimated gain over following the advice.

    ``misfit`` is how wrong the method's own checks say that it may be about this policy, in units of the reward.
    """

    gains: Array
    misfit: float = 0.0


class Contender(Protocol):
    """A policy before the referee."""

    def act(self, history: History) -> Array: ...

    def chances(self, cases: Cases) -> Array: ...


Judge = Callable[[Contender], Judged]


@dataclass(frozen=True)
class EpisodeScores:
    """For each policy, a score for each episode, whose mean is its value.

    ``cluster`` numbers the independent draws, if they are not the log's own.
    """

    scores: dict[str, Array]
    cluster: Array | None = None
    doubts: dict[str, str] = field(default_factory=dict)
    refit_variance: float = 0.0


class Folds:
    """A report's split, and the policies to be valued. ``learners`` learn one from a fold's training episodes."""

    def __init__(
        self, evidence: Evidence, count: int, given: dict[str, Any], learners: dict[str, Callable[[Evidence], Any]]
    ) -> None:
        self.evidence = evidence
        self.count = count
        self.given = given
        self.learners = learners
        self.rng = evidence.rng
        self.fold = assign_folds(evidence.data, count, self.rng) if count > 1 else np.zeros(len(evidence.data), int)
        self._seeds = [next_seed(self.rng) for _ in range(count)]
        self._parts: dict[int, tuple[Evidence, Evidence]] = {}
        self._learned: dict[tuple[str, int], Any] = {}

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.count))

    @property
    def names(self) -> list[str]:
        return [*self.given, *self.learners]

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

    def policies(self, k: int) -> dict[str, Any]:
        return {name: self.policy(name, k) for name in self.names}

    def policy(self, name: str, k: int) -> Any:
        """One that has not seen fold k."""
        if name in self.learners and (name, k) not in self._learned:
            self._learned[name, k] = self.learners[name](self.parts(k)[0])
        return self.given[name] if name in self.given else self._learned[name, k]

    def release(self, k: int) -> None:
        """Free what was fitted for fold k, once it is scored."""
        if self.count > 2:
            self._parts.pop(k, None)


class Method(ABC):
    """A model of the log. It knows nothing of the others: ``catalogue.py`` lists them.

    Attributes:
        name: what ``estimate_value`` calls it.
        candidates: the policies that it can plan.
        forbidden: what a policy may not read, if the method is to give its value.
        folds: how many a report takes by default.
        cross_fits: whether it holds episodes out even for a policy that was not learned from them.
        reports: whether its scores bear an interval, and can not only compare policies.
        values_the_expert: whether gains are taken over its own value of the expert, and not over the logged returns.
        scrutiny: what a log can show against it.
        assumptions: those that it adds to its way's.
        bridges_cuts: whether it stands in for the steps that a cut episode would have had.
        counts_thin_logs: whether its standard error grows wherever the log is thin.
        scores_episodes: whether a score is its episode's own, and not that of a group of them.
        may_withdraw: whether it can find, once fitted, that it cannot serve. Another then enters beside it.
    """

    name: str
    candidates: Sequence[Candidate] = ()
    forbidden: frozenset[str] = frozenset()
    folds = 2
    cross_fits = True
    reports = True
    values_the_expert = False
    scrutiny = Scrutiny()
    assumptions: tuple[str, ...] = ()
    bridges_cuts = False
    counts_thin_logs = False
    scores_episodes = True
    may_withdraw = False

    @abstractmethod
    def obstacle(self, evidence: Evidence) -> str | None:
        """Why it cannot model this log. That turns on the problem, and never on how the log was written down."""

    def suits(self, evidence: Evidence) -> bool:
        """Whether it enters unasked, given that it can. Failing any such, the first that can enters."""
        return True

    def suits_report(self, evidence: Evidence, reads: set[str]) -> bool:
        """Whether a report takes it unasked, for policies that read these inputs."""
        return self.reports and not reads & self.forbidden

    def check(self, evidence: Evidence, reads: set[str]) -> None:
        """Refuse to value policies that read these inputs, if it cannot."""
        if cause := self.obstacle(evidence):
            raise ValueError(f"the method {self.name!r} {cause.removeprefix('it ')}")
        if forbidden := reads & self.forbidden:
            inputs = " and the ".join(sorted(forbidden))
            raise ValueError(f"this policy reads the {inputs}, which {self.name!r} cannot allow for")

    def judges(self, evidence: Evidence) -> bool:
        """Whether the referee hears it, once it has entered."""
        return True

    def overrules(self, evidence: Evidence) -> bool:
        """Whether the log refutes what the other methods assume, so that it alone should judge and plan."""
        return False

    @abstractmethod
    def judge(self, training: Evidence, held_out: Evidence) -> Judge:
        """For policies that were learned from ``training``. Its scores aim at telling close policies apart."""

    def values(self, folds: Folds) -> EpisodeScores:
        """Scores that aim at an interval."""
        raise NotImplementedError

    def doubts(self, evidence: Evidence) -> dict[str, str]:
        """What this log shows against its values."""
        return {}


def logged_chances(policy: Any, data: Dataset, advice: Array | None = None) -> Array:
    """(rows, actions): what the policy does after each logged history, perhaps with other advice at its last step."""
    data = as_recorded(data)
    chances = np.empty((len(data.action), data.n_actions))
    for t in range(data.lengths.max()):
        rows = data.rows_at(t)
        history = data.history(t)
        if advice is not None:
            history.recommendations[:, -1] = advice[rows]
        chances[rows] = action_probabilities(policy, history, data.n_actions)
    return chances


def net_of_overrides(judge: Judge, held_out: Evidence) -> Judge:
    """For a method that knows nothing of costs: they are counted at the logged histories."""
    costs = held_out.request.costs

    def charged(policy: Contender) -> Judged:
        judged = judge(policy)
        return judged._replace(gains=judged.gains - costs.of_overrides(held_out.data, policy.chances(held_out.cases)))

    return charged if costs.override else judge
