"""Brings the world models of format version 4 to today's form, and takes the logged rows out of them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from agents.core.folds import LEAST_CLUSTERS
from agents.core.saving import State, saveable
from agents.encoding.variables import find_variables
from agents.models.world.floors import NO_LIMIT
from agents.models.world.laws import REGARD
from agents.models.world.memory import DECAYS, Arrow, Delays, Echo
from agents.models.world.networks import Network, single
from agents.models.world.parameters import (
    HiddenConstants,
    LawConstants,
    LawParams,
    MoveConstants,
    ProxyConstants,
    RewardConstants,
)
from agents.models.world.plan import PlanParams
from agents.models.world.population import Population
from agents.models.world.preparation import Preparation
from confounded_envs.support import Array


@saveable
class Planners:
    """Its attributes are now those of the ``WorldPlan`` that held it."""


def _world_plan(state: State) -> State:
    return vars(state.pop("planners")) | state


def _network(parts: dict[str, Array]) -> Network:
    depths = range(sum(name.startswith("hidden") for name in parts))
    hidden = [(parts[f"hidden {depth}"], parts[f"bias {depth}"]) for depth in depths]
    return Network(parts["line"], parts["bias"], parts.get("slopes"), hidden, parts.get("out"))


def _plan(state: State) -> State:
    return {"params": PlanParams(**{name: _network(net) for name, net in state["nets"].items()}), "unit": state["unit"]}


def _coder(state: State) -> State:
    """Its bounds were the logged extremes. They are rounded outwards, to a few hundredths of the range."""
    low, high = state["low"], state["high"]
    is_constant = low == high
    is_number = np.isin(np.arange(len(low)), [each.column for each in state["encoding"].numbers])
    grid = 10 ** np.floor(np.log10(high - low + is_constant) - 1)
    state["low"] = np.where(is_constant, low, is_number * np.floor(low / grid) * grid)
    state["high"] = np.where(is_constant, high, is_number * np.ceil(high / grid) * grid)
    del state["example"]
    return state


def _preparation(state: State) -> State:
    fixed = state.pop("fixed")
    has_tail = len(fixed["reward limits"]) > 0
    limits = fixed["reward limits"] if has_tail else [[-NO_LIMIT, NO_LIMIT]] * 2
    w, z = (ProxyConstants(*(fixed[f"{role} {part}"] for part in ("groups", "loadings", "floors"))) for role in "wz")
    running, last = (
        RewardConstants(*map(single, (*fixed[name], fixed["reward floors"][place], *limits[place])))
        for place, name in enumerate(("running reward", "last reward"))
    )
    move = [fixed[name] for name in ("state groups", "trend", "step", "uncoupling", "coupling")]
    no_coarse = [np.zeros(0, dtype=np.int32), single([])]
    state["constants"] = LawConstants(
        hidden=HiddenConstants(fixed["retention"], fixed["drift"], fixed.get("kinds")),
        w=w,
        z=z,
        move=MoveConstants(*move, *state["state"].coded_bounds, *no_coarse),
        ending_logit=fixed["ending logit"],
        running_reward=running,
        last_reward=last,
        reward_values=fixed["reward values"],
        tail_spread=fixed["tail"] if has_tail else None,
        delays=Delays(single(np.zeros((0, 0))), single([]), single(np.zeros((0, 0))), single([])),
        arrows=single([each is Arrow.STATE_AND_ACTION_TO_U for each in Arrow]),
    )
    return state


def _widened(network: Network, inputs: int, prepared: Preparation) -> Network:
    """With weights of 0 for so many further inputs, which come before the action's."""

    def widened(weights: Array, actions: int = prepared.n_actions) -> Array:
        return np.insert(weights, [len(weights) - actions] * inputs, 0, axis=0)

    assert network.slopes is not None
    (first, bias), *deeper = network.hidden
    hidden = [(widened(first), bias), *deeper]
    return replace(network, line=widened(network.line), slopes=widened(network.slopes, 0), hidden=hidden)


def _params(nets: dict[str, dict[str, Array]], prepared: Preparation) -> LawParams:
    """All of their arrows from W and from the past are closed. They are never trained again, so need no reading."""
    w, z, u, actions = prepared.w.size, prepared.z.size, prepared.hidden_size, prepared.n_actions

    def outcome(name: str, regard: int = 0) -> Network:
        return _widened(_network(nets[name]), (1 + len(DECAYS)) * w + regard, prepared)

    return LawParams(
        **{name: _network(nets[name]) for name in ("start", "w", "z", "allowed", "advice")},
        slip_logit=single(2 * nets["slips"]["bias"] - 3),
        ending=outcome("ending", REGARD),
        move=outcome("move"),
        retention_shift=nets["retention"]["bias"],
        drift=outcome("drift"),
        running_reward=outcome("reward", REGARD),
        last_reward=outcome("last reward", REGARD),
        tail=outcome("tail") if "tail" in nets else None,
        w_echo=Echo.blank(w),
        z_echo=Echo.blank(z),
        advice_echo=Echo.blank(actions),
        reward_echo=Echo.blank(1),
        impression=Network.blank(np.random.default_rng(0), len(DECAYS) * (z + u), actions, []),
        reading=None,
        lingering=single(np.zeros((len(DECAYS), u))),
    )


def _world(state: State) -> State:
    """The file does not say whose each row was. Copies of a varied first observation are taken for one person's."""
    starts, examples = state.pop("starts"), state.pop("examples")
    encoding = state["prepared"].state.encoding
    person = np.unique(starts, axis=0, return_inverse=True)[1].ravel()
    if person.max() + 1 < LEAST_CLUSTERS:
        person = np.arange(len(starts))
    idle = find_variables(examples * np.isin(np.arange(encoding.width), encoding.idle))
    state["starts"] = Population.fit(starts, encoding.variables, person, np.ones(len(starts)))
    anyone = np.arange(len(examples)) % (person.max() + 1)
    state["idle"] = Population.fit(examples, idle, anyone, np.ones(len(examples)))
    state["params"] = _params(state.pop("nets"), state["prepared"])
    return state


CHANGES = {
    "NetworkPlan": _plan,
    "Coder": _coder,
    "Preparation": _preparation,
    "World": _world,
    "WorldPlan": _world_plan,
}
