"""The front door."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import clone

from agents.agent.base import Agent
from agents.core.cases import Cases
from agents.core.costs import Costs
from agents.core.imputation import completed
from agents.core.saving import is_ours, obstacle_to_saving, saveable, write_policy
from agents.core.tree import Tree
from agents.default.contest import learn
from agents.default.limits import Limits
from agents.default.referee import Ruling
from agents.default.refits import refit_of
from agents.default.request import Request, way_for
from agents.default.users import Learner, UsersAgent, check_candidates
from agents.default.world_agent import WorldLearner
from agents.evaluation.options import Refit
from agents.evaluation.overrides import check_confidence
from agents.models.aim import Aim
from agents.models.stages.plan import fixed_regime
from agents.models.world.model import WorldModel
from agents.models.world.world import World
from agents.regression.stand_in import Regressor
from confounded_envs import Dataset, History
from confounded_envs.rollouts.play import MAX_EPISODE_STEPS
from confounded_envs.support import Array, PathLike, check_range, counted, one_hot, warn


@saveable
@dataclass(eq=False, repr=False)
class SuperAgent(WorldLearner):
    """Learns when to override the expert. Candidates propose, and a referee on held-out episodes decides.

    The way of identification is the first that the data allow: randomised rows, the proxies Z and W, an instrument, a
    mediator. Where the way's checks fail, the policy follows the advice, with a warning. ``docs/method.md`` has the
    candidates and the equations, and :meth:`explain` says what won.

    Args:
        use_recommendation, use_z: what the policy may read.
        confidence: such as 0.95. Keep the recommendation unless held-out episodes establish a gain: for one step from
            each kind of override, and for several from the whole policy.
        sensitivity: such as 2. Use no proxies, and override only where the gain survives hidden confounding that
            changes the odds of one advice against another by this factor. For one step.
        depth: 1 to 3. The policy is then a tree of that depth, which ``explain()["rule"]`` prints.
        budget: override at most this share of the decisions, where it pays most.
        override_cost: what any override costs, in units of the reward.
        action_costs: a dictionary from actions' labels to what they cost, in units of the reward.
        regressor: a scikit-learn-compatible regressor, which enters as one more candidate.
        discount: what a reward is worth for each step that it is delayed. Reports still give plain totals.
        rule_columns: with ``depth``, the only columns that the tree may ask about, besides the advice and the step.
        min_leaf: with ``depth``, the fewest training rows in a leaf.
        candidates: agents of your own, each with ``fit(data)`` and ``act(history)``. Copies of each are fitted and
            judged like any other candidate.

    Attributes:
        learner_: the winner, fitted. It is one of the public learners if such a one won.
        reason_: why it was picked.
        way_: the way of identification.

    >>> import gymnasium as gym, confounded_envs as ce
    >>> data = ce.collect(gym.make("ConfoundedMaze-v0"), 300, seed=0)
    >>> SuperAgent().fit(data).explain()["winner"]
    'latent counts'
    """

    use_recommendation: bool = True
    use_z: bool = True
    confidence: float | None = None
    seed: int | None = 0
    _: KW_ONLY
    sensitivity: float | None = None
    depth: int | None = None
    budget: float | None = None
    override_cost: float = 0.0
    action_costs: Mapping[Any, float] | None = None
    regressor: Regressor | None = None
    discount: float = 1.0
    rule_columns: Sequence[str] | None = None
    min_leaf: int = 1
    candidates: Sequence[Learner] = ()

    ruling_: Ruling | None = field(default=None, init=False)
    way_: str = field(default="", init=False)
    world_: World | None = field(default=None, init=False)
    _takes_weights = _takes_unadvised = True

    def _fit(self, data: Dataset, rng: np.random.Generator) -> None:
        data = data.replace(u=None, final={})
        request = self._request(data)
        self.decision_, self.ruling_, self.world_ = learn(request.net_of_costs(data), request, rng)
        if self.incumbent_ is not None and self.decision_.tree:
            self.decision_ = replace(self.decision_, tree=self.decision_.tree.under(self.incumbent_, data.n_actions))
        self.reason_ = self.ruling_.reason
        self.way_ = request.way_name
        self.predicted_gain_ = self.ruling_.gain
        if data.lengths.max() > 1 and self.decision_.rule.any_horizon:
            self.horizon_ = MAX_EPISODE_STEPS

    def _request(self, data: Dataset) -> Request:
        """The arguments, checked against the data."""
        way = way_for(data, self.sensitivity)
        reads_advice = self.use_recommendation and bool(data.advised.any())
        limits = Limits.checked(self.depth, self.budget, self.rule_columns, self.min_leaf, data.schema)
        check_range("discount", self.discount, 0.01, 1)
        if self.regressor is not None and not all(hasattr(self.regressor, name) for name in ("fit", "predict")):
            raise TypeError(f"regressor needs fit and predict, and a {type(self.regressor).__name__} lacks them")
        about_advice = [name for name in ("sensitivity", "budget", "confidence") if getattr(self, name) is not None]
        if (about_advice or self.override_cost) and not reads_advice:
            cause = "a recorded recommendation" if self.use_recommendation else "use_recommendation=True"
            raise ValueError(
                f"{[*about_advice, 'override_cost'][0]} falls back on the recommendation, so it needs {cause}"
            )
        if self.confidence is not None:
            check_confidence(
                self.confidence, self.use_recommendation, data, trial=way is not None and way.is_unconfounded
            )
        costs = Costs.of(data.schema.labels, self.action_costs, self.override_cost)
        candidates = check_candidates(self.candidates)
        if candidates and not (self.use_recommendation and self.use_z):
            raise ValueError(
                "candidates may read the advice and Z, so they need use_recommendation=True and use_z=True"
            )
        aim = Aim(tuple(costs.action.tolist()), costs.override, reads_advice, self.use_z, self.discount)
        return Request(way, aim, limits, self.confidence, self.regressor, candidates)

    def _choices(self) -> dict[str, Any]:
        return self.explain()

    def save(self, path: PathLike) -> None:
        """A candidate or a regressor of your own class is code, which no file holds. It is left out, unless it won."""
        self._check_fitted()
        kept = copy.copy(self)
        kept.candidates = tuple(each for each in self.candidates if is_ours(each))
        kept.regressor = None if obstacle_to_saving(self.regressor) else self.regressor
        if isinstance(rule := self.decision_.rule, UsersAgent) and not is_ours(rule.agent):
            raise ValueError(
                f"the policy is your {type(rule.agent).__name__}, and a saved file holds no code: use pickle, or save "
                "learner_ in its own way"
            )
        write_policy(kept, path)

    def _refit(self, data: Dataset) -> Refit:
        # Over several steps, the rewards that a refit gets already have the action costs taken off.
        sequential = data.lengths.max() > 1
        costs = None if sequential else self.action_costs
        anew = Refit(lambda training: clone(self).set_params(action_costs=costs).fit(training))
        if type(self) is not SuperAgent or data.probability is not None:  # A subclass may learn in another way.
            return anew
        request = self._request(data)
        if self.confidence is not None and not sequential:
            return anew
        if sequential and self.ruling_ is None and request.aim.reads_advice:
            return anew
        used = request.net_of_costs(completed(data, np.random.default_rng(self.seed)))
        reads_past = self.ruling_ is not None and self.ruling_.stands and not self.is_pooled
        return refit_of(used, request, self.ruling_, reads_past)

    def _unrestricted(self) -> Agent | None:
        if self.depth is None and self.budget is None:
            return None
        return copy.copy(self).set_params(depth=None, budget=None, rule_columns=None, min_leaf=1)

    @property
    def _tree(self) -> Tree | None:
        return self.decision_.tree

    @property
    def learner_(self) -> object:
        return getattr(self.decision_.rule, "agent", self.decision_)

    @property
    def _reads_advice(self) -> bool:
        return self.decision_.rule.reads_advice

    @property
    def is_pooled(self) -> bool:
        return hasattr(self, "decision_") and self.horizon_ > 1 and self.decision_.is_pooled

    def _act(self, history: History) -> Array:
        return self.decision_.act(history)

    def _fixed_regime(self, data: Dataset) -> Array | None:
        return fixed_regime(self.decision_.rule, data)

    def gains(self, table: object, level: float | None = None, **options: Any) -> pd.DataFrame:
        """Each action's estimated gain over the advice, net of costs: a row for each row, a column for each action.

        The other arguments are those of ``predict``. A policy that does not read the advice gives gains over the
        control. With ``sensitivity`` they are worst cases, and over several steps they count the rewards to come. An
        action that is not allowed, or whose effect the data do not show, gets NaN, with a warning. So does every
        override of a case unlike any in the log. The policy leaves the advice only for a gain that also clears a margin
        for its noise.

        With a ``level``, for one step, the columns are ``("gain", action)``, ``("low", action)`` and ``("high",
        action)``. Such an interval is for the mean gain of cases with these inputs, and not for one case's own. It
        holds on average over cases, and less often for the most unusual.
        """
        inputs = self._inputs_of(table, options)
        data = inputs.data
        order = inputs.order
        if not self.decision_.rule.has_gains:
            raise ValueError(f"the policy is {self.explain()['winner']}, which gives actions and no gains")
        weighed = self.decision_.weigh(Cases(data))
        back = np.argsort(order)
        gains = weighed.gain
        unknown = ~np.isfinite(weighed.worth) | inputs.unfamiliar[:, None]
        if self._reads_advice:
            unknown &= one_hot(data.recommendation, self.n_actions_) == 0
        else:
            gains = gains - gains[:, [self.schema_.control_action]]
        if unknown.any():
            warn(
                f"NaN stands for {counted(unknown.sum(), 'gain')}, because the data do not show that action's effect "
                "there"
            )
        index = table.index if isinstance(table, pd.DataFrame) and len(table) == len(order) else None
        frame = pd.DataFrame(np.where(unknown, np.nan, gains)[back] + 0.0, index, list(self.schema_.labels))
        if level is None:
            return frame
        check_range("level", level, 0.01, 0.999999)
        if weighed.stderr is None or not self._reads_advice:
            raise ValueError("a case's interval needs one step, a policy that reads the advice, and a sparse model")
        reach = stats.norm.isf((1 - level) / 2) * weighed.stderr[back]
        return pd.concat({"gain": frame, "low": frame - reach, "high": frame + reach}, axis=1)

    def _world(self) -> World:
        if self.world_ is None:
            failed = self.explain()["left_out"].get(WorldModel.name)
            unneeded = "its log went to another model. WorldModelAgent learns one from a log of several steps"
            raise ValueError(f"this SuperAgent holds no learned world, because {failed or unneeded}")
        return self.world_

    def explain(self) -> dict[str, Any]:
        """As plain JSON: the way, the winner and why, its ``model`` in words, and each candidate's record.

        A candidate's ``gain`` over the advice and its ``stderr`` are from refits on half of the log, scored on the
        other half. With a depth or a budget, the winner's are within those limits. ``left_out`` gives the cause for
        each candidate that could not be fitted or judged.
        """
        self._check_fitted()
        described = self.decision_.rule.describe()
        ruling = self.ruling_
        choices = {
            "winner": ruling.winner if ruling else described["model"],
            "reason": self.reason_,
            "way": self.way_,
            "candidates": [dict(row) for row in ruling.table] if ruling else [],
            "left_out": dict(ruling.left_out) if ruling else {},
        }
        if self.decision_.tree:
            choices["rule"] = self.decision_.text([str(label) for label in self.schema_.labels])
        return choices | described
