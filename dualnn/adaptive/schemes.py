"""The kind of mesh for a job, and whether the default solver takes equal dual and base spaces."""

from typing import Any

from dualnn.adaptive.galerkin.discretisation import GalerkinDiscretisation
from dualnn.adaptive.galerkin.formulation import formulation
from dualnn.adaptive.interface import Discretisation
from dualnn.adaptive.tensor.discretisation import TensorDiscretisation
from dualnn.adaptive.triangles.discretisation import TriangleDiscretisation
from dualnn.analysis.problem import Problem
from dualnn.solving.job import Job

STORED = (*TensorDiscretisation.stored, *TriangleDiscretisation.stored)
"""The meshes and pieces that a checkpoint may hold."""


def suits_galerkin(problem: Problem) -> bool:
    """Richer duals are sturdier in thin layers, but their cost grows fast with the axes and the
    fields. They keep one axis in space, and steady linear problems in two that are no flow."""
    axes = len(problem.axes)
    if axes - (problem.time is not None) < 2:
        return False
    found = formulation(problem.system.origin)
    return found is not None and (axes > 2 or not problem.system.linear or found.has("pressure"))


def discretise(job: Job, is_galerkin: bool = False) -> Discretisation[Any, Any, Any]:
    dual = TensorDiscretisation(job) if job.problem.region is None else TriangleDiscretisation(job)
    found = formulation(job.problem.system.origin) if is_galerkin else None
    return dual if found is None else GalerkinDiscretisation(dual, found)
