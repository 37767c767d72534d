"""Which model and solver a request means."""

import ast
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from torch import nn

from dualnn.adaptive.solved_base import SolvedBase
from dualnn.adaptive.solver import Adaptive
from dualnn.dual.closed_form import ClosedForm
from dualnn.errors import ProblemError
from dualnn.language.parsing.scope import suggestion
from dualnn.nn.models import MODELS, BSpline, FixedModel, FreeModel, Model, OwnModule
from dualnn.solving.job import Solver
from dualnn.training.learned_base import LearnedBase
from dualnn.training.pinn import PINN
from dualnn.training.solvers import (
    LBFGS,
    Adam,
    AdamLBFGS,
    GaussNewton,
    Training,
    VariableProjection,
)

SOLVERS: dict[str, Any] = {
    "adaptive": Adaptive,
    "solved_base": SolvedBase,
    "closed_form": ClosedForm,
    "learned_base": LearnedBase,
    "gauss_newton": GaussNewton,
    "varpro": VariableProjection,
    "adam": Adam,
    "lbfgs": LBFGS,
    "adam_lbfgs": AdamLBFGS,
}
MOST_PARAMETERS = 5000
"""Beyond this, a Gauss-Newton step takes many seconds, and L-BFGS gets further."""


def default_solver(model: Model) -> str:
    if isinstance(model, BSpline):
        return "adaptive" if model == BSpline() else "solved_base"
    if isinstance(model, FixedModel):
        return "closed_form"
    small = isinstance(model, FreeModel) and model.least_parameters() <= MOST_PARAMETERS
    return "learned_base" if small or isinstance(model, OwnModule) else "varpro"


def trains(solver: Solver) -> bool:
    return isinstance(solver, Training | LearnedBase | PINN)


def choose(
    model: Any, solver: Any, earlier: Mapping[str, Any] | None = None
) -> tuple[Model, Solver]:
    """A model and a solver, from names or objects.

    What they leave open is as in the `earlier` settings of a run that is resumed.
    """
    model = OwnModule(model) if isinstance(model, nn.Module) else model
    model = _named(model or "bspline", MODELS, Model)
    earlier = earlier or {}
    if solver is None and "solver" in earlier:
        names = {kind.__name__: name for name, kind in SOLVERS.items()}
        solver = names.get(earlier["solver"][""])
    solver = _named(solver or default_solver(model), SOLVERS, Solver)
    _check_pair(model, solver)
    model = _as_before(model, earlier.get("model", {}))
    return model, _as_before(solver, earlier.get("solver", {}))


def described(choice: Any) -> dict[str, str]:
    """A model or solver as text, which a checkpoint can hold and compare."""
    values = {field.name: getattr(choice, field.name) for field in fields(choice)}
    return {"": type(choice).__name__} | {k: repr(v) for k, v in values.items() if not callable(v)}


def _as_before(choice: Any, earlier: Mapping[str, str]) -> Any:
    if earlier.get("") != type(choice).__name__:
        return choice
    still_open = [key for key in earlier if key and getattr(choice, key, 0) is None]
    return replace(choice, **{key: ast.literal_eval(earlier[key]) for key in still_open})


def _named(choice: Any, kinds: Mapping[str, Any], base: type) -> Any:
    if isinstance(choice, str) and choice in kinds:
        return kinds[choice]()
    if not isinstance(choice, base):
        what = base.__name__.lower()
        raise ProblemError(f"Unknown {what} '{choice}'. {suggestion(str(choice), kinds)}")
    return choice


def _check_pair(model: Model, solver: Solver) -> None:
    if isinstance(model, OwnModule) and not isinstance(solver, LearnedBase):
        reason = "A module of your own is trained as the base state"
    elif isinstance(solver, Adaptive) and model != BSpline():
        reason = "The adaptive solver chooses its own spline space"
    elif isinstance(solver, SolvedBase) and not isinstance(model, BSpline):
        reason = "The solved base state needs model=bspline"
    elif isinstance(solver, Training | LearnedBase) and isinstance(model, FixedModel):
        reason = "Training needs free hidden layers (model=repu_free, kan or mlp)"
    else:
        return
    raise ProblemError(f"{reason}; for this model, use solver={default_solver(model)}.")
