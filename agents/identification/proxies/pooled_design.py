"""The features of one bridge for all steps: those of ``design.py``, with the clock in the state and a sharper expert.

Besides the expert's usual chance of an action, the bridge gets that chance given W too. It stands for whether the
expert, who saw U, would have meant that action. Its reading uses the advice, discounted where it looks like a slip.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from agents.core.folds import next_seed
from agents.core.inputs import Rows
from agents.core.saving import saveable
from agents.identification.proxies.design import centred_logs
from agents.identification.proxies.experts import Outlook, SlippingExpert
from agents.identification.proxies.memory import Memory
from agents.identification.proxies.readings import FirstStage
from agents.identification.proxies.surprise import Surprise
from agents.identification.proxies.views import View
from agents.identification.steps import Steps, with_clock
from agents.regression.atoms import Atoms, Factors, Kind
from agents.regression.sample import subsample
from confounded_envs import Dataset, History
from confounded_envs.support import Array

STAGE_ROWS = 15_000


@dataclass(frozen=True)
class Regard:
    """A view, with each row's likeliest intent once the advice is known, and the likeliest advice before it is."""

    view: View
    intended: Array
    usual: Array


@saveable
@dataclass(frozen=True)
class PooledDesign:
    """``insight`` gives the reading of what W adds to the expert's chances, from ``_clues``."""

    memory: Memory
    horizon: int
    atoms: Atoms
    expert: SlippingExpert
    stage: FirstStage
    insight: Array
    insight_scale: float

    @classmethod
    def fit(cls, data: Dataset, rng: np.random.Generator) -> PooledDesign:
        memory = Memory.fit(data)
        steps = Steps.of(data, memory.of_log(data))
        some = steps[subsample(data, rng, STAGE_ROWS)]
        atoms = Atoms.fit(some.rows.state)
        state = atoms.with_constant(some.rows.state)
        z, w = (Surprise.fit(proxy, state, some.sample) for proxy in (some.rows.z, some.w))
        expert = SlippingExpert.fit(atoms, z, w, steps, next_seed(rng))
        outlook, usual = expert.look(state, some.rows.z), expert.chances(state)
        stage = FirstStage.fit(w, some.w, state, outlook, some.rows, some.sample)
        added = expert.chances(state, w_left=w(some.w, state)) - usual
        clues = _clues(expert, outlook, usual, some.rows.advice).reshape(3, -1)
        insight = np.linalg.lstsq(clues.T, added.ravel(), rcond=1e-6)[0]
        # On the scale of the chances themselves: W shows only this share of what the advice says of the intent.
        return cls(memory, data.horizon, atoms, expert, stage, insight, max(float(insight[1:].sum()), 0.1))

    def steps(self, data: Dataset) -> Steps:
        return Steps.of(data, self.memory.of_log(data))

    def facing(self, history: History) -> Rows:
        state = with_clock(history.observation, history.t, self.horizon)
        return Rows(state, self.memory(history), history.recommendation, history.recommendation)

    def regard(self, rows: Rows, use_recommendation: bool = True) -> Regard:
        """Without the recommendation, the readings are averaged over it."""
        state = self.atoms.with_constant(rows.state)
        outlook, usual = self.expert.look(state, rows.z), self.expert.chances(state)
        likeliest = intended = outlook.chances.argmax(axis=0)
        if use_recommendation:
            readings = self.stage.read(outlook, rows)
            added = np.tensordot(self.insight, _clues(self.expert, outlook, usual, rows.advice), axes=1)
            intended = self.expert.intents(outlook, rows.advice).argmax(axis=0)
        else:
            each = (np.full(len(rows), advice) for advice in range(len(usual)))
            given = [self.stage.read(outlook, replace(rows, advice=c, action=c)) for c in each]
            readings = np.einsum("cn,cfn->fn", outlook.chances, given)
            added = self.insight[0] * (outlook.chances - usual)
        habits = Factors.alternatives(2 * (usual[1:] - 1 / len(usual)), Kind.EXPERT)
        leanings = np.array([centred_logs(usual) / 2, 2 * (usual - 1 / len(usual)), 2 * added / self.insight_scale])
        leanings[2] += leanings[1]
        return Regard(View(state.join(habits, self.stage.as_factors(readings)), leanings), intended, likeliest)

    def with_w(self, view: View, w: Array) -> View:
        state = view.shared
        added = self.expert.chances(state, w_left=self.expert.w(w, state)) - self.expert.chances(state)
        leanings = np.array([*view.leanings[:2], view.leanings[1] + 2 * added / self.insight_scale])
        return replace(view.with_w(self.stage.of_w(w, state)), leanings=leanings)


def _clues(expert: SlippingExpert, outlook: Outlook, usual: Array, advice: Array) -> Array:
    """(3, actions, rows): what Z adds to the expert's chances, what the advice adds as an intent, and as it stands."""
    meant = (outlook.chances - expert.network.slips / len(usual)) / (1 - expert.network.slips)
    return np.array([outlook.chances - usual, expert.intents(outlook, advice) - meant, outlook.advice_surprise(advice)])
