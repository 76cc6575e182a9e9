"""A reference plan as an ordinary policy, which sees a History and no more."""

import numpy as np

from confounded_envs import History
from confounded_envs.envs.lasting import NOT_OVERRIDDEN, Moment
from confounded_envs.oracles.filtering import Belief
from confounded_envs.oracles.policy_iteration import LookaheadPolicy


class PlannedPolicy:
    def __init__(self, plan: LookaheadPolicy) -> None:
        self.plan = plan
        self.model = plan.viewpoint.model

    def reset(self, n: int) -> None:
        self.belief = Belief.prior(self.model.factors, n)
        self.fallback = np.full(n, NOT_OVERRIDDEN)

    def act(self, history: History) -> np.ndarray:
        going = history.episodes
        if history.t == 0:
            now = self._moment(history, 0)
            belief = self.plan.viewpoint.start(now)
        else:
            before = self._moment(history, history.t - 1)
            action = history.actions[:, -1]
            self.fallback[going] = self.model.next_traces(before, action).fallback
            now = self._moment(history, history.t)
            earlier = Belief(*(part[..., going] for part in self.belief))
            belief = self.plan.viewpoint.advance(earlier, before, action, now)
        for kept, part in zip(self.belief, belief, strict=True):
            kept[..., going] = part
        return self.plan.act(now, belief)

    def _moment(self, history: History, t: int) -> Moment:
        return Moment(
            observation=history.observations[:, t],
            U=None,
            W=None,
            Z=history.zs[:, t],
            recommendation=history.recommendations[:, t],
            t=np.full(len(history), t),
            fallback=self.fallback[history.episodes],
            **dict.fromkeys(
                ("ended", "weights", "level", "w_error", "w_offset", "z_offset", "style", "habit", "pending")
            ),
        )
