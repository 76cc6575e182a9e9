"""Agents that learn super-policies from confounded logs, and tools that say how far to trust them."""

from agents.baselines.conservative import ConservativeFQI
from agents.baselines.fixed import FollowRecommendation, RandomPolicy
from agents.baselines.latent_class import LatentClassAgent
from agents.baselines.regressing import BehaviorCloning, NaiveFQI, ProxyAdjustedFQI
from agents.baselines.sb3 import OfflineDQN, train_ppo
from agents.bench.report import write_report
from agents.bench.runner import run_benchmark
from agents.default.super_agent import SuperAgent
from agents.default.world_agent import WorldModelAgent
from agents.loading import load
from agents.paper.bridges.auto import AutoBridge
from agents.paper.bridges.base import Bridge
from agents.paper.bridges.kernel import KernelBridge
from agents.paper.bridges.neural import NeuralBridge
from agents.paper.bridges.sieve import SieveBridge
from agents.paper.bridges.tabular import TabularBridge
from agents.paper.estimators.two_stage import proximal_2sls
from agents.paper.learners.fqi import ProximalBandit, ProximalFQI
from agents.paper.learners.history_fqi import ProximalHistoryFQI
from agents.paper.learners.planner import OperatorPlanner
from agents.pilots.planning import plan_pilot
from agents.pilots.reading import read_pilot
from agents.regression.sieves.projections import AutoProjection
from agents.reports.diagnostics import diagnose
from agents.reports.estimate import estimate_value
from agents.reports.search import search_policies

__all__ = [
    "AutoBridge",
    "AutoProjection",
    "BehaviorCloning",
    "Bridge",
    "ConservativeFQI",
    "FollowRecommendation",
    "KernelBridge",
    "LatentClassAgent",
    "NaiveFQI",
    "NeuralBridge",
    "OfflineDQN",
    "OperatorPlanner",
    "ProximalBandit",
    "ProximalFQI",
    "ProximalHistoryFQI",
    "ProxyAdjustedFQI",
    "RandomPolicy",
    "SieveBridge",
    "SuperAgent",
    "TabularBridge",
    "WorldModelAgent",
    "diagnose",
    "estimate_value",
    "load",
    "plan_pilot",
    "proximal_2sls",
    "read_pilot",
    "run_benchmark",
    "search_policies",
    "train_ppo",
    "write_report",
]
