"""OperatorPlanner's mean regret from 5,000 episodes, over 20 datasets, with W and without it."""

from functools import partial

from studying import make, over_datasets, regret

import agents
import confounded_envs as ce


def trial(name: str, horizon: int, seed: int) -> list[float]:
    env = make(name, horizon=horizon)
    data = ce.collect(env, 5000, seed)
    fitted = [agents.OperatorPlanner(use_w=use_w).fit(data) for use_w in (True, False)]
    if horizon == 3:
        return [ce.optimal_value(env) - ce.exact_value(agent, env) for agent in fitted]
    return [regret(agent, env, 4000, seed) for agent in fitted]


if __name__ == "__main__":
    for name in ("TabularPOMDP", "MisleadingAdviser"):
        for horizon in (3, 20):
            env = make(name, horizon=horizon)
            with_w, without = over_datasets(partial(trial, name, horizon), 20).mean(axis=0)
            common, behavior = (
                ce.optimal_value(env) - x for x in (ce.optimal_value(env, False), ce.behavior_value(env))
            )
            print(
                f"{name}, horizon {horizon}: with W {with_w:.4f}, without {without:.4f}; common optimum {common:.4f}, "
                f"behavior {behavior:.4f}"
            )
