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
    """The dual scheme with one axis in space, and elsewhere the one that has measured better.

    The dual scheme is sturdier in thin layers, but its cost grows fast with the axes and the
    fields. It keeps steady linear problems in two axes that are no flow.
    """
    axes = len(problem.axes)
    if axes - (problem.time is not None) < 2:
        return DualScheme.name
    try:
        formulation = galerkin_formulation(problem.system.origin)
    except NotSecondOrder:
        return DualScheme.name
    is_large = axes > 2 or not problem.system.linear or formulation.pressures
    return GalerkinScheme.name if is_large else DualScheme.name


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
