"""What every agent shares: checks, predictions in the user's labels, and saving."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from agents.agent.drawing import drawn_records
from agents.agent.identity import identity_of
from agents.agent.withholding import NO_ADVICE, handed_out, refuse_rejected, with_far_cases
from agents.core.costs import Costs
from agents.core.fingerprints import Fingerprint, row_uniforms
from agents.core.folds import resampled
from agents.core.held_arms import first_rows, first_step
from agents.core.imputation import completed
from agents.core.incumbent import as_read, lacks_adviser, with_incumbent
from agents.core.inputs import Rows, dummies
from agents.core.ranges import Ranges
from agents.core.record import COLUMN
from agents.core.saving import obstacle_to_saving, write_policy
from agents.core.tree import Tree
from agents.core.wild_outcomes import with_capped_outcomes
from agents.evaluation.appraisal import appraise
from agents.evaluation.options import Options, Refit
from agents.evaluation.verdict import NO_EVIDENCE
from agents.identification.catalogue import Way
from agents.regression.baseline import Baseline
from confounded_envs import Dataset, History
from confounded_envs.data.schema import Schema
from confounded_envs.support import (
    Array,
    PathLike,
    check_flag,
    check_int,
    check_range,
    counted,
    draw,
    long_job,
    one_hot,
    quietly,
    warn,
)
from confounded_envs.tables.build_inputs import Inputs, import_inputs
from confounded_envs.tables.first_visits import at_first_visits, has_later_visits
from confounded_envs.tables.stages import STAGE
from confounded_envs.tables.table import Table


class Agent(BaseEstimator):
    """A policy learned from a :class:`~confounded_envs.Dataset`.

    Attributes:
        schema_: the columns and action labels of the training data.
        n_actions_, horizon_: its number of actions and the most steps in an episode.
        predicted_gain_: its held-out gain over the expert on its log, where that is known. A pilot is compared with it.
        verdict_: what its report found: ``"gain"``, ``"no evidence of a gain"``, ``"loss"`` or ``"harmed guard"``.
            :meth:`predict` obeys it. It is ``None`` until ``superrl fit`` or :func:`diagnose` stores one.
        identity_: what names this very fit in a pilot's records.
    """

    seed: int | None = 0
    use_recommendation: bool = True
    use_z: bool = True
    ranges_: Ranges | None = None
    predicted_gain_: float | None = None
    verdict_: str | None = None
    identity_ = ""
    had_adviser_ = True
    baseline_: Baseline | None = None
    #: The action that stands for the advice, if its trial had no adviser.
    incumbent_: int | None = None
    #: Whether its trial drew an arm once, so that it decides at an episode's first step and keeps to that.
    holds_arm_ = False
    open_ended_ = draws_by_row_ = False
    #: Whether ``_fit`` uses sampling weights. If not, it gets a sample that is drawn by them.
    _takes_weights = False
    #: Whether ``_fit`` allows for rows whose advice was not recorded.
    _takes_unadvised = False
    #: Whether it may read more of a history than its last step.
    _reads_past = True

    @property
    def _reads_advice(self) -> bool:
        return self.use_recommendation

    def _fit(self, data: Dataset, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def _act(self, history: History) -> Array:
        raise NotImplementedError

    def _choices(self) -> dict[str, Any]:
        """What a report says of how it was learned."""
        return {"learner": type(self).__name__}

    def _settled(self) -> dict[str, Any]:
        """What it chose from the data, for ``SuperAgent.explain``."""
        return {}

    def _refit(self, data: Dataset) -> Refit:
        """How to learn a copy of it on each fold of ``data``."""
        return Refit(lambda training: clone(self).fit(training))

    def _unrestricted(self) -> Agent | None:
        """The same without its limits, if it has any."""
        return None

    def _doubts(self, way: Way) -> dict[str, str]:
        """Its own reasons not to trust a value that is found in this way."""
        return {}

    @property
    def _tree(self) -> Tree | None:
        return None

    def _fixed_regime(self, data: Dataset) -> Array | None:
        """Each row's action under the regime that stands for the advice, if its trial in stages had no adviser."""
        return None

    def _columns(self, history: History) -> Array:
        """All that a policy without memory reads."""
        z = [history.z] if self.use_z else []
        advice = [dummies(history.recommendation, self.n_actions_)] if self.use_recommendation else []
        return np.hstack([history.observation, *z, *advice])

    @long_job()
    def fit(self, data: Dataset) -> Self:
        if not isinstance(data, Dataset):
            raise TypeError(f"fit takes a Dataset, from collect or Dataset.from_table, not a {type(data).__name__}")
        if self.seed is not None:
            check_int("seed", self.seed, 0)
        for name in ("regressor", "projection"):
            if hasattr(part := getattr(self, name, None), "fit") and (cause := obstacle_to_saving(part)):
                warn(f"a policy that uses this {name} can be fitted, but not saved: {cause}")
        has_steps = data.lengths.max() > 1
        data = as_read(data)
        self.holds_arm_ = bool(has_steps and data.lengths.max() == 1)
        for name in ("schema_", "fingerprint_", "identity_", "verdict_"):
            self.__dict__.pop(name, None)
        self.predicted_gain_ = None
        self.n_actions_ = data.n_actions
        self.horizon_ = data.horizon
        if self.use_recommendation and not self._takes_unadvised and not data.advised.all():
            raise ValueError(f"{type(self).__name__} needs the recommendation on every row: use SuperAgent")
        rng = np.random.default_rng(self.seed)
        self.incumbent_ = data.schema.control_action if lacks_adviser(data) else None
        whole = completed(with_capped_outcomes(with_incumbent(data)), rng)
        self._fit(whole if data.weight is None or self._takes_weights else resampled(whole, rng), rng)
        self.ranges_ = Ranges.of(data)
        self.open_ended_ = data.open_ended
        self.draws_by_row_ = True
        self.baseline_ = Baseline.fit(with_incumbent(data), self.use_z) if data.lengths.max() == 1 else None
        self.had_adviser_ = bool(data.advised.any())
        self.schema_ = data.schema
        self.widths_ = data.observation.shape[1], data.z.shape[1]
        self.identity_ = identity_of(self)
        self.fingerprint_ = Fingerprint.of(data)
        return self

    def act(self, history: History) -> Array:
        """An action for each episode of a :class:`~confounded_envs.History`, or a row of probabilities.

        In a task with no limit, past the longest logged episode, it follows the advice or else keeps to its last step.
        A policy that reads the advice also follows it at a first step that lies far outside its log. No verdict
        holds it back here, so that it can be valued and rolled out.
        """
        self._check_fitted()
        name = type(self).__name__
        if self.holds_arm_ and history.t:
            history = first_step(history)
        if history.t >= self.horizon_ and self.open_ended_:
            if self._reads_advice:
                return history.recommendation
            steps = slice(history.t + 1 - self.horizon_, None)
            recent = ("observations", "zs", "recommendations", "actions")
            history = replace(history, **{name: getattr(history, name)[:, steps] for name in recent})
        if history.t >= self.horizon_:
            raise ValueError(
                f"this {name} was fitted for {counted(self.horizon_, 'step')}, but was asked for step {history.t + 1}"
            )
        inputs = [("observation", history.observation)]
        if self.use_z:
            inputs.append(("Z", history.z))
        for (label, values), width in zip(inputs, self.widths_, strict=False):
            if values.shape != (len(history), width):
                raise ValueError(
                    f"the {label} has shape {values.shape}, but this {name} was fitted on {counted(width, 'column')}"
                )
            if not np.isfinite(values).all():
                raise ValueError(f"the {label} has a NaN or an infinity")
        if self.incumbent_ is not None:
            history = replace(history, recommendations=np.full_like(history.recommendations, self.incumbent_))
        advice = history.recommendation
        if self._reads_advice and ((advice < 0) | (advice >= self.n_actions_)).any():
            raise ValueError(f"a recommendation is not one of the {self.n_actions_} actions that this {name} knows")
        return _within(self._unless_far(self._act(history), history), history)

    def _unless_far(self, answer: Array, history: History) -> Array:
        """Later steps are left alone: a policy that does better than its log reaches states that the log did not."""
        if history.t or self.ranges_ is None or not (self._reads_advice or self.incumbent_ is not None):
            return answer
        far = self.ranges_.outside(self._features(history)).any(axis=1)
        if answer.ndim == 1:
            return np.where(far, history.recommendation, answer)
        return np.where(np.expand_dims(far, 1), one_hot(history.recommendation, self.n_actions_), answer)

    def _features(self, seen: History | Dataset) -> Array:
        return np.hstack([seen.observation, seen.z]) if self.use_z else seen.observation

    def predict(self, table: object, *, unproven: bool = False, **options: Any) -> Array:
        """An action for each row of a DataFrame, a file or a Dataset, in the user's labels and the table's order.

        It needs only the columns that the policy reads: no W and no reward. The recommendation comes from its own
        column, or else from the action column. A sequential table must hold each episode from its first step.
        A wide one gives (cases, stages), with ``None`` for a stage that a case has not reached.

        A case unlike any in the log keeps the advice, and is refused if it has none. So is every case, if the
        policy's ``verdict_`` found no evidence of a gain. After a loss or a harmed guard, the policy is refused.

        Args:
            unproven: override even with no evidence of a gain, as after a pilot that says to adopt.
            options: those of ``Dataset.from_table`` for reading a file, ``missing``, and ``recommendation`` to name
                another column of advice.
        """
        check_flag("unproven", unproven)
        inputs = self._inputs_of(table, options)
        actions = self._actions(inputs)
        is_unproven = self.verdict_ == NO_EVIDENCE and not unproven
        if is_unproven or inputs.unfamiliar.any():
            actions = handed_out(actions, self._advice(table, inputs, options), inputs, is_unproven)
        return inputs.by_case(np.array(self.schema_.labels)[actions])

    def pilot(
        self, table: object, share: float = 0.5, seed: int | None = None, *, id: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Draw between the policy and the advice, where they differ. The other arguments are those of ``predict``.

        It returns, for each row, the ``action`` to take, whether it was ``drawn``, its ``propensity``, and the
        ``pilot_record`` that :func:`read_pilot` reads. A row that already has a record keeps it.
        A policy with no evidence of a gain may be piloted. A case unlike any in its log is not drawn.

        Args:
            share: the chance of the policy's action in a draw.
            seed: whoever knows it can foresee the draws. By default nobody can.
            id: a column that names each case, so that one which is drawn twice is noticed. With a seed, a draw then
                depends only on that id and the step.
        """
        check_range("share", share, 0.01, 0.99)
        if seed is not None:
            check_int("seed", seed, 0)
        inputs = self._inputs_of(table, options, needs_advice=self.incumbent_ is None)
        if inputs.table.matches(STAGE):
            raise ValueError("a pilot takes a table with a row for each decision, and this one is wide")
        if self.holds_arm_ and has_later_visits(inputs.table, self.schema_):
            raise ValueError("this policy picks one arm for all visits, so a pilot takes only each case's first row")
        back = np.argsort(inputs.order)
        proposed = handed_out(self._actions(inputs), inputs.data.recommendation[back], inputs, is_unproven=False)
        forecasts = self.baseline_(Rows.of(inputs.data, back)) if self.baseline_ else np.zeros(len(back))
        records = drawn_records(table, inputs, self.identity_, proposed, forecasts, share, id, seed)
        columns = {
            "action": np.array(self.schema_.labels)[[each.action for each in records]],
            "drawn": [each.is_drawn for each in records],
            "propensity": [each.propensity for each in records],
            COLUMN: list(map(str, records)),
        }
        return pd.DataFrame(columns, table.index if isinstance(table, pd.DataFrame) else None)

    def _own_actions(self, data: Dataset) -> Array:
        """The number of the action that ``act`` takes in each row, whatever the verdict."""
        return self._actions(self._read(data, {}))

    def _actions(self, inputs: Inputs) -> Array:
        """In the table's order. A row's own cells fix its draw, so that it gets the same alone as in a batch."""
        data, order, table = inputs
        rng = np.random.default_rng(self.seed)
        actions = np.empty(len(order), dtype=np.int64)
        uniforms = None
        for t in range(data.lengths.max()):
            answer = self.act(data.history(t))
            places = order[data.rows_at(t)]
            if answer.ndim == 2 and self.draws_by_row_ and len(table.frame.columns):
                uniforms = row_uniforms(table.frame, self.seed) if uniforms is None else uniforms
                answer = draw(answer, uniforms[places])
            actions[places] = draw(answer, rng.random(len(answer))) if answer.ndim == 2 else answer
        return actions

    def _advice(self, table: object, inputs: Inputs, options: dict[str, Any]) -> Array:
        """In the table's order. A policy that does not read the advice can still keep it, if the table has it."""
        schema = self.schema_
        if not self.had_adviser_ and (regime := self._fixed_regime(inputs.data)) is not None:
            return regime[np.argsort(inputs.order)]
        if not (self._reads_advice or self.incumbent_ is not None or isinstance(table, Dataset)):
            names = (schema.recommendation or schema.action, "recommendation") if self.had_adviser_ else ()
            if not options.get("recommendation") and not any(map(inputs.table.matches, names)):
                return np.full(len(inputs.order), NO_ADVICE)
            with quietly():
                inputs = self._read(inputs.table, options, needs_advice=True)
        return np.where(inputs.data.advised, inputs.data.recommendation, NO_ADVICE)[np.argsort(inputs.order)]

    def _inputs_of(self, table: object, options: dict[str, Any], needs_advice: bool = False) -> Inputs:
        """The cases of a table that it is to be used on. A policy whose verdict bars that is refused."""
        refuse_rejected(self.verdict_)
        return self._read(table, options, needs_advice)

    def _read(self, table: object, options: dict[str, Any], needs_advice: bool = False) -> Inputs:
        """What the policy reads of a table. Its ``unfamiliar`` rows have an unseen value, or a far number."""
        self._check_fitted()
        if isinstance(table, Dataset):
            self.check_compatible(table)
            data = first_rows(table).select(table.episode) if self.holds_arm_ else table
            inputs = Inputs(data.flattened(), np.arange(len(table.action)), Table(pd.DataFrame()))
        else:
            table = at_first_visits(table, self.schema_, options) if self.holds_arm_ else table
            reads_advice = needs_advice or (self._reads_advice and self.incumbent_ is None)
            inputs = import_inputs(table, self.schema_, self.horizon_ > 1, self.use_z, reads_advice, options)
        if self.incumbent_ is not None:
            advice = np.full(len(inputs.order), self.incumbent_)
            inputs = inputs._replace(data=inputs.data.replace(recommendation=advice, advised=True))
        if self.ranges_ is None:
            return inputs
        names = self.schema_.features("state") + self.schema_.features("z")
        return with_far_cases(inputs, self.ranges_, self._features(inputs.data), names)

    def score(self, data: Dataset, y: None = None) -> float:
        """The estimated value, net of its costs. Higher is better. No episode scores a policy that was fitted on it.

        So scikit-learn's ``cross_val_score`` and ``GridSearchCV`` take an agent and a Dataset.
        """
        if not isinstance(data, Dataset):
            raise TypeError(f"score takes a Dataset, not a {type(data).__name__}")
        self.check_compatible(data)
        data = as_read(data)
        is_seen = data.probability is None and self.fingerprint_.overlaps(data)
        data = with_incumbent(data)
        if is_seen:
            warn(
                "this agent was fitted on some of these episodes, so the score is that of its refits without each fold"
            )
        policy = self._refit(data) if is_seen else self
        return appraise({"policy": policy}, data, terms_of(self, data, Options(folds=3))).estimate.value

    def save(self, path: PathLike) -> None:
        """Write the fitted agent, with its preprocessing. :func:`agents.load` reads it."""
        self._check_fitted()
        write_policy(self, path)

    def check_compatible(self, data: Dataset) -> None:
        """Refuse data whose columns or labels mean something else than they did in training."""
        self._check_fitted()
        meanings = [
            ("action labels", self.schema_.labels, data.schema.labels),
            ("state features", self.schema_.features("state"), data.schema.features("state")),
        ]
        if self.use_z:
            meanings.append(("Z features", self.schema_.features("z"), data.schema.features("z")))
        for what, mine, theirs in meanings:
            if list(mine) != list(theirs):
                raise ValueError(
                    f"the data's {what} {list(theirs)[:8]} are not the agent's {list(mine)[:8]}: read the table with "
                    "Dataset.from_table(table, like=agent.schema_)"
                )

    def _check_fitted(self) -> None:
        if not hasattr(self, "schema_"):
            raise ValueError(f"this {type(self).__name__} is not fitted: call fit(data) first")


def _within(answer: Array, history: History) -> Array:
    """A forbidden action gives way to the advice or, if that is forbidden too, to the first that is allowed."""
    if (allowed := history.allowed) is None:
        return answer
    each = np.arange(len(answer))
    count = allowed.shape[1]
    fallback = np.where(allowed[each, history.recommendation], history.recommendation, allowed.argmax(axis=1))
    if answer.ndim == 1:
        return np.where(allowed[each, answer], answer, fallback)
    return answer * allowed + (answer * ~allowed).sum(axis=1, keepdims=True) * one_hot(fallback, count)


def costs_of(policy: object, schema: Schema) -> Costs:
    settings = policy.get_params(deep=False) if isinstance(policy, Agent) else {}
    return Costs.of(schema.labels, settings.get("action_costs"), settings.get("override_cost", 0.0))


def terms_of(policy: object, data: Dataset, options: Options) -> Options:
    """The options, with an agent's own costs and, unless they name a method or a bound, its bound on confounding."""
    if isinstance(policy, Agent) and options.sensitivity is None and options.method in ("auto", "bounds"):
        options = replace(options, sensitivity=policy.get_params(deep=False).get("sensitivity"))
    return replace(options, costs=costs_of(policy, data.schema))
