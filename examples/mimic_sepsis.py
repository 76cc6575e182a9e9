"""A recipe for the usual sepsis table of MIMIC-III, or of eICU: python examples/mimic_sepsis.py PATH [HORIZON]

The table has a row for each four-hour ``bloc`` of each ``icustayid``. The choice of proxies is an example for a
clinician to review: no data can confirm it.
"""

import sys

import numpy as np
import pandas as pd

import agents
import confounded_envs as ce

STATE = ["age", "gender", "SOFA", "MeanBP", "HR"]


def prepare(table: pd.DataFrame, horizon: int) -> ce.Dataset:
    """Decide on fluids and vasopressors in each bloc, so as to lower the SOFA score.

    A bloc's measurements are taken during its treatment, so a decision reads those of the bloc before. A stay that
    ends is charged the worst score for each remaining step if the patient died, and nothing if not: leaving those
    steps out would reward an early death.
    """
    table = table.sort_values(["icustayid", "bloc"])
    stays = table.groupby("icustayid")
    before = stays.shift(1)
    step = stays.cumcount() - 1
    ends = stays.cumcount(ascending=False) == 0
    fluids = np.where(table["input_4hourly"] > 0, "fluids", "no fluids")
    decisions = before[[*STATE, "Temp_C", "Arterial_lactate"]].assign(
        icustayid=table["icustayid"],
        step=step,
        treatment=np.char.add(fluids, np.where(table["max_dose_vaso"] > 0, ", vasopressors", "")),
        reward=-table["SOFA"] - 24 * (horizon - 1 - step) * (ends & (table["died_in_hosp"] == 1)),
    )
    return ce.Dataset.from_table(
        decisions[step.between(0, horizon - 1)],
        state=STATE,
        action="treatment",
        reward="reward",
        z=["Temp_C"],
        w=["Arterial_lactate"],
        episode="icustayid",
        time="step",
    )


if __name__ == "__main__":
    data = prepare(pd.read_csv(sys.argv[1]), horizon=int(sys.argv[2]) if sys.argv[2:] else 2)
    print(agents.diagnose(agents.SuperAgent().fit(data), data))
