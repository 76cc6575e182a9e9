"""The suite's own entrants."""

from agents.bench.estimation.entrants.fitted_q import FittedQEvaluation
from agents.bench.estimation.entrants.importance import WeightedImportanceSampling
from agents.bench.estimation.entrants.toolkit import EstimateValue

__all__ = ["EstimateValue", "FittedQEvaluation", "WeightedImportanceSampling"]
