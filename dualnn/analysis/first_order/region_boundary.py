"""What the conditions say about the normal fluxes on the parts of a region's boundary.

Each pair of derivatives in the plane is restated as one across the boundary and one along it. The
conditions are then put into the fluxes as on a face, but ranks are found from numbers, since the
normal varies.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import numpy as np
import sympy
from sympy import Expr, Symbol

from dualnn.analysis.first_order.faces import Conditions, Known, given_rate, unsolvable
from dualnn.analysis.limits import from_inside
from dualnn.analysis.sampling import SAMPLES, blended, typical_state, unknowns_in
from dualnn.analysis.system import BoundaryFluxes
from dualnn.arrays import Array
from dualnn.domain.boundary import RegionBoundary
from dualnn.errors import ProblemError
from dualnn.language.expressions import NORMAL, D, without
from dualnn.language.statements import Statement, quoting

CANCELLED = 1e-11
"""A derivative that is this share of the terms that add up to it is rounding."""
DEPENDENT = 1e-8
"""The same for a singular value."""
PIVOT_SHARE = 0.1
"""A condition is solved for one variable only if its Jacobian entry keeps its sign, and this
share of all entries of that kind. Otherwise, as for u·n = 0 on a curve, all of them move."""
RANKED = 64
"""Ranks are taken at so many points."""


class BoundaryFrame:
    """The variables on the boundary, for the fields of some `conditions` and a system's `flux`."""

    def __init__(self, conditions: Conditions, flux: Sequence[Sequence[Expr]]) -> None:
        problem, symbols = conditions.problem, conditions.symbols
        assert problem.region is not None
        self.problem, self.symbols, self.fields = problem, symbols, conditions.fields
        (first, second), (n_x, n_y) = problem.region.shapes.axes, NORMAL
        self.flux = [[row[axis] for axis in problem.region.plane] for row in flux]
        self.turned: Known = {}
        self.back: Known = {}
        self.along: dict[Symbol, Symbol] = {}  # each tangential derivative, and the normal one
        self._of: dict[Symbol, int] = {}
        for node, by_first in symbols.items():
            by_second = symbols.get(D(node.args[0], second)) if node.args[1] == first else None
            if by_second is None:
                continue
            inner = node.args[0].xreplace(symbols)
            across, along = Symbol(f"[{inner} across]"), Symbol(f"d({inner}, s)")
            self.turned |= {
                by_first: n_x * across - n_y * along,
                by_second: n_y * across + n_x * along,
            }
            self.back[across], self.along[along] = n_x * by_first + n_y * by_second, across
            if inner in self.fields:
                self._of[along] = self.fields.index(inner)
            else:
                self.back[along] = n_x * by_second - n_y * by_first
        plain = [field for field in self.fields if field not in self.turned]
        lone = [s for n, s in symbols.items() if s in plain and n.args[1] in (first, second)]
        uniform = [self.fields[index] for index in problem.uniform.fields]
        values = [field for field in plain if field not in (*lone, *uniform)]
        # A condition is solved for the first kind of variable that it holds.
        self.kinds = [[*reversed(self.along.values()), *reversed(lone)], values[::-1]]
        self.free = [variable for kind in self.kinds for variable in kind]

    def tangential(self, boundaries: Iterable[BoundaryFluxes]) -> dict[Symbol, int]:
        """The tangential derivatives that fluxes hold, each with its primal field.

        They are taken of the field's own trace, which its equations control, and not from the
        derivative fields, whose traces nothing does.
        """
        fluxes = [flux for given in boundaries for flux in given.values()]
        return {s: field for s, field in self._of.items() if any(flux.has(s) for flux in fluxes)}

    def _values(self, part: RegionBoundary, expressions: Sequence[Expr]) -> Array:
        """(expressions, SAMPLES) in one typical state."""
        unknowns = [*self.fields, *self.along, *self.along.values()]
        unknowns += [u for u in unknowns_in(self.problem, expressions) if u not in unknowns]
        found = self.problem.evaluate(expressions, typical_state(self.problem, unknowns, part))
        values = np.reshape([value + np.zeros(SAMPLES) for value in found], (-1, SAMPLES))
        return np.nan_to_num(values, posinf=0, neginf=0)

    def _gradient(self, part: RegionBoundary, expression: Expr, variables: list[Symbol]) -> Array:
        """(variables, SAMPLES), with exact zeros where terms cancel."""
        entries = [expression.diff(variable) for variable in variables]
        values = self._values(part, entries)
        sizes = self._values(part, list(map(_without_cancellation, entries)))
        return np.where(np.abs(values) > CANCELLED * np.sqrt(np.abs(sizes)), values, 0.0)

    def _extended(self, part: RegionBoundary, known: Known, residual: Expr) -> Known:
        """What is known on a boundary part, with one more relation."""
        residual = residual.xreplace(self.symbols).xreplace(self.turned).xreplace(known)
        if residual.has(D):
            raise ProblemError(
                "a condition may only use derivatives of lower order than the equations"
            )
        for kind in self.kinds:
            linear = [v for v in kind if residual.has(v) and not residual.diff(v).has(v)]
            signed = self._gradient(part, residual, linear)
            entries = np.abs(signed)
            if not entries.any(axis=0).all():
                continue
            moved = [v for v, row in zip(linear, entries, strict=True) if row.any()]
            least = PIVOT_SHARE * entries.max(axis=0)
            for variable, row in zip(linear, signed, strict=True):
                is_steady = (row >= least).all() or (row <= -least).all()
                if (is_steady or moved == [variable]) and variable not in known:
                    rest = without(residual, [variable])
                    step = {variable: -rest / residual.diff(variable)}
                    break
            else:
                gradient = {variable: residual.diff(variable) for variable in moved}
                if any(entry.has(*moved) for entry in gradient.values()):
                    continue
                share = residual / sympy.Add(*(entry**2 for entry in gradient.values()))
                step = {variable: variable - entry * share for variable, entry in gradient.items()}
            return step | {variable: value.xreplace(step) for variable, value in known.items()}
        raise unsolvable(residual, [v for kind in self.kinds for v in kind], part.label)

    def _attempts(self, part: RegionBoundary, conditions: Sequence[Statement]) -> Iterator[Known]:
        """What the conditions give, and then with each equation that holds there too."""
        known: Known = {}
        for condition in conditions:
            with quoting(condition.text):
                known = self._extended(part, known, condition.residual)
        yield known
        for equation in self.problem.equations:
            residual = equation.residual.xreplace(self.symbols)
            if residual.has(*self.turned) and not residual.has(D):
                with suppress(ProblemError):
                    yield self._extended(part, known, residual)

    def _jacobian(self, part: RegionBoundary, fluxes: BoundaryFluxes) -> tuple[Array, dict]:
        """The Jacobian (RANKED, fluxes, free), and the fluxes without the variables that cancel."""
        variables, rows, cleaned = [*self.free, *self.along], [], {}
        for equation, flux in fluxes.items():
            entries = self._gradient(part, flux, variables)
            is_present = entries.any(axis=1)
            if (blend := blended(flux)) != flux:
                is_present |= self._gradient(part, blend, variables).any(axis=1)
            absent = [variables[index] for index in np.flatnonzero(~is_present)]
            # A tensor that is zero for now still has a gradient.
            absent = [v for v in absent if not flux.diff(v).has(*self.problem.values.zero_tensors)]
            cleaned[equation] = without(flux, absent)
            rows.append(entries[: len(self.free), :RANKED].T)
        return np.stack(rows, axis=1), cleaned

    def fluxes_on(self, part: RegionBoundary, conditions: Sequence[Statement]) -> BoundaryFluxes:
        """Keep the fluxes that the conditions constrain; the duals of the others vanish."""
        normal = {
            equation: from_inside(self.problem, NORMAL[0] * row[0] + NORMAL[1] * row[1], part)
            for equation, row in enumerate(self.flux)
            if any(component != 0 for component in row)
        }
        sources = {
            k: from_inside(self.problem, e.xreplace(self.symbols), part)
            for k, e in part.sources.items()
        }
        if not normal:
            return sources
        before, fluxes = self._jacobian(
            part, {k: e.xreplace(self.turned) for k, e in normal.items()}
        )
        wanted = len(conditions) - self._symmetries(part, conditions, before)
        for known in self._attempts(part, conditions):
            after, imposed = self._jacobian(part, {k: e.xreplace(known) for k, e in fluxes.items()})
            ranks = _ranks(after)
            if np.median(_ranks(before) - ranks) < wanted:
                continue
            kept = {
                equation: flux.xreplace(self.back)
                for row, (equation, flux) in enumerate(imposed.items())
                if not (_ranks(np.delete(after, row, axis=1)) < ranks).all()
            }
            return kept | sources
        raise given_rate(self.problem, conditions, part.label) or ProblemError(
            f"'{conditions[-1].text}' does not fix a flux of the equations {part.label}, and "
            "cannot be imposed. State the value or the whole normal flux; for a higher derivative, "
            "declare a field such as w = laplacian(u); on the axis of a cylinder, state nothing."
        )

    def _symmetries(
        self, part: RegionBoundary, conditions: Sequence[Statement], rows: Array
    ) -> int:
        """How many conditions set a derivative to zero where no flux holds it, as on an axis."""
        count, flat = 0, dict.fromkeys(self.symbols, sympy.S.Zero)
        for condition in conditions:
            residual = condition.residual.xreplace(self.symbols).xreplace(self.turned)
            if condition.residual.xreplace(flat) == 0 and not residual.has(D):
                is_involved = self._gradient(part, residual, self.free).any(axis=1)
                count += 1 if is_involved.any() and not rows[:, :, is_involved].any() else 0
        return count


def _without_cancellation(expression: Expr) -> Expr:
    """The square of the size that an expression would have if its terms did not cancel. A normal's
    component counts as 1, since its own rounding is absolute."""
    if expression.is_Add or expression.is_Mul:
        return expression.func(*map(_without_cancellation, expression.args))
    if expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        return _without_cancellation(expression.base) ** expression.exp
    return sympy.S.One if expression in NORMAL else expression**2


def _ranks(matrices: Array) -> Array:
    """Those (n,) of matrices (n, rows, columns), whatever the units of their rows and columns."""
    if not matrices.size:
        return np.zeros(len(matrices), int)
    for axis in 2, 1, 2:
        sizes = np.abs(matrices).max(axis=axis, keepdims=True)
        matrices = matrices / np.where(sizes > 0, sizes, 1)
    return np.asarray((np.linalg.svd(matrices, compute_uv=False) > DEPENDENT).sum(axis=1))
