"""d3rlpy's DiscreteCQL and DiscreteBCQ on Sepsis and CartPole.

    python benchmarks/d3rlpy_study.py PEER_PYTHON [DATASETS]

d3rlpy pins an old Gymnasium, so PEER_PYTHON is the interpreter of an environment of its own. It trains on the
observation and Z, and hands its greedy policy back as TorchScript. The datasets are those of ``long_horizon_study.py``.
"""

import subprocess
import sys
import tempfile

import numpy as np
import torch
from studying import make

import confounded_envs as ce

TRAIN = """
import sys, d3rlpy, numpy as np
name, folder, seed = sys.argv[1:]
d3rlpy.seed(int(seed))
arrays = dict(np.load(f"{folder}/log.npz"))
dataset = d3rlpy.dataset.MDPDataset(**{**arrays, "action_size": int(arrays["action_size"])})
learner = getattr(d3rlpy.algos, name + "Config")(
    batch_size=128,
    learning_rate=3e-4,
    target_update_interval=200,
    observation_scaler=d3rlpy.preprocessing.StandardObservationScaler(),
).create()
quiet = d3rlpy.logging.NoopAdapterFactory()
learner.fit(dataset, n_steps=6000, n_steps_per_epoch=6000, logger_adapter=quiet, show_progress=False)
learner.save_policy(f"{folder}/policy.pt")
"""
CASES = [("Sepsis", 4000, 20_000), ("CartPole", 1000, 300)]


def value(peer: str, learner: str, name: str, logged: int, rollouts: int, seed: int) -> float:
    env = make(name)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/log.npz", **ce.collect(env, logged, seed).to_d3rlpy(use_z=True))
        subprocess.run([peer, "-c", TRAIN, learner, folder, str(seed)], check=True, capture_output=True)
        network = torch.jit.load(f"{folder}/policy.pt")

    def policy(history: ce.History) -> np.ndarray:
        return network(torch.tensor(np.hstack([history.observation, history.z]), dtype=torch.float32)).numpy()

    return ce.evaluate(policy, env, rollouts, 10**6 + seed).value


if __name__ == "__main__":
    seeds = range(1000, 1000 + (int(sys.argv[2]) if sys.argv[2:] else 2))
    for case in CASES:
        for learner in ("DiscreteCQL", "DiscreteBCQ"):
            values = [value(sys.argv[1], learner, *case, seed) for seed in seeds]
            print(
                f"{case[0]} {learner}: {np.mean(values):.3f}, from {min(values):.3f} to {max(values):.3f}", flush=True
            )
