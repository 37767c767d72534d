"""Whether a fit's residuals are noise, and whether its unknowns are determined."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.fitting.jacobian import Jacobian, Linearised
from dualnn.fitting.least_squares import LeastSquares
from dualnn.fitting.noise import FEWEST_FOR_SPREAD, NO_FREEDOM
from dualnn.fitting.trials import Trial
from dualnn.geometry.box import Box
from dualnn.language.data.measurements import Series

UNLIKELY, DOUBTFUL = 5, 2.3
"""A departure by so many of its own standard deviations is no chance, or happens once in 100."""
FAR_ABOVE = 2.0
"""A misfit of so many times the stated noise means that the fit has failed."""
PATTERN, CHANCE = 0.5, 3.5
"""Residuals have a pattern if neighbours are correlated by the one, and by the other over the root
of their number. Noise does that about once in 300 times at most."""
LARGE, SUSPICIOUS = 0.05, 0.1
"""As a share of the data's spread, a misfit with a pattern has failed above the one. Any misfit
above the other is a reason to try more starts."""
WORTH = 2.0
"""Sums of squares differ if they do so by this many variances of the noise, as for Akaike."""
LEVEL, CONSTANT = 0.1, 1e-2
"""Readings may show nothing but their level. That is explained if the misfit is below the one share
of it, or if the fitted values vary by less than the other share of the misfit."""
FLAT = 0.5
"""Fitted values that vary by less than this share of the misfit claim nothing but their level."""
AS_GOOD, DISTINCT = 4.0, 12.0
"""Another fit is a rival if its sum of squares is higher by less than the one number of variances,
and its squared distance more than the other. On one parabola, the two would be equal."""
SOLVER_ERROR = 10
"""Residuals within so many times the solver's error say nothing."""
WEAK, SINGULAR = 1e-2, 3e-5
"""A singular value below the one is looked at again, and below the other counts as zero, …"""
CHECKING_TOL = 1e-6
"""… when solved to this."""


def _exceeds_one(squares: float, freedom: float, deviations: float) -> bool:
    """Whether a χ² is too large, by Wilson and Hilferty's normal approximation to its cube root."""
    freedom = max(freedom, 1)
    variance = 2 / (9 * freedom)
    return bool((squares / freedom) ** (1 / 3) > 1 - variance + deviations * variance**0.5)


def _is_pattern(correlation: float, count: int) -> bool:
    return bool(correlation > max(PATTERN, CHANCE / count**0.5))


@dataclass(frozen=True, eq=False)
class _Quantity:
    """One series with its `fitted` and `measured` values (n,), both over its `sigmas`."""

    series: Series
    sigmas: Array
    fitted: Array
    measured: Array
    freedom: float
    solver_error: float

    @cached_property
    def squares(self) -> float:
        return float(np.sum((self.fitted - self.measured) ** 2))

    @property
    def noise(self) -> float:
        return (self.squares / max(self.freedom, 1)) ** 0.5

    @property
    def is_exact(self) -> bool:
        norm = np.linalg.norm(self.fitted)
        return bool(self.squares**0.5 <= SOLVER_ERROR * self.solver_error * norm)

    def _variation(self, values: Array) -> float:
        """Their sum of squares about the best constant."""
        level = np.average(values * self.sigmas, weights=(self.sigmas.min() / self.sigmas) ** 2)
        return float(np.sum((values - level / self.sigmas) ** 2))

    @property
    def share(self) -> float:
        """The misfit's share of the spread that the measurements have, if they show one."""
        if self.is_exact or len(self.measured) < FEWEST_FOR_SPREAD:
            return 0.0
        return (self.squares / (self._variation(self.measured) or np.inf)) ** 0.5

    def exceeds_stated(self, deviations: float = UNLIKELY) -> bool:
        is_stated = self.series.sigmas is not None
        return is_stated and _exceeds_one(self.squares, self.freedom, deviations)

    @property
    def meets_level(self) -> bool:
        return self.squares < LEVEL**2 * float(self.measured @ self.measured)

    @property
    def shows_only_a_level(self) -> bool:
        """Whether the fitted values are constant, or flat and at the right level."""
        return (
            self._variation(self.fitted)
            < (FLAT if self.meets_level else CONSTANT) ** 2 * self.squares
        )

    @property
    def explains_nothing(self) -> bool:
        """Whether a constant does as well, where the fit has more than a level to show."""
        if self.is_exact or self.freedom < NO_FREEDOM:
            return False
        variance, whole = self.squares / self.freedom, float(self.measured @ self.measured)
        gain = self._variation(self.measured) - self.squares
        if gain > (len(self.measured) - self.freedom) * variance:  # what the unknowns gain on noise
            return False
        is_worse = gain < -WORTH * variance
        if self.series.sigmas is not None:
            return self.exceeds_stated(DOUBTFUL) or (is_worse and gain < -WORTH)
        return is_worse or not (
            self.meets_level
            or (self.shows_only_a_level and whole - self.squares > WORTH * variance)
        )

    def correlation(self, box: Box) -> float:
        """That of each residual with its nearest neighbour's."""
        from scipy.spatial import KDTree  # slow to import

        residuals, lengths = (
            self.fitted - self.measured,
            dict(zip(box.axes, box.lengths, strict=True)),
        )
        if self.is_exact or not self.series.points or len(residuals) < 2:
            return 0.0
        points = np.transpose([line / lengths[axis] for axis, line in self.series.points.items()])
        pairs = KDTree(points).query(points, 2)[1]
        is_itself = pairs[:, 0] == np.arange(len(residuals))
        nearest = np.where(is_itself, pairs[:, 1], pairs[:, 0])
        return float(residuals @ residuals[nearest]) / self.squares


class Misfit:
    """A trial's residuals, quantity by quantity. The fit has left those some `freedoms`."""

    def __init__(self, trial: Trial, freedoms: Array | None = None) -> None:
        self.trial, self.freedoms = trial, trial.counts if freedoms is None else freedoms
        columns = map(trial.split, (trial.sigmas, trial.fitted, trial.measured))
        self._quantities = [
            _Quantity(series, sigmas, fitted, measured, freedom, trial.solution.error_estimate)
            for series, sigmas, fitted, measured, freedom in zip(
                trial.series, *columns, self.freedoms.tolist(), strict=True
            )
        ]

    @property
    def squares(self) -> Array:
        """(quantities,)"""
        return np.array([quantity.squares for quantity in self._quantities])

    @cached_property
    def excesses(self) -> Array:
        """By how many times each quantity's misfit exceeds a stated noise beyond chance, or 1."""
        freedom, squares, least = float(self.freedoms.sum()), self.trial.squares, 1.0
        if self.trial.is_noise_stated and _exceeds_one(squares, freedom, UNLIKELY):
            least = (squares / max(freedom, 1)) ** 0.5
        return np.array([q.noise if q.exceeds_stated() else 1 for q in self._quantities]).clip(
            least
        )

    @cached_property
    def _patterned(self) -> list[_Quantity]:
        """Those whose neighbouring residuals are alike. Together, fewer rows of each show that."""
        counts = self.trial.counts
        found = [
            quantity.correlation(self.trial.solution.problem.box) for quantity in self._quantities
        ]
        in_all = _is_pattern(np.average(found, weights=counts), counts.sum())
        return [
            quantity
            for quantity, correlation, count in zip(self._quantities, found, counts, strict=True)
            if _is_pattern(correlation, counts.sum() if in_all else count)
        ]

    @cached_property
    def _unexplained(self) -> list[_Quantity]:
        return [quantity for quantity in self._quantities if quantity.explains_nothing]

    @property
    def is_suspicious(self) -> bool:
        if self.has_failed:
            return True
        if self.trial.is_noise_stated:
            return any(
                q.share > SUSPICIOUS and q.exceeds_stated(DOUBTFUL) for q in self._quantities
            )
        is_large = any(quantity.share > SUSPICIOUS for quantity in self._quantities)
        return is_large or any(quantity.share > LARGE / 5 for quantity in self._patterned)

    @property
    def has_failed(self) -> bool:
        if self._unexplained:
            return True
        if self.trial.is_noise_stated:
            return bool(self.excesses.max() > FAR_ABOVE)
        return any(quantity.share > LARGE for quantity in self._patterned)

    @property
    def chance(self) -> float:
        """About that with which a wrong fit would explain the worst quantity as well: its share of
        the spread, to the power of the degrees of freedom."""
        varying = [q for q in self._quantities if q.share and not q.shows_only_a_level]
        return max((min(q.share, 1) ** q.freedom for q in varying), default=0.0)

    def rival_among(self, others: Sequence[Trial]) -> Trial | None:
        """A trial that fits about as well, with quite other values at the measurements."""
        trial = self.trial
        noises = [1 if trial.is_noise_stated else q.noise or 1 for q in self._quantities]
        sigmas = trial.sigmas * np.repeat(noises, trial.counts)
        residuals = trial.residuals * trial.sigmas / sigmas
        for other in others:
            change = (other.predicted - trial.predicted) / sigmas
            if change @ (2 * residuals + change) < AS_GOOD and change @ change > DISTINCT:
                return other
        return None

    @property
    def remark(self) -> str:
        if (excess := self.excesses.max()) > 1:
            name = self.trial.series[int(self.excesses.argmax())].name
            return (
                f"The misfit of {name} is {excess:.3g} times the stated noise, and the standard "
                "errors are widened alike; the model, the noise or this optimum is wrong."
            )
        for quantity in self._patterned:
            return (
                f"The misfit of {quantity.series.name}, {quantity.share:.2g} of its spread, has a "
                "pattern, so the standard errors are too small; the model or this optimum may be "
                "wrong."
            )
        for quantity in self._unexplained:
            remedy = "" if self.trial.is_noise_stated else " If they are all noise, state 'sigma'."
            return (
                f"A constant explains the readings of {quantity.series.name} about as well, or "
                f"better; give other guesses, or check the model.{remedy}"
            )
        worst = max(self._quantities, key=lambda quantity: quantity.share)
        if not self.trial.is_noise_stated and worst.share > 5 * SUSPICIOUS:
            return (
                f"The misfit of {worst.series.name} is {worst.share:.2g} of its spread; look at "
                "the residuals."
            )
        return ""


def undetermined(jacobian: Jacobian, linearised: Linearised) -> ProblemError | None:
    """The refusal of unknowns that can change without any effect on the fitted values."""
    trial, trials, problem = linearised.trial, jacobian.trials, jacobian.trials.job.problem
    least, names = LeastSquares(linearised).weakest()
    if SINGULAR < least < WEAK and trial.tol > CHECKING_TOL:
        finer = trials.at(trial.variables, trial.vector, CHECKING_TOL, trial)
        sizes = trial.variables.sizes(trial.vector)
        again = None if finer is None else jacobian(finer, sizes)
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
