"""Does reading the physician help? python examples/support.py PATH/support2.csv [SPLITS]

Physicians' six-month prognoses in the SUPPORT study (Knaus et al. 1995) are replayed as decisions: a call earns 1 if it
is right. The file is the one that the Vanderbilt University Department of Biostatistics publishes at hbiostat.org/data.
"""

import sys

import numpy as np
import pandas as pd
from replays import compare

STATE = ["age", "sex", "dzgroup", "num.co", "ca", "diabetes", "dementia", "hday", "scoma", "meanbp", "hrt", "resp"]
STATE += ["temp", "wblc", "pafi", "alb", "bili", "crea", "sod", "ph", "adlsc", "sps", "aps", "surv6m"]
ROLES = {"state": STATE, "recommendation": "human", "truth": "truth"}


def prognoses(path: str) -> pd.DataFrame:
    table = pd.read_csv(path, skipinitialspace=True).dropna(subset="prg6m").reset_index(drop=True)
    calls = {"human": table.prg6m >= 0.5, "truth": table["d.time"] >= 180}
    return table.assign(**{name: np.where(lives, "survives", "dies") for name, lives in calls.items()})


if __name__ == "__main__":
    roles = {"state": STATE, "recommendation": ROLES["recommendation"]}
    compare(prognoses(sys.argv[1]), roles, int(sys.argv[2]) if sys.argv[2:] else 5)
