"""Actions that are not allowed, from a task or a table to every policy."""

import numpy as np
import pytest
from helpers import clinic, make, read

import agents
import confounded_envs as ce

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
LEARNERS = [agents.SuperAgent, agents.ProximalFQI, agents.NaiveFQI, agents.ProxyAdjustedFQI, agents.ConservativeFQI]
LEARNERS += [agents.BehaviorCloning, agents.RandomPolicy]


@pytest.fixture(scope="module")
def taxi():
    env = make("Taxi", masked=True, horizon=5)
    return env, ce.collect(env, 150, 0, randomize=0.2)


def test_the_log_keeps_to_the_mask_and_saves_it(taxi, tmp_path):
    data, each = taxi[1], np.arange(len(taxi[1].action))
    assert data.allowed[each, data.action].all() and data.allowed[each, data.recommendation].all()
    assert not data.allowed.all()
    data.save(tmp_path / "log")
    assert np.array_equal(ce.Dataset.load(tmp_path / "log").allowed, data.allowed)


@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.slow
def test_no_learner_takes_a_forbidden_action(learner, taxi):
    env, data = taxi
    agent, forbidden = learner().fit(data), []

    def watched(history):
        answer = agent.act(history)
        chances = answer if answer.ndim == 2 else np.eye(6)[answer]
        forbidden.append((chances * ~history.allowed).sum())
        return answer

    ce.evaluate(watched, env, 15, 0)
    assert len(forbidden) >= 5 and not any(forbidden)


@pytest.mark.parametrize("settings", [{}, {"depth": 2}, {"budget": 0.3}, {"use_recommendation": False}])
@pytest.mark.slow
def test_a_contraindication_binds_the_policy_and_its_value(settings):
    frame = clinic(900).assign(may=lambda rows: (rows.arm == "drug") | (rows.index % 2 == 0))
    frame = frame.assign(outcome=frame.outcome + 3 * (frame.arm == "drug"))
    data = read(frame, allowed={"drug": "may"})
    agent = agents.SuperAgent(**settings).fit(data)
    treated = agent.predict(frame) == "drug"
    assert treated.any() and not treated[~frame.may].any()
    assert (
        agents.estimate_value(agent, data, common=False).versus_behavior.low
        < 3.8 * (frame.may & (frame.arm != "drug")).mean()
    )


def test_a_value_that_counts_on_a_forbidden_action_is_not_trusted():
    frame = clinic(600).assign(may=lambda rows: (rows.arm == "drug") | (rows.index % 2 == 0))
    data = read(frame, allowed={"drug": "may"})
    assert "not allowed" in " ".join(
        agents.estimate_value(lambda history: data.schema.labels.index("drug"), data).caveats
    )


@pytest.mark.parametrize(("name", "horizon", "timeouts"), [("MountainCar", 5, 4), ("CliffWalking", 13, 0)])
def test_an_export_tells_a_time_out_from_an_end(name, horizon, timeouts):
    data = ce.collect(make(name, horizon=horizon, skill=1), 4, 0)
    arrays = data.to_d3rlpy()
    assert (arrays["timeouts"].sum(), arrays["terminals"].sum()) == (timeouts, 4 - timeouts)
    assert data.transitions().done.sum() == 4 - timeouts
