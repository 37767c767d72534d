"""Differential equations by the dual variational principle."""

from importlib.metadata import version

from dualnn import nn
from dualnn.adaptive.solver import Adaptive
from dualnn.analysis.problem import Problem
from dualnn.app.gallery import built_in
from dualnn.audit import audit
from dualnn.dual.closed_form import ClosedForm
from dualnn.dual.finite import maximum_entropy_coordinates, solve_linear, solve_nonlinear
from dualnn.dual.functional import DualLoss
from dualnn.dual.output_layer import solve_output_layer
from dualnn.errors import (
    CheckpointError,
    ConvergenceWarning,
    ConvexityError,
    ProblemError,
    TrainingError,
)
from dualnn.load import load
from dualnn.nn.models import KAN, MLP, BSpline, FreeRePU, Polynomial, RePU
from dualnn.plots.region import plot_region
from dualnn.results.solution import Solution
from dualnn.solve import solve
from dualnn.solving.budget import Budget
from dualnn.solving.job import Monitor
from dualnn.status import Status
from dualnn.training.error_loss import ErrorLoss
from dualnn.training.learned_base import LearnedBase
from dualnn.training.pinn import PINN
from dualnn.training.solvers import LBFGS, Adam, AdamLBFGS, GaussNewton, VariableProjection

__version__ = version("dualnn")

__all__ = [
    "KAN",
    "LBFGS",
    "MLP",
    "PINN",
    "Adam",
    "AdamLBFGS",
    "Adaptive",
    "BSpline",
    "Budget",
    "CheckpointError",
    "ClosedForm",
    "ConvergenceWarning",
    "ConvexityError",
    "DualLoss",
    "ErrorLoss",
    "FreeRePU",
    "GaussNewton",
    "LearnedBase",
    "Monitor",
    "Polynomial",
    "Problem",
    "ProblemError",
    "RePU",
    "Solution",
    "Status",
    "TrainingError",
    "VariableProjection",
    "audit",
    "built_in",
    "load",
    "maximum_entropy_coordinates",
    "nn",
    "plot_region",
    "solve",
    "solve_linear",
    "solve_nonlinear",
    "solve_output_layer",
]
