"""How strongly a problem is confounded, and how much overlap its logs have.

Both come from a log of its own in which U is kept. No learner sees that log. Write ``e(Y | X)`` for the held-out
squared error of boosted trees that predict Y from X, O for the observation and the step, and A for the indicators of
the expert's action. The share of Y that U explains beyond X is ``R2(Y | X) = 1 - e(Y | X, U) / e(Y | X)``.

    confounding = sqrt(R2(A | O) R2(outcome | O, A))
    overlap = e(A | O, U) / e(A | a uniform choice)

A confounder has to move both the action and the outcome, hence the product. The outcome is the reward or the return
from that step on, whichever U explains better. ``e(A | O, U)`` is the chance that the expert, asked twice in the same
full state, gives two different actions. So overlap is 0 for an expert who never varies, and 1 for one who guesses.
"""

from __future__ import annotations

import math
import time

import gymnasium as gym
import lightgbm
import numpy as np

import confounded_envs as ce
from agents.bench.cells.logs import sums_to_come, task_for, task_key
from agents.bench.records import Run
from agents.bench.running.seeding import seed_globals
from agents.bench.running.sharing import once
from agents.bench.stored import stored_facts
from confounded_envs.data.images import holds_images
from confounded_envs.rollouts.sources import ModelSource, open_source
from confounded_envs.support import Array, one_hot

BATCHED_STEPS = 12_000
SINGLE_STEPS = 2000  # A plain Gymnasium task is stepped one episode at a time.
LEAST_EPISODES = 6
MAX_COLUMNS = 200
MAX_ACTIONS = 20
MAX_STEP_SECONDS = 0.02
TREES = {"objective": "l2", "learning_rate": 0.3, "num_leaves": 24, "max_bin": 63, "min_data_in_leaf": 10}
TREES |= {"min_data_per_group": 10, "cat_smooth": 1, "early_stopping_round": 3}
TREES |= {"num_threads": 1, "deterministic": True, "force_col_wise": True, "verbosity": -1}
ROUNDS = 40


def challenges_for(run: Run) -> dict[str, float | None]:
    """Those that the package ships, or else they are measured once for the problem."""
    return stored_facts("challenges", run) or once(["challenges", task_key(run)], lambda: measure(task_for(run)))


def measure(task: gym.Env) -> dict[str, float | None]:
    """``confounding`` and ``overlap``. Both are ``None`` for a task that has no U, or is too large or too slow."""
    seed_globals(0)
    started = time.perf_counter()
    pilot = ce.collect(task, 2, seed=0, keep_hidden=True)
    too_slow = time.perf_counter() - started > 2 + MAX_STEP_SECONDS * len(pilot.action)
    hidden_columns = 0 if pilot.u is None else pilot.u.shape[1]
    too_wide = holds_images(pilot.observation) or pilot.observation.shape[1] + hidden_columns > MAX_COLUMNS
    if too_slow or too_wide or pilot.n_actions > MAX_ACTIONS or not hidden_columns:
        return {"confounding": None, "overlap": None}

    steps = BATCHED_STEPS if isinstance(open_source(task), ModelSource) else SINGLE_STEPS
    if len(pilot.action) < steps / 20:  # Two episodes that ended early would make the log far too long.
        pilot = ce.collect(task, 20, seed=0)
    episodes = max(math.ceil(steps / pilot.lengths.mean()), LEAST_EPISODES)
    return measure_log(ce.collect(task, episodes, seed=1, keep_hidden=True))


def measure_log(data: ce.Dataset) -> dict[str, float | None]:
    assert data.u is not None
    seen = np.column_stack([data.observation, data.t])
    actions = one_hot(data.action, data.n_actions)
    blind = _error(data, seen, actions)
    informed = _error(data, np.hstack([seen, data.u]), actions)

    acted = np.hstack([seen, actions])
    outcomes = [data.reward] if data.horizon == 1 else [data.reward, sums_to_come(data.reward, data)]
    moves_outcome = max(
        _explained(_error(data, acted, outcome[:, None]), _error(data, np.hstack([acted, data.u]), outcome[:, None]))
        for outcome in outcomes
    )
    choices = data.n_actions if data.allowed is None else data.allowed.sum(axis=1)
    guessing = float(np.mean(1 - 1 / choices))
    return {
        "confounding": round(math.sqrt(_explained(blind, informed) * moves_outcome), 3),
        "overlap": round(min(informed / guessing, 1), 3) if guessing else None,
    }


def _explained(error_without: float, error_with: float) -> float:
    return max(1 - error_with / error_without, 0) if error_without > 0 else 0


def _error(data: ce.Dataset, features: Array, targets: Array) -> float:
    """The squared error on a third of the episodes, summed over the targets. The features start with O."""
    held_out = data.episode % 3 == 0
    features = features.copy()
    categorical = [int(column) for column in np.flatnonzero(data.categorical)]
    for column in categorical:
        features[:, column] = np.unique(features[:, column], return_inverse=True)[1]

    total = 0.0
    for target in targets.T:
        spread = target.std()
        if spread == 0:
            continue
        scaled = (target - target.mean()) / spread
        train = lightgbm.Dataset(features[~held_out], scaled[~held_out], categorical_feature=categorical)
        test = train.create_valid(features[held_out], scaled[held_out])
        trees = lightgbm.train(TREES, train, ROUNDS, valid_sets=[test])
        total += trees.best_score["valid_0"]["l2"] * spread**2
    return float(total)
