"""Does reading the physician help? python examples/support.py PATH/support2.csv [SPLITS]

Physicians' six-month prognoses in the SUPPORT study (Knaus et al. 1995) are replayed as decisions: a call earns 1 if it
is right. The file is the one that the Vanderbilt University Department of Biostatistics publishes at hbiostat.org/data.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import agents
import confounded_envs as ce

STATE = ["age", "sex", "dzgroup", "num.co", "ca", "diabetes", "dementia", "hday", "scoma", "meanbp", "hrt", "resp"]
STATE += ["temp", "wblc", "pafi", "alb", "bili", "crea", "sod", "ph", "adlsc", "sps", "aps", "surv6m"]
ROLES = {"state": STATE, "recommendation": "human", "truth": "truth"}


def prognoses(path: str) -> pd.DataFrame:
    table = pd.read_csv(path, skipinitialspace=True).dropna(subset="prg6m").reset_index(drop=True)
    calls = {"human": table.prg6m >= 0.5, "truth": table["d.time"] >= 180}
    return table.assign(**{name: np.where(lives, "survives", "dies") for name, lives in calls.items()})


def right_calls(table: pd.DataFrame, seed: int) -> dict[str, float]:
    """From a log of half the patients, in which a fifth of the calls were drawn at random. The rest are scored."""
    env = ce.Replay(table, **ROLES, seed=seed)
    data = ce.collect(env, len(env.logged.rows), seed, randomize=0.2)
    policies = {
        "the physicians": agents.FollowRecommendation(),
        "SuperAgent without their call": agents.SuperAgent(use_recommendation=False).fit(data),
        "SuperAgent": agents.SuperAgent().fit(data),
    }
    return {name: ce.evaluate(policy, env, seed=0).value for name, policy in policies.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", ce.DataWarning)  # They count the gaps, which a third of some columns are.
    table = prognoses(sys.argv[1])
    splits = int(sys.argv[2]) if sys.argv[2:] else 5
    found = pd.DataFrame([right_calls(table, seed) for seed in range(splits)])
    for name, shares in found.items():
        print(f"{name}: right for {shares.mean():.1%}, from {shares.min():.1%} to {shares.max():.1%}")
