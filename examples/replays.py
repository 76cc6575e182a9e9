"""Does reading a person's call help? python examples/replays.py moderation|mmlu_pro|chexpert PATH [SPLITS]

Calls with a known answer are replayed as decisions: one earns 1 if it is right. docs/real-data.md describes the files.
"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

import agents
import confounded_envs as ce

LANGUAGE_MODELS = ["llama31_70b", "gemini15_flash", "qwen15_110b", "jamba15_large", "phi3_mini", "llama31_8b"]
X_RAY_MODELS = ["desmond", "drnet", "hieupham", "ihil", "jfaboy", "ngango2", "ngango3", "sensexdr", "uestc", "yww211"]
ROLES: dict[str, dict[str, Any]] = {
    "moderation": {"state": ["p_hate", "p_offensive", "p_neither"], "recommendation": "human"},
    "mmlu_pro": {"state": LANGUAGE_MODELS, "recommendation": "gemini15_pro", "gaps": "fill"},
    "chexpert": {
        "state": ["finding", *(f"p_{name}" for name in X_RAY_MODELS)],
        "recommendation": "bc4",
        "group": "patient",
    },
}


class LogisticArms:
    """The simple rival: for each action, a logistic model of whether it is right, given the state and the advice."""

    def fit(self, data: ce.Dataset) -> "LogisticArms":
        self.indicators = np.eye(data.n_actions)
        self.scaler = StandardScaler().fit(data.observation)
        inputs = self.inputs(data.history(0))
        arms = [data.action == action for action in range(data.n_actions)]
        self.models = [LogisticRegression(C=0.1, max_iter=500).fit(inputs[rows], data.reward[rows]) for rows in arms]
        return self

    def inputs(self, history: ce.History) -> np.ndarray:
        """The advice is scaled up, so that the penalty spares it."""
        return np.hstack([self.scaler.transform(history.observation), 5 * self.indicators[history.recommendation]])

    def act(self, history: ce.History) -> np.ndarray:
        return np.argmax([model.decision_function(self.inputs(history)) for model in self.models], axis=0)


def right_calls(table: pd.DataFrame, roles: dict[str, Any], seed: int) -> dict[str, float]:
    """From a log of half the cases, in which a fifth of the calls were drawn at random. The rest are scored."""
    env = ce.Replay(table, **roles, truth="truth", seed=seed)
    data = ce.collect(env, len(env.logged.rows), seed, randomize=0.2)
    policies = {
        "the expert": agents.FollowRecommendation(),
        "SuperAgent without the call": agents.SuperAgent(use_recommendation=False).fit(data),
        "a logistic model for each action": LogisticArms().fit(data),
        "SuperAgent": agents.SuperAgent().fit(data),
    }
    return {name: ce.evaluate(policy, env, seed=0).value for name, policy in policies.items()}


def compare(table: pd.DataFrame, roles: dict[str, Any], splits: int) -> None:
    with warnings.catch_warnings(action="ignore", category=ce.DataWarning):  # They count the gaps, for every split.
        found = pd.DataFrame([right_calls(table, roles, seed) for seed in range(splits)])
    for name, shares in found.items():
        print(f"{name}: right for {shares.mean():.1%}, from {shares.min():.1%} to {shares.max():.1%}")


if __name__ == "__main__":
    roles = ROLES[sys.argv[1]]
    table = pd.read_csv(sys.argv[2]).dropna(subset=roles["recommendation"])
    compare(table, roles, int(sys.argv[3]) if sys.argv[3:] else 3)
