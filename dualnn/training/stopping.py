"""When training ends before its steps are done."""

from dataclasses import dataclass

import numpy as np
import torch

from dualnn.analysis.relative import relative_error
from dualnn.evaluation.distance import distance
from dualnn.nn.jets import Field, in_numpy
from dualnn.pieces.sampling import SAMPLE_POINTS
from dualnn.solving.job import Job
from dualnn.solving.windows import Slice
from dualnn.status import SAFETY
from dualnn.training.objective import Objective

MARGIN = 0.8
"""Training stops this far below what `converged` needs, as the final estimate may differ."""
EFFORTS = ((4e-8, 0.0), (4e-7, 6.0), (3e-6, 12.0), (1e-5, 24.0), (5e-5, 45.0))
"""(error, nominal seconds): with no steps given, an error is accepted after so much work. The
larger the error, the more a further digit is worth."""
MOST_WORK = 65.0
OPERATIONS_PER_SECOND = 6e10
ENTRIES_PER_SECOND = 1.2e8
STEP_SECONDS = 0.01
TRIAL_POINTS = 2000
FIRST_REFERENCE, REFERENCE_STEP = 1e-4, 100
"""The reference is tightened by such steps, only as far as the network has come, …"""
REFERENCE_MARGIN = 5
"""… and in the end is so many times more accurate than it."""


def step_seconds(rows: int, parameters: int, entry_cost: float = 1) -> float:
    """About the time of one Gauss-Newton step on two cores: the Jacobian's entries, and products.

    It is counted and not measured, so that a run does not depend on the machine's load.
    """
    products = (rows + parameters) * parameters**2
    return (
        STEP_SECONDS
        + entry_cost * rows * parameters / ENTRIES_PER_SECOND
        + products / OPERATIONS_PER_SECOND
    )


@dataclass(frozen=True)
class Stopping:
    """For a slice that is this `share` of the time. If it is `open_ended`, no steps were given.

    `reserve` is the seconds of the budget that belong to later slices.
    """

    job: Job
    share: float = 1.0
    open_ended: bool = False
    reserve: float = 0.0

    def progress(self, objective: Objective) -> float:
        """The share of the most work that has been done."""
        return objective.work / (self.share * MOST_WORK) if self.open_ended else 0.0

    def is_due(self, objective: Objective) -> bool:
        if self.job.stops_at_tol:
            # The errors of many slices add up.
            enough = MARGIN * self.job.tol / SAFETY * self.share
        elif self.open_ended:
            enough = max(error for error, work in EFFORTS if objective.work >= self.share * work)
        else:
            return False
        return objective.error(enough) <= enough

    def is_exhausted(self, objective: Objective) -> bool:
        """Whether the most work has been done. For a tolerance, only the budget limits that."""
        if self.reserve > 0 and self.job.seconds_left() < self.reserve:
            return True
        return not self.job.stops_at_tol and self.progress(objective) >= 1


@torch.no_grad()
def error_against_reference(
    objective: Objective, fields: Field, part: Slice, enough: float
) -> float:
    """The error of a network that has no estimate of its own, by the default solver's reference.

    A few points show whether it may be small `enough`; only then is it integrated.
    """
    box, rng = part.kept.box, np.random.default_rng(0)
    points = part.kept.domain.scattered(rng.random((TRIAL_POINTS, len(box.axes))))
    count = len(part.kept.user_fields)
    found = in_numpy(fields, part.job.device)(points)[:, : len(part.kept.fields)]
    tol = FIRST_REFERENCE
    while part.job.reference is not None:
        reference = part.job.reference(tol)
        if not reference.whole:
            break
        values = reference.primal(**dict(zip(box.axes, points.T, strict=True)))
        truth = found.copy()
        truth[:, :count] = np.transpose([values[name] for name in part.kept.user_fields])
        sampled_error = relative_error(part.kept, *np.linalg.norm([found - truth, truth], axis=1))
        if sampled_error > enough + 2 * reference.error_estimate:
            return sampled_error
        if reference.error_estimate <= enough / REFERENCE_MARGIN:
            solution = objective.solution(objective.module.state_dict(), 0.0, SAMPLE_POINTS)
            return distance(solution, reference) + reference.error_estimate
        if not reference.converged:
            break
        tol = max(tol / REFERENCE_STEP, enough / REFERENCE_MARGIN)
    return np.inf
