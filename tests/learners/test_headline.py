"""The default earns most of the gain on one development problem of each family behind the headline."""

import json

import pytest
from helpers import ROOT, make, true_gain

import agents
import confounded_envs as ce

#: From a planner that has the true model.
REFERENCES = json.loads((ROOT / "agents" / "bench" / "published" / "references.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize(("family", "problem"), [("Trading", 3), ("Driving", 2), ("Stimulation", 1)])
def test_a_policy_from_500_episodes_earns_most_of_the_gain(family, problem):
    wanted = f"Confounded{family}-v0", {"problem": problem}
    known = next(each for each in REFERENCES if (each["env"], each["parameters"]) == wanted)
    env = make(family, problem=problem)
    agent = agents.SuperAgent().fit(ce.collect(env, 500, seed=0))
    assert true_gain(agent, env, 2000) > 0.6 * (known["super_policy"]["value"] - known["expert"]["value"])
