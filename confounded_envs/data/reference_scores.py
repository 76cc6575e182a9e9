"""The returns that an export's normalised score calls 0 and 1."""

from __future__ import annotations

from functools import partial

import numpy as np

from confounded_envs.oracles.references import reference_values
from confounded_envs.rollouts.evaluate import rollout_returns
from confounded_envs.rollouts.policy import follow, uniform
from confounded_envs.rollouts.sb3 import Playable
from confounded_envs.rollouts.sources import ModelSource, open_source
from confounded_envs.support import warn
from confounded_envs.support.gym_types import SingleOrVector
from confounded_envs.wrappers.copying import twin

MODEL_STEPS = 2_000_000  # For a mean return, where episodes are drawn many at a time.
TASK_EPISODES = 200


def reference_scores(env: SingleOrVector, given: dict[str, float]) -> dict[str, float | str]:
    """Minari's ``ref_min_score`` and ``ref_max_score``, and whose the second is. Those that are ``given`` stand.

    The first is a uniform policy's. The second is that of the first of these that is known: the best super-policy, the
    oracle, the expert.
    """
    source = open_source(env)
    is_model = isinstance(source, ModelSource)
    episodes = int(np.clip(MODEL_STEPS // (source.limit or 1), TASK_EPISODES, 100_000)) if is_model else TASK_EPISODES

    def mean_return(policy: Playable) -> float:
        played = env if is_model else twin(env) or env
        return float(rollout_returns(policy, played, episodes, seed=0).mean())

    low = given.get("ref_min_score")
    high = given.get("ref_max_score")
    whose = "given"
    if low is None:
        low = mean_return(partial(uniform, source.n_actions))
    if high is None:
        known = vars(reference_values(env))
        whose = next((name for name in ("super_policy", "oracle") if known[name]), "expert")
        high = known[whose].value if known[whose] else mean_return(follow)
    if high <= low:
        warn(f"the highest reference score, {high:g}, is not above the lowest, {low:g}, so neither is stored")
        return {}
    return {"ref_min_score": low, "ref_max_score": high, "ref_max_score_of": whose}
