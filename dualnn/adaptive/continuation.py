"""Continuation in the data: a way to a steady solution where Newton's method has found none.

With each line R(u) = 0 changed to R(u) = (1 − s) R(0), zero is a solution for s = 0. That share s
of the data rises to 1 in steps, and the mesh follows the solution on the way.
"""

from dataclasses import replace

import numpy as np
from sympy import Symbol

from dualnn.adaptive.guards.uniqueness import has_kernel
from dualnn.adaptive.planning import discretisation_of
from dualnn.adaptive.refinement import Refiner
from dualnn.adaptive.slab import SlabSolver
from dualnn.analysis.problem import Problem
from dualnn.errors import ProblemError
from dualnn.language.expressions import D, without
from dualnn.language.statements import Statement
from dualnn.mesh.discretisation import Discretisation
from dualnn.pieces.conversion import zero_on
from dualnn.pieces.piece import Piece
from dualnn.stepping.choice import scheme_for
from dualnn.stepping.scheme import Scheme
from dualnn.stepping.stepper import Stepper

SHARE = Symbol("[share of the data]")
TARGET = 1e-3
"""The relative error on the way, where a solution is only the start for the next."""
FIRST_STEP, GROWTH, CUT = 0.1, 2.0, 4.0
"""A step grows by the first factor after a success, and falls by the second after a failure."""
SHORTEST_STEP = 0.02
"""Relative to the share that is reached. Below this, the path has come to a fold."""
MOST_FAILURES = 12
"""They may take the first step down to 1e-8 of the data."""


def continued(scheme: Scheme, first: Discretisation) -> Piece | None:
    """A rough solution of a scheme's problem, if the path from zero leads to one; or OverBudget."""
    problem, start = _with_share(scheme.job.problem), None
    if not _is_regular_at_zero(scheme, problem, first):
        return None
    reached, step, failures = 0.0, FIRST_STEP, 0
    while failures < MOST_FAILURES and step > SHORTEST_STEP * reached:
        share = min(reached + step, 1.0)
        try:
            stepper, mesh = _prepared(scheme, problem, share, first)
            slab, _ = Refiner(SlabSolver(stepper)).adapt(mesh, None, start, TARGET)
        except (np.linalg.LinAlgError, ProblemError):
            step, failures = (share - reached) / CUT, failures + 1
            continue
        slab.release()
        if share == 1:
            return slab.piece
        reached, step, start = share, GROWTH * step, slab.piece
        first = slab.discretisation
    return None


def _with_share(problem: Problem) -> Problem:
    def scaled(line: Statement) -> Statement:
        at_zero = without(line.residual, [*line.residual.atoms(D), *problem.scope.fields])
        return replace(line, residual=line.residual - (1 - SHARE) * at_zero)

    return problem.restated(
        equations=tuple(map(scaled, problem.equations)),
        conditions=tuple(map(scaled, problem.conditions)),
        region_boundaries=tuple(
            replace(part, conditions=tuple(map(scaled, part.conditions)))
            for part in problem.region_boundaries
        ),
    )


def _is_regular_at_zero(scheme: Scheme, problem: Problem, first: Discretisation) -> bool:
    """If not, as with u⁴, several paths may start there, and nothing says which one is meant."""
    try:
        stepper, mesh = _prepared(scheme, problem, 0.0, first)
        form = stepper.form(mesh)
        zero = form.base(None)
        return not has_kernel(form, zero, stepper.linearised(form, zero)[0])
    except (np.linalg.LinAlgError, ProblemError):  # the equations may have no meaning at zero
        return False


def _prepared(
    scheme: Scheme, problem: Problem, share: float, cells: Discretisation
) -> tuple[Stepper, Discretisation]:
    """A stepper for a share of the data, and some cells with that problem's tags."""
    problem = problem.variant(values=problem.values.with_constants({SHARE: share}))
    stepper = Stepper(scheme_for(replace(scheme.job, problem=problem), scheme.name))
    stepper.measures_derivatives = scheme.is_weighted  # the operator's sizes are those at the end
    return stepper, discretisation_of(problem, zero_on(cells), is_marched=False)
