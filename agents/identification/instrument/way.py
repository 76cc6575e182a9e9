"""What an instrument identifies, and what it needs. See "An instrument" in docs/method.md."""

from __future__ import annotations

import numpy as np

from agents.identification.instrument.model import InstrumentModel, with_leniency
from agents.identification.instrument.scrutiny import InstrumentScrutiny
from agents.identification.way import Way
from confounded_envs import Dataset


class InstrumentWay(Way):
    method = "instrument"
    name = "an instrument"
    scrutiny = InstrumentScrutiny()

    def has_roles(self, data: Dataset) -> bool:
        return bool(data.instrument.size)

    def fit(self, data: Dataset, rng: np.random.Generator) -> InstrumentModel:
        return InstrumentModel.fit(data, rng)

    def assumptions(self, data: Dataset) -> list[str]:
        return [
            "The instrument bears on the reward only through the action.",
            "The instrument is unrelated to whatever is hidden, given the recorded state.",
            "It shifts the chance of the action by an amount that the hidden state does not change.",
            *super().assumptions(data),
        ]

    def _obstacle_in_rows(self, data: Dataset) -> str | None:
        if data.n_actions != 2:
            return (
                f"an instrument identifies overrides between two actions, and there are {data.n_actions}: keep two, or "
                "use proxies, a mediator, or randomised rows with the advice recorded"
            )
        return super()._obstacle_in_rows(data)

    def prepared(self, data: Dataset) -> Dataset:
        return with_leniency(data)
