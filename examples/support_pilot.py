"""From a log to a decision, on SUPPORT's prognoses: python examples/support_pilot.py PATH/support2.csv"""

import sys
import warnings

import numpy as np
from support import ROLES, prognoses

import agents
import confounded_envs as ce

warnings.simplefilter("ignore", ce.DataWarning)
table = prognoses(sys.argv[1]).rename_axis("id").reset_index()
earlier = np.random.default_rng(0).random(len(table)) < 0.45
env = ce.Replay(table[earlier], **ROLES, scored=0.01)
log = ce.collect(env, len(env.logged.rows), 0, randomize=0.2)
agent = agents.SuperAgent().fit(log)
print(f"the log's held-out gain: {agents.estimate_value(agent, log, common=False).versus_behavior}")
plan = agents.plan_pilot(agent, log)
print(f"the plan: {plan.cases:,} cases, {plan.drawn:,} drawn, and {plan.cases_if_all_drawn:,} if all were")

later = table[~earlier]
later = later.join(agent.pilot(later, seed=0, id="id")).assign(reward=lambda rows: (rows.action == rows.truth) * 1)
print(f"a pilot of the other {len(later):,} patients, {later.drawn.sum():,} of them drawn")
agent.save("support.policy")
later.to_csv("support_pilot.csv", index=False)
print(f"the true gain: {(agent.predict(later) == later.truth).mean() - (later.human == later.truth).mean():.4f}")
