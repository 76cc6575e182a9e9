"""The suite's own estimators, under the module name by which stored runs and folders of results know them."""

from agents.bench.estimation.estimators.fitted_q import FittedQEvaluation
from agents.bench.estimation.estimators.importance import WeightedImportanceSampling
from agents.bench.estimation.estimators.toolkit import EstimateValue

__all__ = ["EstimateValue", "FittedQEvaluation", "WeightedImportanceSampling"]
