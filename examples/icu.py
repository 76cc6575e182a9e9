"""Should ward patients be recommended for intensive care? python examples/icu.py PATH/icu.csv [ROWS]"""

import sys

import agents
import confounded_envs as ce

data = ce.Dataset.from_table(
    sys.argv[1],
    state=["age", "male", "sofa_score", "open_bin"],
    action="recommended_icu",
    reward="survival",
    z=["news_score"],
    w=["periarrest"],
    group_identical=True,  # The file is a resample, so it holds copies of patients.
)
if sys.argv[2:]:
    data = data.select(slice(int(sys.argv[2])))
print(agents.diagnose(agents.SuperAgent().fit(data), data))
