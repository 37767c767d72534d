"""What becomes of a solution that misses one of the user's lines."""

from dataclasses import replace

import numpy as np

from dualnn.results.solution import Solution
from dualnn.solving.job import single_threaded
from dualnn.status import Status, Verdict, decide
from dualnn.verification.check import missed_line
from dualnn.verification.weak_forms import WeakForm

DISTRUST = 100
"""The true error may be so many times the estimate. All of a loose tolerance would excuse too much:
in a temperature of 293 ± 1, any shape."""
ROUNDING = 1e-8
"""An estimate may miss rounding of this size, which both of its solutions share."""


def verified(solution: Solution, tol: float) -> Solution:
    """Any solver's solution, which stays converged only if it meets all lines as they were typed.

    If it misses one, its estimate is refuted, and so are the errors of its outputs.
    """
    if not solution.converged:
        return solution
    with single_threaded():
        line = missed_line(solution, min(tol, max(DISTRUST * solution.error_estimate, ROUNDING)))
    if line is None:
        return solution
    histories = {name: output.with_error(np.inf) for name, output in solution.histories.items()}
    verdict = decide(np.inf, tol, solution.whole, [_objection(line)], [])
    return replace(solution, verdict=verdict, error_estimate=np.inf, histories=histories)


def _objection(line: WeakForm) -> Verdict:
    if line.is_equation:
        detail = (
            f"the solution misses '{line.text}' by more than its estimated error explains; the "
            "problem may have no solution as it is stated"
        )
        return Verdict(Status.MISSED_EQUATION, detail)
    detail = (
        f"the solution misses '{line.text}' by more than its estimated error explains. The "
        "equations may leave no freedom for it, as on an axis or where a coefficient vanishes; "
        "correct or remove it"
    )
    return Verdict(Status.MISSED_CONDITION, detail)
