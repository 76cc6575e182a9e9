"""Which exact method solves which model. A model knows nothing of its solver."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from confounded_envs.envs.binary import BinaryBandit
from confounded_envs.envs.cases import Cases
from confounded_envs.envs.clinic import Clinic
from confounded_envs.envs.dosing import Dosing
from confounded_envs.envs.gaussian import GaussianModel
from confounded_envs.envs.maze import Maze
from confounded_envs.envs.model import Model
from confounded_envs.envs.process import Process
from confounded_envs.envs.referral import Referral
from confounded_envs.envs.sepsis import Sepsis
from confounded_envs.envs.tabular import TabularPOMDP
from confounded_envs.oracles.beliefs import BeliefSolver
from confounded_envs.oracles.clinic import ClinicSolver
from confounded_envs.oracles.dosing import DosingSolver
from confounded_envs.oracles.enumeration import EnumerationSolver
from confounded_envs.oracles.maze import MazeSolver
from confounded_envs.oracles.process import ProcessSolver
from confounded_envs.oracles.quadrature import QuadratureSolver
from confounded_envs.oracles.referral import ReferralSolver
from confounded_envs.oracles.replay import ReplaySolver
from confounded_envs.oracles.sepsis import SepsisSolver
from confounded_envs.oracles.solver import NoExactValue, Solver, is_redefined

SOLVERS: dict[type, Callable[[Any], Solver]] = {
    BinaryBandit: lambda model: EnumerationSolver(model.joint, model.mean_reward),
    Cases: ReplaySolver,
    Clinic: ClinicSolver,
    Dosing: DosingSolver,
    GaussianModel: QuadratureSolver,
    Maze: MazeSolver,
    Process: ProcessSolver,
    Referral: ReferralSolver,
    Sepsis: SepsisSolver,
    TabularPOMDP: lambda model: BeliefSolver(model.tables, model.horizon),
}


def solver_for(model: Model) -> Solver:
    """That of its own class, or else of the nearest that it derives from, if it keeps that one's dynamics."""
    for kind in type(model).__mro__:
        if kind in SOLVERS:
            return SOLVERS[kind](model)
        if is_redefined(kind):
            break
    raise NoExactValue(f"no exact solution is known for {type(model).__name__}: evaluate gives values by rollouts")
