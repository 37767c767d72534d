"""A problem's unknowns as one vector: constants, and the coefficients of splines."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import sympy
from sympy import Symbol

from dualnn.analysis.problem import Problem
from dualnn.analysis.sampling import field_range, terms
from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.evaluation.fields import Fields
from dualnn.gradients.changes import Direction
from dualnn.language.data.splines import Spline
from dualnn.language.expressions import Given
from dualnn.results.estimates import Estimates, spans

SPLINES = ((5, 20), (4, 6), (3, 2))
"""A function's degree and its intervals along each argument, by their number. A high degree is
smooth enough for the mesh to ignore the knots."""
FIELD_INTERVALS = 10
"""There are at most so many along a field, as the solver meets those knots anywhere."""
RANDOM_SHIFT = 0.2
"""The share by which unknowns are moved off a special point."""
MARGIN = 0.02
"""A field's range is widened by this share."""
STRAY, FILLED = 0.05, 0.6
"""Splines no longer suit a field that passes their range by the one share of it, or fills less than
the other."""


@dataclass(frozen=True, eq=False)
class Variables:
    """The layout of a problem's vector, from some `estimates` of its unknowns."""

    problem: Problem
    estimates: Estimates

    @classmethod
    def first(cls, problem: Problem, fields: Fields | None = None) -> "Variables":
        """From the problem's own values, within their bounds. Splines cover any `fields`' range."""
        estimates: dict[str, float | Spline] = {}
        for name, unknown in problem.to_fit.items():
            guess, bounds = problem.constants[Symbol(name)], problem.bounds[name]
            if not unknown.arguments:
                estimates[name] = float(np.clip(guess, *bounds))
                continue
            degree, intervals = SPLINES[len(unknown.arguments) - 1]
            if set(unknown.arguments) & set(problem.fields):
                intervals = min(intervals, FIELD_INTERVALS)
            ranges = np.array([_range(problem, key, fields) for key in unknown.arguments])
            if fields is not None or not isinstance(guess, Spline):
                with np.errstate(all="ignore"):
                    if not np.isfinite(guess(*np.linspace(*ranges.T).T)).all():
                        raise ProblemError(f"The guess for '{unknown.label}' is not finite.")
                    guess = Spline.near(guess, ranges, degree, intervals)
            estimates[name] = guess.with_coefficients(guess.coefficients.clip(*bounds))
        return cls(problem, estimates)

    @cached_property
    def spans(self) -> dict[str, slice]:
        return spans(self.estimates)

    @cached_property
    def splines(self) -> dict[str, Spline]:
        return {name: value for name, value in self.estimates.items() if isinstance(value, Spline)}

    @cached_property
    def vector(self) -> Array:
        return np.hstack(
            [
                v.coefficients.ravel() if isinstance(v, Spline) else v
                for v in self.estimates.values()
            ]
        )

    def values(self, vector: Array) -> dict[str, float | Spline]:
        return {
            name: self.splines[name].with_coefficients(vector[span])
            if name in self.splines
            else vector[span].item()
            for name, span in self.spans.items()
        }

    def spread(self, by_name: Mapping[str, object]) -> Array:
        """One entry for each unknown, as one for each of its indices in the vector."""
        counts = [span.stop - span.start for span in self.spans.values()]
        return np.repeat(np.array([by_name[name] for name in self.spans]), counts, axis=0)

    def sizes(self, vector: Array) -> Array:
        """Each constant's magnitude, and for a coefficient that of its function."""
        return self.spread({k: np.sqrt(np.mean(vector[s] ** 2)) for k, s in self.spans.items()})

    def directions(self, vector: Array) -> list[Direction]:
        """One for each unknown. A function is raised by a ramp, as its penalty keeps it smooth."""

        def value(name: str, step: float) -> float | Spline:
            span, moved = self.spans[name], vector.copy()
            moved[span] += step * np.linspace(1, 2, span.stop - span.start)
            return self.values(moved)[name]

        sizes = {name: float(self.sizes(vector)[span.start]) for name, span in self.spans.items()}
        return [Direction(k, partial(value, k), size, size == 0) for k, size in sizes.items()]

    @cached_property
    def bounds(self) -> Array:
        """(2, n). A function lies between its least and its greatest coefficient."""
        return self.spread(dict(self.problem.bounds)).T

    @cached_property
    def roughness(self) -> list[Array]:
        """For each function, its second differences (rows, n)."""
        identity = np.eye(len(self.vector))
        return [spline.roughness() @ identity[self.spans[k]] for k, spline in self.splines.items()]

    @cached_property
    def keep_sign(self) -> Array:
        """Marks (n,) for the factors of an equation's highest derivatives, as a conductivity is.
        The equation changes its kind where they pass zero."""
        marks = dict.fromkeys(self.spans, False)
        for equation in self.problem.equations:
            found = terms(equation.residual, self.problem)
            for term in found:
                axes = np.flatnonzero(term.orders)
                is_highest = any(
                    term.orders[j] == max(t.orders[j] for t in found) > 1 for j in axes
                )
                for name in marks if is_highest else ():
                    nodes = [n for n in term.coefficient.atoms(Given) if n.args[0] == Symbol(name)]
                    zeros = dict.fromkeys(nodes or [Symbol(name)], sympy.S.Zero)
                    marks[name] |= term.coefficient.xreplace(zeros) in (0, sympy.zoo)
        return self.spread(dict(marks))

    def randomly_shifted(self, vector: Array, seed: int) -> Array:
        """A vector nearby that has no special symmetry."""
        rng = np.random.default_rng(seed)
        shifts = {name: rng.uniform(-RANDOM_SHIFT, RANDOM_SHIFT) for name in self.spans}
        return np.clip((1 + self.spread(shifts)) * vector, *self.bounds)

    def suit(self, fields: Fields) -> bool:
        """Whether the splines along fields cover about the range that those have."""
        for name, spline in self.splines.items():
            for key, ends in zip(self.problem.to_fit[name].arguments, spline.ranges, strict=True):
                low, high = (np.array(_range(self.problem, key, fields)) - ends[0]) / np.ptp(ends)
                if low < -STRAY or high > 1 + STRAY or high - low < FILLED:
                    return False
        return True


def _range(problem: Problem, name: str, fields: Fields | None) -> tuple[float, float]:
    """An axis's interval; or a field's range in some fields, or else in the data and conditions."""
    if name in problem.box.axes:
        index = problem.box.axes.index(name)
        return problem.box.lower[index], problem.box.upper[index]
    values = [series.values for series in problem.series if series.name == name]
    if fields is None:
        values.append(np.array(field_range(problem, Symbol(name))))
    else:
        values = [piece.rule(0).values[problem.fields.index(name)] for piece in fields.pieces]
    low, high = np.concatenate(values).min(), np.concatenate(values).max()
    margin = MARGIN * ((high - low) or abs(low) or 1)
    return low - margin, high + margin
