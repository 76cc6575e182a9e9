"""Did job training raise earnings? python examples/lalonde.py PATH/lalonde.csv

The trial's 185 trained men, with the people of the CPS1 survey as controls, are a log with very poor overlap.
"""

import sys

import pandas as pd

import agents
import confounded_envs as ce

table = pd.read_csv(sys.argv[1])
data = ce.Dataset.from_table(
    table[(table.treat == 1) | (table.data_id == "CPS1")],
    state=["age", "education", "black", "hispanic", "married", "nodegree"],
    action="treat",
    reward="re78",
    z=["re74"],
    w=["re75"],
)
print(agents.diagnose(agents.SuperAgent().fit(data), data))
