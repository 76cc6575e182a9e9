"""Agents that learn super-policies from confounded logs, and tools that say how far to trust them."""

from agents.bench.report import write_report
from agents.bench.runner import run_benchmark
from agents.bridges.auto import AutoBridge
from agents.bridges.base import Bridge
from agents.bridges.kernel import KernelBridge
from agents.bridges.neural import NeuralBridge
from agents.bridges.sieve import SieveBridge
from agents.bridges.tabular import TabularBridge
from agents.evaluation.two_stage import proximal_2sls
from agents.learners.agent import load
from agents.learners.baselines.conservative import ConservativeFQI
from agents.learners.baselines.fixed import FollowRecommendation, RandomPolicy
from agents.learners.baselines.regressing import BehaviorCloning, NaiveFQI, ProxyAdjustedFQI
from agents.learners.baselines.sb3 import OfflineDQN, train_ppo
from agents.learners.discrete.latent_class import LatentClassAgent
from agents.learners.discrete.planner import OperatorPlanner
from agents.learners.paper.fqi import ProximalBandit, ProximalFQI
from agents.learners.paper.history_fqi import ProximalHistoryFQI
from agents.learners.super_agent import SuperAgent
from agents.learners.world_model import WorldModelAgent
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
