"""What a worker does for one run."""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

import confounded_envs as ce
from agents.bench.challenges import challenges_for
from agents.bench.config import Run
from agents.bench.log_fingerprint import fingerprint_of
from agents.bench.logs import environment_for, log_for
from agents.bench.references import baselines_for, references_for
from agents.bench.seeding import GlobalSeed
from agents.bench.specs import build, resolve, specs_in
from confounded_envs.rollouts.sb3 import is_model
from confounded_envs.support import warn


def _is_policy(thing: Any) -> bool:
    return hasattr(thing, "act") or callable(thing) or is_model(thing) or isinstance(thing, ce.Privileged)


def winner_of(agent: object) -> str | None:
    """What ``explain()`` gives as ``"winner"``. No agent has to explain itself, so a failure to do so fails no run."""
    if not hasattr(agent, "explain"):
        return None
    try:
        explanation = agent.explain()
    except Exception as error:
        warn(f"no winner is recorded, as explain() raised {type(error).__name__}: {error}")
        return None
    winner = explanation.get("winner") if isinstance(explanation, Mapping) else None
    return None if winner is None else str(winner)


def simulate(run: Run) -> dict[str, Any]:
    """Collect, fit and roll out. Every agent in a cell has the same two seeds."""
    GlobalSeed.set(0)  # Whatever is drawn on import must not depend on which run comes first.
    for spec in specs_in(run["spec"]):
        resolve(spec["class"])
    data = log_for(run)
    log = fingerprint_of(data)
    expert, baselines = baselines_for(run)
    problem = {"references": references_for(run), "challenges": challenges_for(run)}

    GlobalSeed.set(run["seed"])
    agent = build(run["spec"], run["seed"])
    started = time.perf_counter()
    fitted = agent.fit(data) if hasattr(agent, "fit") else None
    policy = fitted if _is_policy(fitted) else agent
    seconds = time.perf_counter() - started
    winner = winner_of(policy if hasattr(policy, "explain") else agent)

    figures = dict(vars(ce.evaluate(policy, environment_for(run), run["episodes"], run["rollout_seed"])))
    gains = figures.pop("returns") - expert
    gain_stderr = gains.std(ddof=1) / np.sqrt(len(gains))
    figures |= {"gain_stderr": gain_stderr, "fit_seconds": seconds, "winner": winner}
    return {**figures, **baselines, **problem, "log": log}
