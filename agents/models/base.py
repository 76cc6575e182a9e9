"""What the default asks of a model. See "The route" in docs/method.md."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from agents.core.cases import Cases
from agents.models.aim import Aim
from agents.models.evidence import Evidence
from agents.models.proposal import Proposal
from agents.models.tally import Charge, Tally, tally_as_logged
from agents.regression.stand_in import Regressor
from confounded_envs import History
from confounded_envs.rollouts.policy import PolicyLike
from confounded_envs.support import Array

# By how many standard errors a candidate must lead the best policy so far, on held-out episodes.
#: For one that itself falls back on the expert wherever the log is thin. It stands unless it seems to lose clearly
#: or heavily.
UNLESS_REFUTED = -2.0
#: For one that is pessimistic off the log, but can be misled by a wrong model.
AHEAD = 0.5
#: For one that can stray from the log.
ON_EVIDENCE = 1.5
USERS_REGRESSOR = "your regressor"


@dataclass(frozen=True, eq=False)
class Candidate:
    """One way to plan.

    Attributes:
        lead: by how many standard errors it must beat the best policy so far.
        view: gives the evidence in the encoding that it reads.
        needs_strength: whether it rests on the way's first stage, and so may not override where that is weak.
        check: raises ``NotApplicable`` if it should not compete on this log. A winner is refitted whatever that says.
        is_users: whether it runs a user's code.
        tally: that of the model before which it competes.
    """

    name: str
    plan: Callable[[Evidence, Aim], Proposal]
    lead: float
    view: Callable[[Evidence], Evidence] = lambda evidence: evidence
    needs_strength: bool = True
    check: Callable[[Evidence], None] = lambda evidence: None
    is_users: bool = False
    tally: Tally = tally_as_logged


class Contender(Protocol):
    """A policy before the referee."""

    def act(self, history: History) -> Array: ...

    def chances(self, cases: Cases) -> Array: ...


class Judged(NamedTuple):
    """Each held-out episode's estimated gain over following the advice.

    ``misfit`` is how wrong the model's own checks say that it may be about this policy, in units of the reward.
    """

    gains: Array
    misfit: float = 0.0


Judge = Callable[[Contender], Judged]


class Model(ABC):
    """A model of the log. It knows nothing of the others: ``default/route.py`` chooses among them."""

    name: str

    def tally(self, log: Evidence, policy: PolicyLike, chances: Array, charge: Charge) -> Array:
        """A ``Tally``: what the policy pays for its overrides, where this model says that it would go."""
        return tally_as_logged(log, policy, chances, charge)

    def check(self, log: Evidence, aim: Aim) -> None:  # noqa: B027
        """Raise ``NotApplicable`` if its fit shows that it cannot serve this log."""

    def objection(self, log: Evidence) -> str | None:
        """What shows it to be wrong about a log that no other model takes. It can then judge no candidate."""
        return None

    @abstractmethod
    def candidates(self, log: Evidence, aim: Aim) -> list[Candidate]:
        """From cautious to bold."""

    def imitations(self, log: Evidence, aim: Aim) -> list[Candidate]:
        """Candidates that read no reward."""
        return []

    def with_regressor(self, log: Evidence, regressor: Regressor) -> Candidate | None:
        """A candidate that uses a user's regressor, if it has a place for one."""
        return None

    @abstractmethod
    def judges(self, training: Evidence, held_out: Evidence, aim: Aim) -> list[Judge]:
        """For policies that were learned from ``training``. Their scores aim at telling close policies apart."""


def net_of_overrides(judge: Judge, held_out: Evidence, aim: Aim, tally: Tally) -> Judge:
    """For a judge that knows nothing of costs."""
    charge = Charge(aim.override_cost, discount=aim.discount)

    def charged(policy: Contender) -> Judged:
        judged = judge(policy)
        paid = tally(held_out, policy, policy.chances(held_out.cases), charge)
        return judged._replace(gains=judged.gains - paid)

    return charged if aim.override_cost else judge
