"""What a worker does for one run of a policy."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

import confounded_envs as ce
from agents.bench.cells.challenges import challenges_for
from agents.bench.cells.fingerprint import fingerprint_of
from agents.bench.cells.logs import environment_for, log_for
from agents.bench.cells.references import references_for, share_scale_for
from agents.bench.claims import claim_of
from agents.bench.records import Json, Run
from agents.bench.running.seeding import seed_globals
from agents.bench.specs import build
from confounded_envs.rollouts.sb3 import is_model
from confounded_envs.support import warn


@dataclass(frozen=True, kw_only=True)
class PolicyResult:
    """The figures of ``ce.Score`` and of the cell's ``ShareScale``. A failed run has none, and an old one has fewer.

    Attributes:
        gain_stderr: that of the gain over the expert, from paired rollouts.
        winner: what the agent's ``explain()`` gives under that key.
        claim: the gain that the agent claimed, where the configuration asks for it. See :func:`claim_of`.
        references, challenges: the problem's reference values, and its confounding and overlap.
        log: the log's fingerprint.
    """

    value: float | None = None
    stderr: float | None = None
    oracle_regret: float | None = None
    regret: float | None = None
    reference: str | None = None
    reference_value: float | None = None
    random_value: float | None = None
    behavior_value: float | None = None
    behavior_spread: float | None = None
    possible_gain: float | None = None
    gain_basis: str | None = None
    gain_stderr: float | None = None
    fit_seconds: float | None = None
    winner: str | None = None
    claim: Json | None = None
    references: Json | None = None
    challenges: Json | None = None
    log: Json | None = None


def simulate(run: Run) -> Callable[[], PolicyResult]:
    """Do the work that a cell's agents share, and return the agent's own part, which the time limit is for."""
    data = log_for(run)
    log = fingerprint_of(data)
    scale = share_scale_for(run)
    references = references_for(run)
    challenges = challenges_for(run)

    def fit_and_roll_out() -> PolicyResult:
        seed_globals(run.seed)
        agent = build(run.spec, run.seed)
        started = time.perf_counter()
        fitted = agent.fit(data) if hasattr(agent, "fit") else None
        seconds = time.perf_counter() - started
        policy = fitted if fitted is not None and _is_policy(fitted) else agent
        score = ce.evaluate(policy, environment_for(run), run.episodes, run.rollout_seed)
        gains = score.returns - scale.expert_returns
        return PolicyResult(
            value=score.value,
            stderr=score.stderr,
            oracle_regret=score.oracle_regret,
            regret=score.regret,
            reference=score.reference,
            reference_value=score.reference_value,
            random_value=scale.random_value,
            behavior_value=scale.expert_returns.mean(),
            behavior_spread=scale.expert_returns.std(ddof=1),
            possible_gain=scale.possible_gain,
            gain_basis=scale.gain_basis,
            gain_stderr=gains.std(ddof=1) / np.sqrt(len(gains)),
            fit_seconds=seconds,
            winner=_winner(policy if hasattr(policy, "explain") else agent),
            claim=claim_of(policy if hasattr(policy, "claimed_gain") else agent, data) if run.claims else None,
            references=references,
            challenges=challenges,
            log=log,
        )

    return fit_and_roll_out


def _is_policy(thing: object) -> bool:
    return hasattr(thing, "act") or callable(thing) or is_model(thing) or isinstance(thing, ce.Privileged)


def _winner(agent: object) -> str | None:
    """No agent has to explain itself, so a failure to do so fails no run."""
    if not hasattr(agent, "explain"):
        return None
    try:
        explanation = agent.explain()
    except Exception as error:
        warn(f"no winner is recorded, as explain() raised {type(error).__name__}: {error}")
        return None
    winner = explanation.get("winner") if isinstance(explanation, Mapping) else None
    return None if winner is None else str(winner)
