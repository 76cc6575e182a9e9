"""Can a confounded log give a trial's answer? python examples/wsc.py PATH/wsc.csv

People chose maths or vocabulary training, and were then randomised. Those who drew their own choice are the log.
"""

import sys

import numpy as np
import pandas as pd

import agents
import confounded_envs as ce

STATE = ["female", "white", "black", "hisp", "asian", "married", "age", "collegeS", "collegeM", "collegeD", "income"]


def maths_for_all(history: ce.History) -> int:
    return 1


def effect_of_maths(data: ce.Dataset) -> tuple[float, float, float]:
    effect = agents.diagnose(agents.SuperAgent().fit(data), data).average_effects[1]
    return effect.value, effect.low, effect.high


def study(path: str) -> pd.DataFrame:
    """For each way, the effect of maths training, and the gain of giving it to everyone, with 95% intervals."""
    everyone = pd.read_csv(path)
    chose = everyone.query("mathSel == mathGrp")
    roles = {"state": STATE, "reward": "mathPost"}
    log = ce.Dataset.from_table(chose, action="mathSel", z=["mathLike", "AMAS", "MCS"], w="mathPre", **roles)
    trial = ce.Dataset.from_table(everyone, action="mathGrp", recommendation="mathSel", randomized=True, **roles)

    groups = chose.groupby("mathSel").mathPost
    plain = groups.mean().diff()[1] + np.array([0, -1.96, 1.96]) * np.hypot(*groups.sem())
    rows = {"plain comparison": [*plain, *plain * (chose.mathSel == 0).mean()]}
    for name, data, bound in [
        ("adjusted for the state and Z", log, 1),
        ("bounds, G = 2", log, 2),
        ("proxies", log, None),
        ("randomised trial", trial, None),
    ]:
        gain = agents.estimate_value(maths_for_all, data, sensitivity=bound).versus_behavior
        rows[name] = [*([np.nan] * 3 if bound else effect_of_maths(data)), gain.value, gain.low, gain.high]
    columns = pd.MultiIndex.from_product([["effect", "gain"], ["estimate", "low", "high"]])
    return pd.DataFrame(rows.values(), list(rows), columns)


if __name__ == "__main__":
    print(study(sys.argv[1]).round(2).to_string(na_rep=""))
