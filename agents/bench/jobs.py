"""What a worker does for one run."""

from __future__ import annotations

import time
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


def _is_policy(thing: Any) -> bool:
    return hasattr(thing, "act") or callable(thing) or is_model(thing) or isinstance(thing, ce.Privileged)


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
    if hasattr(agent, "fit") and _is_policy(fitted := agent.fit(data)):
        agent = fitted
    seconds = time.perf_counter() - started

    figures = dict(vars(ce.evaluate(agent, environment_for(run), run["episodes"], run["rollout_seed"])))
    gains = figures.pop("returns") - expert
    gain_stderr = gains.std(ddof=1) / np.sqrt(len(gains))
    return {**figures, **baselines, **problem, "gain_stderr": gain_stderr, "fit_seconds": seconds, "log": log}
