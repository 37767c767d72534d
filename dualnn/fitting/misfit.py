"""Whether a fit's residuals are noise, and whether its unknowns are determined."""

from functools import cached_property

import numpy as np

from dualnn.errors import ProblemError
from dualnn.fitting.least_squares import LeastSquares
from dualnn.fitting.trials import Linearised, Trial, Trials

UNLIKELY = 5
"""A departure by so many of its own standard deviations is no chance."""
FAR_ABOVE = 2.0
"""A misfit of so many times the stated noise means that the fit has failed."""
PATTERN, CHANCE = 0.5, 3.5
"""Residuals have a pattern if neighbours are correlated by the one, and by the other over the root
of their number. Noise does that about once in 300 times at most."""
LARGE, SUSPICIOUS = 0.05, 0.1
"""As a share of the data's spread, a misfit with a pattern has failed above the one. Any misfit
above the other is a reason to try more starts."""
SOLVER_ERROR = 10
"""Residuals within so many times the solver's error say nothing."""
WEAK, SINGULAR = 1e-2, 3e-5
"""A singular value below the one is looked at again, and below the other counts as zero, …"""
CHECKING_TOL = 1e-6
"""… when solved to this."""


class Misfit:
    """A trial's residuals, of a fit that has left so much `freedom`."""

    def __init__(self, trials: Trials, trial: Trial, freedom: float | None = None) -> None:
        self.trials, self.trial, self.is_stated = trials, trial, trials.series[0].sigmas is not None
        self.freedom = max(len(trial.residuals) if freedom is None else freedom, 1)
        self.norm = float(np.linalg.norm(trial.residuals))
        self.noise = self.norm / self.freedom**0.5
        self._ends = np.cumsum([len(series.values) for series in trials.series])[:-1]

    @property
    def _share(self) -> float:
        """Its share of the spread that the measurements have."""
        parts = np.split(self.trials.measured * self.trials.sigmas, self._ends)
        spread = np.concatenate([part - part.mean() for part in parts]) / self.trials.sigmas
        return self.norm / (float(np.linalg.norm(spread)) or np.inf)

    @property
    def _is_solver_error(self) -> bool:
        return self.norm <= SOLVER_ERROR * self.trial.error

    @property
    def exceeds_stated(self) -> bool:
        """By Wilson and Hilferty's normal approximation to the cube root of χ²."""
        variance = 2 / (9 * self.freedom)
        return self.is_stated and self.noise ** (2 / 3) > 1 - variance + UNLIKELY * variance**0.5

    @cached_property
    def has_pattern(self) -> bool:
        from scipy.spatial import KDTree  # slow to import

        box, products = self.trial.solution.problem.box, 0.0
        lengths = dict(zip(box.axes, box.lengths, strict=True))
        parts = np.split(self.trial.residuals, self._ends)
        for series, residuals in zip(self.trials.series, parts, strict=True):
            if series.points and len(residuals) > 1:
                points = np.transpose(
                    [line / lengths[axis] for axis, line in series.points.items()]
                )
                pairs = KDTree(points).query(points, 2)[1]
                is_itself = pairs[:, 0] == np.arange(len(residuals))
                nearest = np.where(is_itself, pairs[:, 1], pairs[:, 0])
                products += residuals @ residuals[nearest]
        least = max(PATTERN, CHANCE / len(self.trial.residuals) ** 0.5)
        return not self._is_solver_error and bool(products > least * self.norm**2)

    @property
    def is_suspicious(self) -> bool:
        if self.is_stated and not self.has_failed:
            return False
        return self._share > SUSPICIOUS or (self._share > LARGE / 5 and self.has_pattern)

    @property
    def has_failed(self) -> bool:
        if self.is_stated:
            return self.exceeds_stated and self.noise > FAR_ABOVE
        return self._share > LARGE and self.has_pattern

    @property
    def remark(self) -> str:
        if self.exceeds_stated:
            return (
                f"The misfit is {self.noise:.3g} times the stated noise, and the standard errors "
                "are widened alike; the model, the noise or this optimum is wrong."
            )
        if self.has_pattern:
            return (
                f"The misfit, {self._share:.2g} of the data's spread, has a pattern, so the "
                "standard errors are too small; the model or this optimum may be wrong."
            )
        if not self.is_stated and self._share > 5 * SUSPICIOUS:
            return f"The misfit is {self._share:.2g} of the data's spread; look at the residuals."
        return ""


def undetermined(trials: Trials, linearised: Linearised) -> ProblemError | None:
    """The refusal of unknowns that can change without any effect on the fitted values."""
    trial, problem = linearised.trial, trials.job.problem
    least, names = LeastSquares(linearised).weakest()
    if SINGULAR < least < WEAK and trial.tol > CHECKING_TOL:
        finer = trials.at(trial.variables, trial.vector, CHECKING_TOL, trial)
        sizes = trial.variables.sizes(trial.vector)
        again = None if finer is None else trials.linearised(finer, sizes)
        if again is not None:
            least, names = LeastSquares(again).weakest()
    if least > SINGULAR:
        return None
    *first, last = (f"'{problem.to_fit[name].label}'" for name in names)
    if not first:
        return ProblemError(
            f"The measurements do not determine the unknown {last}: it can change without any "
            "effect on them. Make it a parameter, or measure where it has an effect."
        )
    return ProblemError(
        f"The measurements cannot tell the unknowns {', '.join(first)} and {last} apart: they can "
        "change together without any effect, as when only a ratio counts. Make one a parameter."
    )
