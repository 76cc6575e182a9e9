"""The numbers in the laws of ``laws.py``: those that gradients learn, and those that are read off the log first.

All are in the model's own units, and in single precision.
"""

from __future__ import annotations

from dataclasses import dataclass

from agents.core.saving import saveable
from agents.models.world.memory import Delays, Echo
from agents.models.world.networks import Network
from confounded_envs.support import Array


@saveable
@dataclass(frozen=True)
class LawParams:
    """What gradients learn. ``laws.py`` says what else each law may read.

    Attributes:
        start: P(U | S), where nothing earlier is known.
        w: P(W | S, U).
        z: P(Z | S, U).
        allowed: P(each action is allowed | S). It has no outputs if all always are.
        advice: P(the expert's intent | S, U, Z).
        slip_logit: of the chance that the expert picks at random.
        ending: P(end | S, U, A).
        move: P(S' | S, U, A).
        retention_shift: how far U's retention lies from its first guess.
        drift: P(U' | S, U, A, S'), apart from what is retained.
        running_reward: P(R | S, U, A, S').
        last_reward: what a last step earns beyond that.
        tail: the mean of the part of a reward that lies outside its limits, if it has any.
        w_echo, z_echo, advice_echo, reward_echo: what each reads of its own earlier values.
        impression: what the expert's intent reads of the earlier Z and U.
        reading: what a row says of a continuous U. It serves the posterior, and is no part of the model.
        lingering: how much of the posterior's earlier noise stays in U, as it does where an offset may stand in for U.
    """

    start: Network
    w: Network
    z: Network
    allowed: Network
    advice: Network
    slip_logit: Array
    ending: Network
    move: Network
    retention_shift: Array
    drift: Network
    running_reward: Network
    last_reward: Network
    tail: Network | None
    w_echo: Echo
    z_echo: Echo
    advice_echo: Echo
    reward_echo: Echo
    impression: Network
    reading: Network | None
    lingering: Array


@saveable
@dataclass(frozen=True)
class HiddenConstants:
    """Of U. Each has one entry for each of its directions or kinds.

    Attributes:
        retention: a first guess at the share of U that a step leaves. For kinds it is the logit of staying.
        drift_scale: the scale of the rest.
        kind_logits: of the kinds' shares. It is ``None`` where U is a few numbers.
    """

    retention: Array
    drift_scale: Array
    kind_logits: Array | None = None


@saveable
@dataclass(frozen=True)
class ProxyConstants:
    """Of Z or W.

    Attributes:
        groups: (levels, categories), whose each level is.
        loadings: a first guess at the line from U to the means, the spreads and the logits.
        floors: the least spread of each number.
    """

    groups: Array
    loadings: Array
    floors: Array


@saveable
@dataclass(frozen=True)
class MoveConstants:
    """Of the next state, whose numbers are ``trend`` of the state and the action, plus ``step`` times the move.

    Attributes:
        groups: (levels, categories), whose each level is.
        uncoupling: for each action, a triangular matrix that leaves the numbers' moves uncorrelated.
        coupling: its inverse.
        low, high: the bounds of the numbers.
        coarse: the places of the numbers that are counts, or that often rest at a bound.
        grid: the distance between two values of each of those, or 0 if it is no count.
    """

    groups: Array
    trend: Array
    step: Array
    uncoupling: Array
    coupling: Array
    low: Array
    high: Array
    coarse: Array
    grid: Array


@saveable
@dataclass(frozen=True)
class RewardConstants:
    """Of the running rewards, or of the last ones.

    Attributes:
        centre, scale: in logits, if a reward has only two values.
        floor: the least spread.
        low, high: U is told only of the part of a reward that lies within these limits.
    """

    centre: Array
    scale: Array
    floor: Array
    low: Array
    high: Array


@saveable
@dataclass(frozen=True)
class LawConstants:
    """What ``preparation.py`` reads off the log.

    Attributes:
        ending_logit: of the share of the steps at which the task ends.
        reward_values: the rewards if there are only two, and otherwise empty.
        tail_spread: of the part of a reward that lies outside its limits. It is ``None`` where there are none.
        arrows: 1 for each ``Arrow`` that is open. Training closes those that held-out episodes do not support.
    """

    hidden: HiddenConstants
    w: ProxyConstants
    z: ProxyConstants
    move: MoveConstants
    ending_logit: Array
    running_reward: RewardConstants
    last_reward: RewardConstants
    reward_values: Array
    tail_spread: Array | None
    delays: Delays
    arrows: Array
