"""Tables like those that analysts bring."""

import numpy as np
import pandas as pd
import pytest
from helpers import WSC_STATE, gain_share, make, real_data

import agents
import confounded_envs as ce
from agents.bench.rivals import Lasso2SLS, SharedLasso

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")


@pytest.mark.parametrize(
    ("arguments", "share"),
    [({}, 0.9), ({"columns": 60}, 0.8), ({"proxy_noise": 2.5}, 0.75), ({"skill": 4}, 0.7)],
    ids=str,
)
@pytest.mark.slow
def test_most_of_the_gain_is_found_among_many_columns(arguments, share):
    env = make("Clinic", **arguments)
    assert gain_share(agents.SuperAgent().fit(ce.collect(env, 3000, 0)), env, 10_000) > share


def test_the_rivals_are_strong_and_do_not_win():
    env = make("Clinic", columns=8)
    data = ce.collect(env, 3000, 0)
    ours, *rivals = (
        gain_share(agent.fit(data), env, 10_000) for agent in (agents.SuperAgent(), Lasso2SLS(), SharedLasso())
    )
    assert ours > max(rivals) - 0.02 and min(rivals) > 0.7


@pytest.mark.slow
def test_a_nonlinear_problem_among_idle_columns():
    env, rng = make("NonlinearBandit"), np.random.default_rng(0)
    data = ce.collect(env, 6000, 0)
    agent = agents.SuperAgent().fit(
        data.replace(observation=np.hstack([data.observation, rng.normal(size=(6000, 25))]), schema=None)
    )

    def policy(history):
        wide = np.concatenate([history.observations, rng.normal(size=(len(history), 1, 25))], axis=2)
        return agent.act(ce.History(wide, history.zs, history.recommendations, history.actions))

    assert gain_share(policy, env, 10_000) > 0.9


@pytest.mark.parametrize("learner", [agents.SuperAgent, agents.ProximalBandit])
def test_eight_cells_are_learned_as_well_as_by_counting(learner):
    env = make("Toy")
    values = [ce.exact_value(learner().fit(ce.collect(env, 4000, seed)), env) for seed in range(3)]
    assert np.mean(values) > 0.98 * ce.optimal_value(env)


def test_confidence_keeps_most_of_a_clear_gain():
    env = make("Clinic")
    assert gain_share(agents.SuperAgent(confidence=0.95).fit(ce.collect(env, 3000, 0)), env, 10_000) > 0.7


@pytest.mark.slow
def test_more_columns_than_rows_get_an_answer_or_a_refusal():
    rng = np.random.default_rng(0)
    data = ce.collect(make("ContinuousBandit", epsilon=0.2), 400, 0)
    wide = data.replace(observation=np.hstack([data.observation, rng.random((400, 3200)) < 0.01]), schema=None)
    assert (agents.SuperAgent().fit(wide).predict(wide) != data.action).mean() > 0.5  # The adviser is mostly wrong.
    with pytest.raises(ValueError, match="limit"):
        agents.ProximalBandit().fit(wide)


@pytest.mark.slow
def test_a_confounded_log_gives_the_trials_answer():
    frame = pd.read_csv(real_data("wsc.csv")).query("mathSel == mathGrp")
    data = ce.Dataset.from_table(
        frame, state=WSC_STATE, action="mathSel", reward="mathPost", z=["mathLike", "AMAS", "MCS"], w="mathPre"
    )
    first, second = (agents.estimate_value(lambda history: 1, data, seed=seed).versus_behavior for seed in (0, 1))
    assert 0 < first.low < 0.58 < first.high < first.low + 1
    assert abs(first.value - second.value) < first.stderr / 2
