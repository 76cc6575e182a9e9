"""The suite's own estimators, under the module name by which stored runs and folders of results know them."""

from agents.bench.estimation.estimators.fitted_q import FittedQEvaluation
from agents.bench.estimation.estimators.importance import WeightedImportanceSampling
from agents.evaluation.appraisal import Estimate
from agents.reports.estimate import estimate_value
from confounded_envs import Dataset, Policy

__all__ = ["EstimateValue", "FittedQEvaluation", "WeightedImportanceSampling"]


class EstimateValue:
    """:func:`agents.estimate_value`, by default with the method that it chooses itself."""

    def __init__(self, method: str = "auto", seed: int = 0) -> None:
        self.method = method
        self.seed = seed

    def fit(self, data: Dataset) -> None:
        self.data = data

    def estimate(self, policy: Policy) -> Estimate:
        return estimate_value(policy, self.data, method=self.method, seed=self.seed)
