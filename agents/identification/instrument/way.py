"""What an instrument identifies, and what a log can show against it. See "An instrument" in docs/method.md."""

from __future__ import annotations

import numpy as np
from scipy import stats

from agents.core.folds import clusters
from agents.core.inputs import Rows
from agents.identification.checks import (
    LEAST_ROWS,
    Check,
    Relevance,
    Scrutiny,
    Strengths,
    equations,
    summed,
    tested_rows,
)
from agents.identification.doubt import Doubt
from agents.identification.instrument.model import InstrumentModel, with_leniency
from agents.identification.way import Way
from agents.regression.indicators import spelled_out
from agents.regression.ridge import residuals_after
from agents.regression.sample import sample_of
from agents.regression.strength import controls_for, features_of, proxy_strength
from confounded_envs import Dataset
from confounded_envs.support import Array


def _spare_instruments(data: Dataset) -> Check | None:
    """Valid instruments may move different recorded kinds of case, so the effect may vary as the way's model has it.

    That takes a fit, which is made only if one effect for all is refuted.
    """
    rows = tested_rows(data)
    given = Rows.of(data, rows).columns
    failure = (
        "The instruments imply different effects for like cases, so one bears on the reward, or they move cases that "
        "differ in what is hidden"
    )

    def tested(endogenous: Array, instruments: Array) -> Check | None:
        part = equations(data, rows, given, data.reward[rows], endogenous, instruments)
        return summed("refuted instrument", "Every instrument gives the same effect", failure, [part])

    taken = data.action[rows, None] * 1.0
    instruments = features_of(data.instrument[rows])
    check = tested(taken, instruments)
    if check is None or not check.failed or not given.size:
        return check
    prepared = with_leniency(data)
    effect, shift = InstrumentModel.fit(prepared, np.random.default_rng(0)).effects_and_shifts(prepared, rows)
    varying = (effect - effect.mean())[:, None]
    return tested(np.hstack([taken, taken * varying]), np.hstack([instruments, shift[:, None] * varying]))


def _even_pull(data: Dataset) -> Check | None:
    """The chance of action 1 is ``g(U) + shift(V)``, so g has only the room that the extreme shifts leave it.

    With p the chance of an action at a low and a high shift, ``E[R; A = a] = p mu + kappa`` gives kappa, the covariance
    of its reward with g. That is at most ``sd(R) sqrt(p_low (1 - p_high))``, and so 0 for a one-sided instrument.
    """
    rows = tested_rows(data)
    if len(rows) < LEAST_ROWS:
        return None
    given = Rows.of(data, rows).columns
    taken = data.action[rows]
    reward = data.reward[rows].copy()
    instrument = features_of(data.instrument[rows])
    controls = controls_for(given, reward[:, None])
    shift = instrument @ np.linalg.lstsq(residuals_after(controls, instrument)[0], taken, rcond=1e-8)[0]
    middle = np.quantile(shift, [0.3, 0.7]) if len(np.unique(shift.round(9))) > 2 else [shift.min(), shift.max()]
    sides = np.array([shift <= middle[0] + 1e-9, shift >= middle[1] - 1e-9])
    room = np.sqrt(max(taken[sides[0]].mean() * (1 - taken[sides[1]].mean()), 0))
    worst = 0.0
    cluster = clusters(data)[rows]
    for own in (taken == 0, taken == 1):
        if own.sum() < 5 * controls.shape[1]:
            continue
        left = np.zeros(len(rows))
        left[own] = residuals_after(controls[own], reward[own, None])[0][:, 0]
        chances, means = (sides @ x / sides.sum(axis=1) for x in (own * 1.0, left))
        if abs(gap := chances[1] - chances[0]) < 0.02:
            continue
        mu = (means[1] - means[0]) / gap
        kappa = means[0] - chances[0] * mu
        parts = np.array([chances[1], -chances[0]]) / gap / sides.sum(axis=1)
        error = np.linalg.norm(np.bincount(cluster, parts @ sides * (left - mu * own - kappa)))
        worst = max(worst, (abs(kappa) - 1.5 * room * reward.std()) / (error + 1e-9 * reward.std() + 1e-300))
    failure = (
        "Those who decline the instrument's pull differ from the compliers, so the effect is known only for compliers"
    )
    claim = "The instrument pulls alike, whatever is hidden"
    return Check("refuted instrument", claim, float(min(4 * stats.norm.sf(worst), 1)), failure)


class InstrumentScrutiny(Scrutiny):
    tests = (_spare_instruments, _even_pull)
    weakness = "weak instrument: it barely moves the expert"
    relevance = Relevance("Instrument strength", "How well the instrument predicts the action")

    def strengths(self, data: Dataset) -> Strengths:
        data = with_leniency(spelled_out(data))
        taken = data.action[:, None] * 1.0
        sample = sample_of(data, data.starts)
        return {"instrument": proxy_strength(taken, data.instrument, Rows.of(data).columns, sample=sample)}

    def weak_actions(self, data: Dataset) -> Array:
        return np.full(data.n_actions, self.strengths(data)["instrument"].weak)

    def doubts(self, data: Dataset, strengths: Strengths, matter: Array) -> list[Doubt]:
        if not (found := strengths["instrument"]).weak:
            return []
        text = (
            f"The instrument barely moves the expert (F = {found.f_statistic:.1f}). The intervals allow for that, but "
            "a slight direct effect of the instrument would swamp the estimate."
        )
        return [Doubt("weak instrument", text)]


class InstrumentWay(Way):
    method = "instrument"
    name = "an instrument"
    scrutiny = InstrumentScrutiny()
    premises = (
        "The instrument bears on the reward only through the action.",
        "The instrument is unrelated to whatever is hidden, given the recorded state.",
        "It shifts the chance of the action by an amount that the hidden state does not change.",
    )

    def has_roles(self, data: Dataset) -> bool:
        return bool(data.instrument.size)

    def fit(self, data: Dataset, rng: np.random.Generator) -> InstrumentModel:
        return InstrumentModel.fit(data, rng)

    def _obstacle_in_rows(self, data: Dataset) -> str | None:
        if data.n_actions != 2:
            return (
                f"an instrument identifies overrides between two actions, and there are {data.n_actions}: keep two, or "
                "use proxies, a mediator, or randomised rows with the advice recorded"
            )
        return super()._obstacle_in_rows(data)

    def prepared(self, data: Dataset) -> Dataset:
        return with_leniency(data)
