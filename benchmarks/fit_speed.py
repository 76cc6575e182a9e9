"""How fitting grows with the rows and with the horizon."""

from functools import partial

import gymnasium as gym
from measuring import best_times, peak_megabytes

import agents
import confounded_envs as ce

if __name__ == "__main__":
    for env_id in ("ConfoundedContinuousBandit-v0", "ConfoundedNonlinearBandit-v0"):
        sizes = (1000, 10_000, 100_000, 1_000_000)
        jobs = [partial(agents.SuperAgent().fit, ce.collect(gym.make(env_id), n, 0)) for n in sizes]
        times = best_times(*jobs[:2]) + best_times(*jobs[2:], repeats=1)
        print(env_id, ", ".join(f"{n:,} rows {seconds:.2f} s" for n, seconds in zip(sizes, times, strict=True)))
        print("  ten times the rows take", [round(times[i + 1] / times[i], 1) for i in range(3)], "as long (target 13)")
    code = "import agents, gymnasium as gym, confounded_envs as ce\n"
    code += f"agents.SuperAgent().fit(ce.collect(gym.make({env_id!r}), 1_000_000, 0))"
    print(f"a million rows peak at {peak_megabytes(code):.0f} MB (target 2,000)")

    logs = [ce.collect(gym.make("ConfoundedTabularPOMDP-v0", horizon=horizon), 5000, 0) for horizon in (10, 40)]
    short, long = best_times(*(partial(agents.OperatorPlanner().fit, data) for data in logs))
    print(f"OperatorPlanner: horizon 10 {short:.2f} s, horizon 40 {long:.2f} s, ratio {long / short:.1f} (target 6)")
