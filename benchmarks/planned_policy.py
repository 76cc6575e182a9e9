"""A reference plan as an ordinary policy, which sees a History and no more."""

import numpy as np

from confounded_envs import History, Situation
from confounded_envs.envs.lasting import Lasting, Moment, Traces
from confounded_envs.oracles.filtering import Belief
from confounded_envs.oracles.policy_iteration import LookaheadPolicy


class PlannedPolicy:
    def __init__(self, plan: LookaheadPolicy) -> None:
        self.plan = plan
        self.model = plan.viewpoint.model

    def reset(self, n: int) -> None:
        self.belief = self.plan.viewpoint.tracker.prior(n)
        self.traces = self.model.first_traces(n) if isinstance(self.model, Lasting) else None

    def act(self, history: History) -> np.ndarray:
        going = history.episodes
        if history.t == 0:
            now = self._seen(history, 0)
            belief = self.plan.viewpoint.start(now)
        else:
            before = self._seen(history, history.t - 1)
            action = history.actions[:, -1]
            if self.traces:
                for kept, trace in zip(self.traces, self.model.next_traces(before, action), strict=True):
                    kept[going] = trace
            now = self._seen(history, history.t)
            earlier = Belief(*(part[..., going] for part in self.belief))
            belief = self.plan.viewpoint.advance(earlier, before, action, now)
        for kept, part in zip(self.belief, belief, strict=True):
            kept[..., going] = part
        return self.plan.act(history.t, now, belief)

    def _seen(self, history: History, t: int) -> Situation | Moment:
        """All that is hidden is ``None``."""
        now = Situation(history.observations[:, t], None, None, history.zs[:, t], history.recommendations[:, t])
        if not self.traces:
            return now
        traces = Traces(*(trace[history.episodes] for trace in self.traces))
        known = {"t": np.full(len(history), t), "weights": self.model.weights(now.observation).T}
        return Moment(**dict.fromkeys(Moment._fields) | now._asdict() | traces._asdict() | known)
