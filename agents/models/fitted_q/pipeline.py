"""Actions whose effect on the state is still on its way, as orders are. See "Delayed effects" in docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.inputs import Rows, dummies
from agents.core.saving import saveable
from agents.models.fitted_q.delays import earlier
from agents.models.fitted_q.pooled_q import Expectation, Log, StepDesign
from confounded_envs import Dataset, History
from confounded_envs.rollouts.filters import with_observations
from confounded_envs.support import Array, one_hot

MAX_PENDING = 16  # Columns of earlier actions.


def with_last_actions(data: Dataset, lags: int) -> Dataset:
    taken = dummies(data.action, data.n_actions)
    observation = np.hstack([data.observation, *(earlier(taken, data.t, lag) for lag in range(1, lags + 1))])
    return data.replace(observation=observation, schema=data.schema.with_state(observation.shape[1]), blank=None)


@saveable
@dataclass(frozen=True)
class PipelineDesign:
    """A design whose state also holds the last ``lags`` actions."""

    design: StepDesign
    lags: int
    n_actions: int
    uses_history = True

    def facing(self, history: History) -> Rows:
        taken = np.pad(one_hot(history.actions, self.n_actions)[..., 1:], ((0, 0), (self.lags, 0), (0, 0)))
        blocks: list[Array] = [taken[:, self.lags - lag :][:, : history.t + 1] for lag in range(1, self.lags + 1)]
        return self.design.facing(with_observations(history, np.concatenate([history.observations, *blocks], axis=2)))

    def expect(self, rows: Rows, use_recommendation: bool = True) -> Expectation:
        return self.design.expect(rows, use_recommendation)

    def log(self, data: Dataset) -> Log:
        return self.design.log(with_last_actions(data, self.lags))
