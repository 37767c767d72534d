"""Differential equations by the dual variational principle."""

from dualnn import nn
from dualnn.baselines.pinn import PINN
from dualnn.dual.finite import maximum_entropy_coordinates, solve_linear, solve_nonlinear
from dualnn.dual.functional import DualLoss
from dualnn.dual.output_layer import solve_output_layer
from dualnn.errors import CheckpointError, ConvexityError, ProblemError, TrainingError
from dualnn.problem.problem import Problem
from dualnn.solvers.audit import audit
from dualnn.solvers.budget import Budget
from dualnn.solvers.checkpoint import load
from dualnn.solvers.closed_form import ClosedForm
from dualnn.solvers.models import KAN, MLP, BSpline, FreeRePU, Polynomial, RePU
from dualnn.solvers.monitor import Monitor
from dualnn.solvers.solution import Solution
from dualnn.solvers.solve import solve
from dualnn.solvers.training import LBFGS, Adam, AdamLBFGS, VariableProjection

__all__ = [
    "KAN",
    "LBFGS",
    "MLP",
    "PINN",
    "Adam",
    "AdamLBFGS",
    "BSpline",
    "Budget",
    "CheckpointError",
    "ClosedForm",
    "ConvexityError",
    "DualLoss",
    "FreeRePU",
    "Monitor",
    "Polynomial",
    "Problem",
    "ProblemError",
    "RePU",
    "Solution",
    "TrainingError",
    "VariableProjection",
    "audit",
    "load",
    "maximum_entropy_coordinates",
    "nn",
    "solve",
    "solve_linear",
    "solve_nonlinear",
    "solve_output_layer",
]
