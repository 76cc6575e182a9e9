"""When a pilot gives up, what its page shows, and gains that no plan may assume."""

import json
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pilot_study
import pytest

import agents
import confounded_envs as ce
from agents.pilots.pages import running_page

pytestmark = pytest.mark.filterwarnings("ignore::confounded_envs.DataWarning")
TIDY = frozenset()


@pytest.fixture(scope="module")
def agent():
    return pilot_study.policy()


@pytest.fixture(scope="module")
def useless():
    return pilot_study.piloted(TIDY, 30_000, 0.0, 0.0, seed=0)


@pytest.fixture(scope="module")
def useful():
    return pilot_study.piloted(TIDY, 3000, pilot_study.EFFECT, 0.0, seed=0)


@pytest.fixture(scope="module")
def always():
    ones = np.ones(20, dtype=int)
    return agents.BehaviorCloning().fit(ce.Dataset(0 * ones, ones, 0.0 * ones, n_actions=2))


def test_a_useless_policy_is_stopped_once_the_least_gain_is_ruled_out(agent, useless):
    early = useless[:2000]
    high = agents.read_pilot(agent, early).high[-1]
    assert agents.read_pilot(agent, early, least_gain=0.9 * high).decision == "go on"
    assert agents.read_pilot(agent, early, least_gain=1.1 * high).decision == "stop"


def test_by_default_it_is_a_fifth_of_what_the_log_predicted(agent, useless):
    found = agents.read_pilot(agent, useless)
    assert (found.decision, found.least_gain) == ("stop", pytest.approx(agent.predicted_gain_ / 5))
    assert agents.read_pilot(agent, useless, least_gain=0).decision == "go on"


def test_only_a_stated_least_gain_stops_a_policy_that_is_shown_to_gain(agent, useful, monkeypatch):
    assert agents.read_pilot(agent, useful, least_gain=0.1).decision == "adopt"
    assert agents.read_pilot(agent, useful, least_gain=2).decision == "stop"
    monkeypatch.setattr(agent, "predicted_gain_", 100.0)
    assert agents.read_pilot(agent, useful).decision == "adopt"


def test_a_policy_that_gains_just_the_least_is_seldom_stopped(always):
    """Each drawn case gains 1 with almost no noise, so all the error lies in the share drawn, whose truth is 0.2."""

    def is_stopped(rng):
        drawn = rng.random(1000) < 0.2
        action = np.where(drawn, rng.integers(2, size=1000), 1)
        reward = action + 0.05 * rng.standard_normal(1000)
        roles = {"recommendation": 1 - drawn, "propensity": np.where(drawn, 0.5, 1), "randomized": drawn}
        pilot = ce.Dataset(0 * action, action, reward, n_actions=2, **roles)
        looks = (agents.read_pilot(always, pilot.select(np.arange(n)), least_gain=0.2) for n in (400, 700, 1000))
        return any(look.decision == "stop" for look in looks)

    assert sum(is_stopped(np.random.default_rng(seed)) for seed in range(30)) <= 2


@pytest.mark.parametrize(("least", "message"), [(-1, "from 0"), (np.nan, "from 0"), (5, "in the units")])
def test_a_least_gain_that_cannot_be_meant_is_refused(least, message, agent, useful):
    with pytest.raises(ValueError, match=message):
        agents.read_pilot(agent, useful, least_gain=least, reward="died", minimize=True)


def test_the_command_opens_with_the_decision_and_names_the_policy_and_the_date(agent, useless, superrl):
    agent.save("ward.policy")
    useless[:2000].to_csv("pilot.csv", index=False)
    command = ["value", "ward.policy", "pilot.csv", "--least-gain", 0.8]
    text = superrl(*command, "--running", "--report", "page.html").stdout
    assert text.startswith("DECISION\nStop: the pilot rules out a fall in 'days' of 0.8")
    page = Path("page.html").read_text()
    assert (
        "<h1>Stop: the pilot of ward.policy</h1>" in page and f"{date.today()}, of the policy {agent.identity_}" in page
    )
    found = json.loads(superrl(*command, "--running", "--json").stdout)
    assert (found["decision"], found["least_gain"], found["policy"]) == ("stop", 0.8, agent.identity_)
    assert "--running" in superrl(*command, status=2).output


def test_the_last_interval_fills_a_fair_part_of_the_plot(agent, useless):
    found = agents.read_pilot(agent, useless)
    bottom, top = running_page(found).sections[0].plots[0]().axes[0].get_ylim()
    assert bottom < found.low[-1] < found.high[-1] < top
    assert found.high[-1] - found.low[-1] > (top - bottom) / 6


def test_a_harmed_guard_is_the_first_picture(agent):
    table = pilot_study.piloted(TIDY, 2000, pilot_study.EFFECT, 0.3, seed=0)
    figure = running_page(agents.read_pilot(agent, table, guard="died:lower:0.02")).sections[0].plots[0]()
    assert figure.get_suptitle() == "The guard 'died' is harmed"
    assert figure.axes[0].lines[0].get_ydata()[-1] == pytest.approx(0.3 * table.drawn.mean(), abs=0.04)


@pytest.mark.parametrize("name", ["pilot.csv", "pilot.parquet"])
def test_no_policy_or_page_is_saved_over_a_pilots_draws(name, agent, useful, tmp_path):
    path = tmp_path / name
    getattr(useful[:50], f"to_{path.suffix[1:]}")(path)
    before = path.read_bytes()
    for write in (agent.save, agents.read_pilot(agent, useful[:50]).to_html):
        with pytest.raises(ValueError, match="holds a pilot's draws"):
            write(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("outcome", "roles", "possible", "impossible"),
    [
        (lambda u: 100 * (u > 0.5), {}, 4, 11),
        (lambda u: (u < 0.03) * 1, {"minimize": True}, 0.002, 0.02),
        (lambda u: (10 * u).round(), {}, 0.3, 1.1),
        (lambda u: 900 * u, {"event": "seen", "until": 365}, 4, 25),
    ],
    ids=["percent", "rare", "score", "censored"],
)
def test_a_plan_refuses_a_gain_that_the_outcome_has_no_room_for(outcome, roles, possible, impossible):
    """The policy changes a tenth of the cases, and none of those can pass the best outcome."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=3000), "advice": (rng.random(3000) < 0.9) * 1, "seen": 1})
    table = table.assign(given=rng.integers(2, size=3000), y=outcome(rng.random(3000)))
    roles = roles | {"state": "x", "action": "given", "recommendation": "advice", "reward": "y", "randomized": True}
    data = ce.Dataset.from_table(table, **roles)
    agent = agents.BehaviorCloning().fit(data.replace(action=np.ones(3000, dtype=int)))
    assert agents.plan_pilot(agent, data, gain=possible).gain == possible
    with pytest.raises(ValueError, match="can gain at most"):
        agents.plan_pilot(agent, data, gain=impossible)
