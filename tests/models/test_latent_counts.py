"""The latent count model, where the proxies are weak and the expert is good."""

import numpy as np
import pytest
from helpers import gain_share, make

import agents
import confounded_envs as ce
from agents.models.counts.latent import LatentModel, effective_counts

HARD = {"discrete_proxies": True, "proxy_accuracy": 0.72, "skill": 0.92}


def test_known_levels_of_u_are_counted_as_they_are():
    belief = np.eye(2)[[0, 0, 0, 1, 1]]
    assert effective_counts(np.array([0, 0, 0, 0, 1]), belief, 3) == pytest.approx(np.array([[3, 1], [0, 1], [0, 0]]))


def test_many_small_chances_of_a_level_are_worth_next_to_nothing():
    """Rows of one belief b show only one mix of the means. In the limit, level u is worth (b_u / b_other)^2 rows."""
    counts = effective_counts(np.zeros(100_000, dtype=int), np.tile([0.9, 0.1], (100_000, 1)), 1)
    assert counts[0] == pytest.approx([81, 1 / 81], rel=0.01)


def test_a_u_that_persists_by_itself_is_not_laid_to_the_moves():
    env = make("Maze", problem=216, persistence=0.85, **HARD)
    drift = LatentModel.fit(ce.collect(env, 300, 0), np.random.default_rng(0)).drift
    assert np.ptp(drift, axis=0).max() < 1e-4
    assert np.trace(drift[0]) - 1 == pytest.approx(0.85, abs=0.05)  # The second eigenvalue is the persistence.


def test_a_u_that_the_moves_change_is_laid_to_them():
    """On the cliff U is the row, and every step down or up changes it. A drift that ignored the move could not tell."""
    data = ce.collect(make("CliffWalking", proxy_accuracy=0.9), 200, 0)
    drift = LatentModel.fit(data, np.random.default_rng(0)).drift
    assert np.ptp(drift, axis=0).max() > 0.8


@pytest.mark.parametrize(("problem", "persistence"), [(222, 0.85), (228, 0.85), (242, 0), (240, 0)])
def test_weak_proxies_do_not_make_it_lose_to_a_good_expert(problem, persistence):
    env = make("Maze", problem=problem, persistence=persistence, levels=2, **HARD)
    assert gain_share(agents.SuperAgent().fit(ce.collect(env, 300, problem)), env, 4000) > -0.1
