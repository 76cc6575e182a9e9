"""What a statistician would do with the same table, by statsmodels and linearmodels. It uses nothing of ours.

| the way | the estimator |
|---|---|
| a trial | least squares on the arm and the baseline, in the rows that were drawn |
| an arm drawn once | the same, on each patient's first row and mean outcome |
| stages | Q-learning by least squares |
| proxies, an instrument | two-stage least squares. A judge enters as their leave-one-out leniency |
| a mediator | the product of coefficients |
| a bound | least squares, which ignores the confounding |

A censored time enters as its log-rank score. Errors are robust, and clustered where rows are linked. Sites within which
arms differ get fixed effects. The policy takes the best arm, and tailors it only if the interactions are significant.
Its gain is tested at 2.5%, allowing for that choice: by Bonferroni's rule among arms, or by Scheffé's among rules.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from linearmodels.iv import IV2SLS
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight

from audit.design import ADVISED, DRAWN_ONCE, INSTRUMENTS, STAGES, TRIALS, UNADVISED, Setting, steps_of
from audit.problems import STATE, UNTIL, WORDS, labels_of, roles_of

LEVEL = 0.025
PRETEST = 0.05


def holds(setting: Setting) -> bool:
    """Whether its assumptions hold, and it answers the same question as we do."""
    way = setting["way"]
    is_linear = setting["outcome"] == "continuous"
    if way == "bound" or setting["limit"] in ("budget", "costs") or setting["valued"] not in ("as fitted", "loaded"):
        return False
    if setting["effects by case"]:  # They vary with U, and in proportion to x2 only for a continuous outcome.
        return is_linear and way in (*ADVISED, *UNADVISED)
    return way != "proxies" or (is_linear and not setting["curved"])


class Gain(NamedTuple):
    value: float
    stderr: float


@dataclass(frozen=True)
class Blip:
    """Each action's effect against the control, as a linear function of some ``modifiers``.

    ``doses`` is (actions, exposures), and ``slopes`` is flat over exposures and modifiers.
    """

    modifiers: list[str]
    doses: np.ndarray
    slopes: np.ndarray
    covariance: np.ndarray

    def effects(self, rows: pd.DataFrame) -> np.ndarray:
        """(rows, actions)."""
        return rows[self.modifiers].to_numpy() @ self.slopes.reshape(-1, len(self.modifiers)).T @ self.doses.T

    def best(self, rows: pd.DataFrame) -> np.ndarray:
        effects = self.effects(rows)
        effects[rows.barred.to_numpy(), -1] = -np.inf
        return effects.argmax(axis=1)

    def gain(self, rows: pd.DataFrame, chosen: np.ndarray) -> Gain:
        """Over the advice, in the rows that have it."""
        known = rows.advice.to_numpy() >= 0
        changes = _crossed(self.doses[chosen] - self.doses[rows.advice], rows[self.modifiers].to_numpy())
        contrast = np.average(changes[known], axis=0, weights=rows.weight[known])
        return Gain(contrast @ self.slopes, np.sqrt(contrast @ self.covariance @ contrast))

    def interactions(self) -> float:
        """The p-value of Wald's test that all but the constant's slopes are 0."""
        own = (np.arange(len(self.slopes)) % len(self.modifiers) > 0) & (self.slopes != 0)
        statistic = self.slopes[own] @ np.linalg.pinv(self.covariance[np.ix_(own, own)]) @ self.slopes[own]
        return stats.chi2.sf(statistic, own.sum())


class Textbook:
    """Fitted on a table. Called on another, it gives that one's actions.

    ``is_tailored`` settles what the test of the interactions otherwise would.
    """

    def __init__(self, setting: Setting, table: pd.DataFrame, is_tailored: bool | None = None) -> None:
        self.setting = setting
        self.blips: list[Blip] = []
        self.tested: list[Blip] = []
        self.rows = self._decisions(table)
        outcome = _outcome(setting, table)
        for stage, rows in reversed(list(enumerate(self.rows))):
            earlier = [x.filter(like="x").join(pd.get_dummies(x.action, dtype=float)) for x in self.rows[:stage]]
            fit = _Regression(setting, rows, outcome, earlier)
            advice = list(rows.filter(like="advised")) * (setting["way"] in ADVISED)
            blip = fit(["one", *rows.filter(like="x"), *advice])
            if not (blip.interactions() < PRETEST if is_tailored is None else is_tailored):
                blip = fit(["one"])
            self.blips.insert(0, blip)
            # A gain over recorded advice is estimated within each advice, as the adviser may know who gains.
            self.tested.insert(0, fit(["one", *advice]) if advice and len(blip.modifiers) == 1 else blip)
            effects = blip.effects(rows)
            each = np.arange(len(rows))
            outcome = outcome + effects[each, blip.best(rows)] - effects[each, rows.action]

    def __call__(self, table: pd.DataFrame) -> np.ndarray:
        chosen = np.column_stack([x.best(rows) for x, rows in zip(self.blips, self._decisions(table), strict=True)])
        return np.repeat(chosen, steps_of(self.setting)) if self.setting["way"] == DRAWN_ONCE else chosen

    def gain(self, chosen: np.ndarray | None = None) -> Gain:
        """Of its own policy, or of an action for each decision in its table."""
        if chosen is None:
            stages = [blip.best(rows) for blip, rows in zip(self.blips, self.rows, strict=True)]
        else:
            stages = list(chosen.reshape(len(self.rows[0]), -1).T[: len(self.rows)])
        values, errors = np.array([x.gain(*own) for x, *own in zip(self.tested, self.rows, stages, strict=True)]).T
        return Gain(values.sum(), np.linalg.norm(errors))

    def critical(self) -> float:
        """The standard errors that its gain must pass."""
        if any(len(blip.modifiers) > 1 for blip in self.blips):
            return np.sqrt(stats.chi2.isf(LEVEL, sum(np.count_nonzero(blip.slopes) for blip in self.blips)))
        arms = self.setting["actions"]
        rivals = arms ** len(self.blips) - (self.setting["way"] in UNADVISED)
        freedom = self.rows[0].site.nunique() - arms if self.setting["groups"] == "whole sites" else np.inf
        return stats.t.isf(LEVEL / rivals, freedom)

    def errors(self) -> float:
        """Its policy's gain, in standard errors."""
        gain = self.gain()
        return gain.value / gain.stderr if gain.stderr else 0.0

    def _decisions(self, table: pd.DataFrame) -> list[pd.DataFrame]:
        """For each stage, the table in numbers."""
        if self.setting["way"] == DRAWN_ONCE:
            table = table[table.visit == 0].reset_index(drop=True)
        endings = ("_1", "_2") if self.setting["way"] == STAGES else ("",)
        stages = (table.set_axis(table.columns.str.removesuffix(end), axis=1) for end in endings)
        return [_in_numbers(self.setting, own) for own in stages]


def _in_numbers(setting: Setting, table: pd.DataFrame) -> pd.DataFrame:
    """The columns of the state, and no others, have an x in their names. A gap in x1 is 0 and a flag."""
    labels = pd.Index(labels_of(setting))
    state = {name: table[name] for name in STATE}
    if setting["text"]:
        state = {f"{name} {word}": (table[name] == word) * 1.0 for name in STATE for word in WORDS[::2]}
    if setting["gaps"]:
        state["x1 is missing"] = table.x1.isna() * 1.0
    advice = labels.get_indexer(table.advice)
    rows = table.drop(columns=table.filter(like="x").columns).join(pd.DataFrame(state).fillna(0))
    return rows.assign(
        one=1.0,
        action=labels.get_indexer(table.arm),
        advice=advice,
        barred=setting["masks"] & (table.eligible == 0),
        weight=table.get("weight", 1.0),
        **{f"advised {action}": (advice == action) * 1.0 for action in range(1, len(labels))},
    )


def _outcome(setting: Setting, table: pd.DataFrame) -> np.ndarray:
    if setting["way"] == DRAWN_ONCE:
        return table.groupby("id").y.mean().to_numpy() * steps_of(setting)
    if setting["outcome"] != "censored":
        return table.y.to_numpy(dtype=float)
    known = table.y.notna()
    time = table.y.clip(upper=UNTIL)
    died = table.died * (table.y <= UNTIL)
    curve = SurvfuncRight(time[known], died[known])
    hazard = np.append(0, np.cumsum(curve.n_events / curve.n_risk))
    return (hazard[np.searchsorted(curve.surv_times, time, side="right")] - died).where(known).to_numpy()


class _Regression:
    """Of the outcome on the exposures, crossed with some modifiers, and on what is adjusted for."""

    def __init__(self, setting: Setting, rows: pd.DataFrame, outcome: np.ndarray, earlier: list[pd.DataFrame]) -> None:
        way = setting["way"]
        used = ~np.isnan(outcome) & (rows.drawn == (way in TRIALS)).to_numpy()
        if way == "proxies" and setting["gaps"]:  # A flag would leave x1 to confound.
            used &= rows["x1 is missing"].to_numpy() == 0
        if setting["actions"] == 2:  # These had no choice.
            used &= ~rows.barred.to_numpy()
        self.rows = rows = rows[used]
        self.outcome = pd.Series(outcome[used], rows.index)
        self.doses = np.eye(setting["actions"])[:, 1:]
        self.exposure = self.doses[rows.action]
        adjusted = [rows.filter(like="x"), rows[["one", "barred"]] * 1.0, *(each[used] for each in earlier)]
        if way in ADVISED:
            adjusted.append(rows.filter(like="advised"))
        if way == "mediator":
            adjusted.append(self.exposure)
            means = rows.m.groupby(rows.action).mean().to_numpy()
            self.doses = (means - means[0])[:, None]
            self.exposure = rows[["m"]].to_numpy()
        if setting["groups"] == "within sites":
            adjusted.append(pd.get_dummies(rows.site, drop_first=True, dtype=float))
        self.adjusted = np.hstack(adjusted)
        is_linked = setting["groups"] in ("households", "whole sites")
        self.clusters = pd.factorize(rows.site if is_linked else rows.id)[0]
        roles = roles_of(setting)
        self.z = rows[roles["z"]] if way == "proxies" else None
        self.instruments = _instruments(rows, roles["instrument"]) if way in INSTRUMENTS else None

    def __call__(self, modifiers: list[str]) -> Blip:
        rows = self.rows
        terms = _crossed(self.exposure, rows[modifiers].to_numpy())
        columns = _independent(pd.DataFrame(np.hstack([terms, self.adjusted]), rows.index).rename(columns=str))
        names = [str(place) for place in range(terms.shape[1])]
        is_term = columns.columns.isin(names)
        if self.instruments is not None:
            instruments = _independent(pd.DataFrame(_crossed(self.instruments, rows[modifiers].to_numpy()), rows.index))
            parts = columns.loc[:, ~is_term], columns.loc[:, is_term], instruments.add_prefix("v")
        elif self.z is not None:
            parts = columns, rows.w, self.z
        else:
            parts = columns, None, None
        fit = IV2SLS(self.outcome, *parts, weights=rows.weight).fit(
            cov_type="clustered", clusters=self.clusters, debiased=True
        )
        slopes = fit.params.reindex(names, fill_value=0)
        covariance = fit.cov.reindex(index=names, columns=names, fill_value=0)
        return Blip(modifiers, self.doses, slopes.to_numpy(), covariance.to_numpy())


def _instruments(rows: pd.DataFrame, names: list[str]) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(rows.v):
        return rows[names].to_numpy(dtype=float)
    own = rows.action.groupby(rows.v)
    return ((own.transform("sum") - rows.action) / (own.transform("size") - 1)).to_numpy()[:, None]


def _independent(columns: pd.DataFrame) -> pd.DataFrame:
    """Those that add something to the ones before. linearmodels refuses any other."""
    gram = columns.to_numpy().T @ columns.to_numpy()
    kept = np.zeros(len(gram), dtype=bool)
    for place in range(len(gram)):
        kept[place] = True
        kept[place] = np.linalg.matrix_rank(gram[np.ix_(kept, kept)], hermitian=True) == kept.sum()
    return columns.loc[:, kept]


def _crossed(exposures: np.ndarray, modifiers: np.ndarray) -> np.ndarray:
    return (exposures[:, :, None] * modifiers[:, None, :]).reshape(len(exposures), -1)
