"""Writes clinic.csv, an invented log of 6,000 admissions, and new_patients.csv: python examples/clinic_table.py

The doctors see how ill a patient is, and the table does not. They use that well, but have two blind spots: the drug
helps diabetics more than they think, and it harms the very old.

With the arguments PILOT.csv COUNT, it keeps that many of a pilot's patients, and adds their days.
"""

import sys

import numpy as np
import pandas as pd
from scipy.special import expit


def admissions(count: int, rng: np.random.Generator) -> pd.DataFrame:
    illness = rng.standard_normal(count)  # Hidden.
    age = rng.integers(40, 96, count)
    diabetes = rng.random(count) < 0.25
    in_stock = rng.random(count) < 0.5
    drug = rng.random(count) < 0.7 * expit(4 * illness) + 0.2 * in_stock + 0.05
    days_saved = 2 * illness + 3 * diabetes - 3.5 * (age >= 80)
    days = 14 + 0.04 * (age - 65) + 2.5 * illness - drug * days_saved + rng.standard_normal(count)
    return pd.DataFrame(
        {
            "age": age,
            "diabetes": np.where(diabetes, "Yes", "No"),
            "ward": rng.choice(["east", "north", "west"], count),
            "referral_score": (50 + 5 * illness + 8 * rng.standard_normal(count)).round(),
            "lactate": (3 + 0.5 * illness + 0.3 * rng.standard_normal(count)).round(2),
            "in_stock": np.where(in_stock, "Yes", "No"),
            "treatment": np.where(drug, "drug", "watch"),
            "days": days.round(1),
            "true_days_saved": days_saved.round(2),
        }
    )


def write_tables() -> None:
    rng = np.random.default_rng(0)
    admissions(6000, rng).drop(columns="true_days_saved").to_csv("clinic.csv", index=False)
    admissions(6000, rng).drop(columns=["lactate", "days"]).to_csv("new_patients.csv", index_label="patient")
    print("wrote clinic.csv and new_patients.csv")


def add_outcomes(path: str, count: int) -> None:
    rng = np.random.default_rng(0)
    pilot = pd.read_csv(path)[:count]
    new = [admissions(6000, rng) for _ in range(2)][1][:count]
    more_drug = (pilot.action == "drug") * 1 - (pilot.treatment == "drug")
    pilot.assign(days=(new.days - more_drug * new.true_days_saved).round(1)).to_csv(path, index=False)
    print(f"{count} patients have left")


if __name__ == "__main__":
    add_outcomes(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else write_tables()
