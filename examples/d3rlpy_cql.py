"""Train d3rlpy on a confounded log. d3rlpy pins an old Gymnasium, so this takes two environments:

python examples/d3rlpy_cql.py export log.npz    # where confounded-envs is installed
python examples/d3rlpy_cql.py train log.npz     # where d3rlpy is installed
"""

import sys

import numpy as np

command, path = sys.argv[1:]
if command == "export":
    import gymnasium as gym

    import confounded_envs as ce

    data = ce.collect(gym.make("ConfoundedInvestment-v0"), episodes=1000, seed=0)
    np.savez(path, **data.to_d3rlpy(use_z=True))
    print(f"wrote {len(data.action)} steps")
else:
    import d3rlpy

    arrays = dict(np.load(path))
    dataset = d3rlpy.dataset.MDPDataset(**{**arrays, "action_size": int(arrays["action_size"])})
    cql = d3rlpy.algos.DiscreteCQLConfig(gamma=1.0, learning_rate=1e-3).create()
    cql.fit(dataset, n_steps=500, n_steps_per_epoch=500, logger_adapter=d3rlpy.logging.NoopAdapterFactory())
    print(f"{dataset.transition_count} transitions; CQL invests in {cql.predict(arrays['observations']).mean():.0%}")
