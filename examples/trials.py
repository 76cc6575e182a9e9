"""Three trials with a textbook answer: python examples/trials.py PATH/ist.csv (or star_k.csv, or colon.csv)"""

import sys
from pathlib import Path

import agents
import confounded_envs as ce

TRIALS = {
    "ist": {
        "state": ["RDELAY", "RCONSC", "SEX", "AGE", "RSBP", "RATRIAL", "RDEF1", "RDEF2", "RDEF3", "STYPE"],
        "action": "RXASP",
        "control": "N",
        "reward": "poor",
        "minimize": True,
    },
    "star_k": {
        "state": ["gender", "ethnicity", "birth", "lunchk", "schoolk"],
        "action": "stark",
        "control": "regular",
        "reward": "mathk",
        "group": "schoolidk",
    },
    "colon": {
        "state": ["sex", "age", "obstruct", "perfor", "adhere", "nodes", "differ", "extent", "surg"],
        "action": "rx",
        "control": "Obs",
        "reward": "time",
        "event": "status",
        "until": 1825,
    },
}

path = Path(sys.argv[1])
data = ce.Dataset.from_table(path, randomized=True, **TRIALS[path.stem])
print(agents.diagnose(agents.SuperAgent().fit(data), data))
