"""An agent that learns the world from the log, and plans in it."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from agents.agent.base import Agent
from agents.core.errors import NotApplicable
from agents.core.folds import next_seed
from agents.core.saving import saveable
from agents.default.decision import Decision
from agents.identification.support import Support
from agents.models.aim import Aim
from agents.models.evidence import Evidence
from agents.models.world.fits import worlds_of
from agents.models.world.model import vetted, world_obstacle
from agents.models.world.proposal import WorldPlan
from agents.models.world.simulator import environment_of
from agents.models.world.world import World
from confounded_envs import Dataset, History
from confounded_envs.support import Array, check_range, warn
from confounded_envs.support.gym_types import SingleOrVector


class WorldLearner(Agent):
    """An agent that may learn a world from its log."""

    @abstractmethod
    def _world(self) -> World: ...

    def environment(self, render_mode: str | None = None, num_envs: int | None = None) -> SingleOrVector:
        """The learned world, as a Gymnasium environment that keeps the info contract.

        It has the task's spaces and mask, and a log that is collected in it has the Dataset's columns and names.
        ``info["U"]`` is the model's own. With ``num_envs`` it is a vector environment.

        A :class:`SuperAgent` has one where U persists and its world passed the checks. The rewards are net of its
        ``action_costs``. If it made no plan there, the world is that of half of the log.
        """
        self._check_fitted()
        return environment_of(self._world(), self.schema_, render_mode, num_envs)


@saveable
@dataclass(eq=False, repr=False)
class WorldModelAgent(WorldLearner):
    """Fits a simulator with a hidden state that persists, and learns a super-policy inside it.

    The simulator obeys the proxies' exclusions. Given S and the path of U, the outcome may read W and the earlier
    actions, and the advice may read Z and the earlier advice.

    The policy filters what it has seen, its own overrides included. It is cautious where two refits disagree, and
    where the log is thin. A world that fails its checks is refused, and a plan that shows no gain keeps the advice.

    Fitting uses JAX, in processes of its own. A fitted agent needs only NumPy, and holds nobody's row.

    Args:
        use_recommendation, use_z: what the policy may read. The simulator learns from both in any case.
        discount: what a reward is worth for each step that it is delayed.

    Attributes:
        hidden_size_: how many directions of U it found, or how many kinds.
    """

    use_recommendation: bool = True
    use_z: bool = True
    discount: float = 1.0
    seed: int | None = 0

    _takes_weights = _takes_unadvised = True

    def _fit(self, data: Dataset, rng: np.random.Generator) -> None:
        check_range("discount", self.discount, 0.01, 1)
        reads_advice = self.use_recommendation and bool(data.advised.any())
        aim = Aim((0.0,) * data.n_actions, 0.0, reads_advice, self.use_z, self.discount)
        evidence = Evidence(data.replace(u=None, final={}), None, next_seed(rng))
        if cause := world_obstacle(evidence):
            raise NotApplicable(f"WorldModelAgent cannot learn from this log: {cause}")
        try:
            shows_gain = vetted(evidence, aim)
        except NotApplicable as misfit:
            raise NotApplicable(f"WorldModelAgent cannot rely on its world, because {misfit}. Try SuperAgent") from None
        support = Support.fit(data, None)
        rare = ~support.anywhere if reads_advice else None
        self.decision_ = Decision(WorldPlan.fit(evidence, aim), support=support, rare=rare)
        if not shows_gain:
            warn("held-out episodes do not show that the plan gains, so the policy follows the advice")
            self.decision_ = self.decision_.following(data.n_actions)
        self.world_ = worlds_of(evidence)[0]
        self.hidden_size_ = self.world_.prepared.hidden_size

    @property
    def _reads_advice(self) -> bool:
        return self.decision_.rule.reads_advice

    def _act(self, history: History) -> Array:
        return self.decision_.act(history)

    def _world(self) -> World:
        return self.world_
