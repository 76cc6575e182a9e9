"""Some episodes, and the models of them that candidates and critics share. Each is fitted when it is first needed.

See "Candidates" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from agents.core.cases import Cases
from agents.core.costs import Costs
from agents.core.inputs import Rows
from agents.core.memo import memoised
from agents.learners.default.margins import Improvement
from agents.models.afterstates import MAX_COLUMNS, AfterstateModel, Afterstates
from agents.models.latent.model import LatentModel, suits_counts
from agents.models.pooled_q import Encoding, Log, StepDesign
from agents.models.sparse_q import SparseQ
from agents.ways.catalogue import TRIAL, Way
from agents.ways.scores import Model
from agents.ways.trial.pooled_design import UnconfoundedDesign
from confounded_envs import Dataset, History
from confounded_envs.support import Array, one_hot

PLANNED_PESSIMISM = 8.0  # Of the policy whose q is fitted. It is large, as every round of the fit feeds on its errors.


@dataclass(frozen=True)
class Request:
    """The arguments of :class:`SuperAgent`, checked, with what the data allow. ``way`` is ``None`` where O_0 serves."""

    way: Way | None
    reads_advice: bool
    use_z: bool
    costs: Costs
    discount: float = 1.0
    regressor: Any = None
    depth: int | None = None
    budget: float | None = None
    rule_columns: tuple[str, ...] | None = None
    min_leaf: int = 1

    @property
    def has_limits(self) -> bool:
        return self.depth is not None or self.budget is not None


def _log(cases: Cases, design: StepDesign) -> Log:
    assert isinstance(cases.source, Dataset)
    return design.log(cases.source)


def encoded(cases: Cases, design: StepDesign, reads_advice: bool) -> tuple[Rows, Encoding]:
    """The cases as a pooled design sees them."""
    if isinstance(cases.source, History):
        rows = design.facing(cases.source)
        return rows, design.encode(rows, reads_advice)
    log = cases.once(_log, design)
    rows = replace(log.steps.rows, action=log.steps.rows.advice)
    unchanged = reads_advice and np.array_equal(rows.action, log.steps.rows.action)
    return rows, log.encoding if unchanged else design.encode(rows, reads_advice)


def action_features(cases: Cases, design: StepDesign, basis: Afterstates, reads_advice: bool) -> Array:
    rows, encoding = cases.once(encoded, design, reads_advice)
    return basis.of_each_action(rows, encoding.view)


class Evidence:
    """A part of a ``whole`` shares its features, which never see a reward, and fits all else anew.

    For a report's refit, ``shared`` is the model or, over several steps, the design that the fold has already fitted.
    """

    def __init__(
        self, data: Dataset, request: Request, seed: int, whole: Evidence | None = None, shared: Any = None
    ) -> None:
        self.data, self.request, self.seed, self.whole, self.cases = data, request, seed, whole, Cases(data)
        self.sequential: bool = whole.sequential if whole else bool(data.lengths.max() > 1)
        self.kept: dict[str, Any] = {}  # What one candidate builds on another.
        self.for_report = shared is not None
        if self.for_report and self.sequential:
            self.design = shared
        elif self.for_report:
            self.model = shared

    def part(self, episodes: Array, seed: int) -> Evidence:
        """Its trees' leaves must hold the same share of its rows as the whole's must of theirs."""
        data = self.data.select(episodes)
        min_leaf = max(self.request.min_leaf * len(data.action) // len(self.data.action), 1)
        return Evidence(data, replace(self.request, min_leaf=min_leaf), seed, self)

    def memoised(self, fitted: Any, *methods: str) -> Any:
        """A report asks its refits the same questions many times, and never saves them."""
        return memoised(fitted, *methods) if self.for_report else fitted

    @property
    def rng(self) -> np.random.Generator:
        """A new one for each fit, so that no model depends on which others were asked for."""
        return np.random.default_rng(self.seed)

    @property
    def has_model(self) -> bool:
        way = self.request.way
        return not self.sequential and way is not None and (self.data.probability is None or way.method == "bounds")

    @cached_property
    def earned(self) -> Dataset:
        """With the rewards discounted, and net of the actions' costs. Over several steps they come net already."""
        data, request = self.data, self.request
        reward = data.reward if self.sequential else data.reward - request.costs.action[data.action]
        return data.replace(reward=reward * request.discount**data.t)

    @cached_property
    def model(self) -> Model:
        """The way's own, for one step."""
        assert self.request.way is not None
        return self.request.way.fit(self.data, self.rng)

    @cached_property
    def has_latent(self) -> bool:
        return suits_counts(self.data)

    @cached_property
    def latent(self) -> LatentModel:
        return LatentModel.fit(self.data, self.rng)

    @property
    def has_design(self) -> bool:
        """Curves in the numbers of categories mean nothing, so counts alone serve where they can."""
        counted = self.has_latent and all(self.data.categorical) and self.data.observation.shape[1] <= 1
        sees_z = self.request.use_z or self.request.way is TRIAL
        identified = self.request.way is not None and self.data.probability is None
        return self.sequential and identified and sees_z and not counted

    @cached_property
    def design(self) -> StepDesign:
        if self.whole:
            return self.whole.design
        assert self.request.way is not None and self.request.way.pool is not None
        if self.request.way is TRIAL:
            return UnconfoundedDesign.fit(self.data, self.rng, use_z=self.request.use_z)
        return self.request.way.pool(self.data, self.rng)

    @cached_property
    def log(self) -> Log:
        log = self.cases.once(_log, self.design)
        return replace(log, steps=replace(log.steps, discount=self.request.discount))

    @property
    def encoding(self) -> Encoding:
        """Of the logged rows, as the policy will see them."""
        return self.cases.once(encoded, self.design, self.request.reads_advice)[1]

    @cached_property
    def q(self) -> SparseQ:
        """One sparse q for all steps, of a cautious improvement on the expert's intent."""
        encoding, data = self.encoding, self.data
        paid = self.request.costs.of_overriding(data.recommendation)

        def planned(q: SparseQ) -> Array:
            gains = q.gains(encoding.view, encoding.intended)
            worth = Improvement.of(q, gains).worth(gains, encoding, encoding.intended, PLANNED_PESSIMISM)
            allowed = True if data.allowed is None else data.allowed
            return one_hot(np.where(allowed, worth - paid, -np.inf).argmax(axis=1), data.n_actions)

        return self.log.fit_q(planned, paid)

    @property
    def has_afterstates(self) -> bool:
        narrow = self.data.observation.shape[1] + self.data.z.shape[1] <= MAX_COLUMNS
        return self.has_design and narrow and not self.has_latent

    @cached_property
    def basis(self) -> Afterstates:
        return self.whole.basis if self.whole else Afterstates.fit(self.log, self.rng)

    @cached_property
    def afterstates(self) -> AfterstateModel:
        followed = np.array_equal(self.data.action, self.data.recommendation) or self.request.way is TRIAL
        features = self.cases.once(action_features, self.design, self.basis, True) if followed else None
        return AfterstateModel(self.basis, self.log, features)
