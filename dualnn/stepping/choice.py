"""Which scheme solves a problem."""

from dualnn.analysis.problem import Problem
from dualnn.errors import SchemeError
from dualnn.fem.formulation import Formulation
from dualnn.solving.job import Job
from dualnn.stepping.dual import DualScheme, dual_formulation
from dualnn.stepping.galerkin import GalerkinScheme
from dualnn.stepping.pairing import NotSecondOrder, galerkin_formulation
from dualnn.stepping.scheme import Scheme

SCHEMES = DualScheme.name, GalerkinScheme.name


def default_scheme(problem: Problem) -> str:
    """The dual scheme with one axis in space. With more, Galerkin's method has measured several
    times faster, so it takes every problem that it can."""
    if len(problem.axes) - (problem.time is not None) < 2:
        return DualScheme.name
    try:
        galerkin_formulation(problem.system.origin)
    except NotSecondOrder:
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
