"""Which scheme solves a problem."""

from dualnn.analysis.problem import Problem
from dualnn.analysis.scaling import peclet_number
from dualnn.errors import SchemeError
from dualnn.fem.formulation import Formulation
from dualnn.solving.job import Job
from dualnn.stepping.dual import DualScheme, dual_formulation
from dualnn.stepping.galerkin import GalerkinScheme
from dualnn.stepping.scheme import Scheme
from dualnn.stepping.second_order import NotSecondOrder, galerkin_formulation

SCHEMES = DualScheme.name, GalerkinScheme.name
HIGH_PECLET = 5e3
"""Until a layer of convection is resolved, Galerkin's solution oscillates all over, and refinement
goes everywhere. Above this Péclet number on a rectangle, the dual scheme has measured faster."""


def default_scheme(problem: Problem) -> str:
    """The dual scheme with one axis in space. With more, Galerkin's method has measured several
    times faster, so it takes every problem that it can, unless convection is very strong."""
    if len(problem.axes) - (problem.time is not None) < 2:
        return DualScheme.name
    try:
        is_flow = bool(galerkin_formulation(problem.system.origin).pressures)
    except NotSecondOrder:
        return DualScheme.name
    is_rectangle = len(problem.axes) == 2 and problem.region is None
    may_oscillate = is_rectangle and problem.system.linear and not is_flow
    if may_oscillate and peclet_number(problem) > HIGH_PECLET:
        return DualScheme.name
    return GalerkinScheme.name


def scheme_for(job: Job, name: str | None) -> Scheme:
    """The scheme of a name, at work on a job; or SchemeError."""
    return GalerkinScheme(job, _galerkin(job.problem)) if name == "galerkin" else DualScheme(job)


def _galerkin(problem: Problem) -> Formulation:
    if len(problem.axes) == 1 and problem.time is not None:  # without space, the schemes are one
        return dual_formulation(problem.system.origin)
    try:
        return galerkin_formulation(problem.system.origin)
    except NotSecondOrder as cause:
        raise SchemeError(
            f"The scheme 'galerkin' cannot take this problem: {cause}. Use the scheme 'dual', or "
            "leave it at 'auto'."
        ) from None
