"""The first-order system from which every functional is built."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain
from typing import Any

import sympy
from sympy import Expr, Symbol

from dualnn.analysis.local.problem import LocalProblem
from dualnn.domain.boundary import BoundaryPart, normal_components
from dualnn.geometry.box import Box, BoxFace
from dualnn.language.compiler import INSIDE
from dualnn.language.expressions import NORMAL, Where, switches_in

BoundaryFluxes = Mapping[int, Expr]
"""By equation, the normal flux on a boundary part with the conditions put in.

On a face it is not yet multiplied by the normal; on a region's boundary it is along the outward
one. Primal fields left in it, as by a Robin condition, are unknown traces."""


@lru_cache(maxsize=4096)
def _jacobian(expression: Expr, fields: tuple[Symbol, ...]) -> dict[int, Expr]:
    present = expression.free_symbols
    entries = {m: expression.diff(field) for m, field in enumerate(fields) if field in present}
    return {m: entry for m, entry in entries.items() if entry != 0}


@dataclass(frozen=True, eq=False)
class System:
    """Σ_j ∂_j flux[i][j](U, x) = source[i](U, x), in the user's units, with one dual per row.

    On a region's boundary, fluxes may hold `tangential` derivatives of primal fields.

    Over a buffer, W and the dual fields may fade as the power `fading` of the time that is left.
    That removes the corner singularities which the duals' terminal condition otherwise causes.
    """

    problem: LocalProblem
    fields: tuple[Symbol, ...]
    duals: tuple[str, ...]
    definitions: Mapping[int, tuple[Expr, int]]
    flux: tuple[tuple[Expr, ...], ...]
    source: tuple[Expr, ...]
    boundaries: Mapping[BoundaryPart, BoundaryFluxes]
    breaks: tuple[tuple[float, ...], ...]
    tangential: Mapping[Symbol, int] = dataclasses.field(default_factory=dict)
    fading: int = 0
    derived: "System | None" = None

    @property
    def origin(self) -> "System":
        """The one that was `derived` first, with the same expressions but other constants. What
        depends on the expressions alone is kept for it."""
        return self.derived or self

    @property
    def box(self) -> Box:
        return self.problem.box

    @property
    def periodic(self) -> tuple[int, ...]:
        return self.problem.periodic

    @property
    def declared(self) -> int:
        """How many primal fields precede the derivatives: the user's, unknown and hidden ones."""
        return len(self.problem.fields)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(field.name for field in self.fields)

    @cached_property
    def derivatives(self) -> dict[tuple[int, int], int]:
        """By (declared field, axis), the primal field that is its first derivative, if any."""
        declared = self.fields[: self.declared]
        return {
            (declared.index(inner), axis): index
            for index, (inner, axis) in self.definitions.items()
            if inner in declared
        }

    @cached_property
    def variables(self) -> tuple[Symbol, ...]:
        """The primal fields, followed by the tangential derivatives."""
        return (*self.fields, *self.tangential)

    @cached_property
    def linear(self) -> bool:
        return all(map(self.linear_on, (None, *self.boundaries)))

    @cached_property
    def has_constant_coefficients(self) -> bool:
        entries = self.lagrangian(None, 1).values()
        return not any(entry.has(*self.problem.axes, *self.fields) for entry in entries)

    @cached_property
    def has_switches(self) -> bool:
        """Whether any term, inside or on the boundary, switches with the solution."""
        terms = (self.lagrangian(part).values() for part in (None, *self.boundaries))
        return any(map(self.switches, chain(*terms)))

    @lru_cache(maxsize=64)  # noqa: B019
    def linear_on(self, boundary: BoundaryPart | None) -> bool:
        """Whether the terms in the domain, or on a boundary part, are linear in the fields."""
        terms = self.lagrangian(boundary).values()
        return not self.lagrangian(boundary, 2) and not any(map(self.switches, terms))

    @lru_cache(maxsize=4096)  # noqa: B019
    def depends_on_fields(self, expression: Expr) -> bool:
        """Whether an expression depends on the primal fields."""
        return bool(expression.has(*self.variables))

    def switches(self, expression: Expr) -> bool:
        """Whether an expression jumps or kinks at a point that depends on the solution."""
        return any(switch.has(*self.variables) for switch in switches_in(expression))

    def roots(self, expression: Expr) -> list[Expr]:
        """The positive fractional powers of the fields in an expression, such as sqrt(h)."""
        found = []
        for power in sorted(expression.atoms(sympy.Pow), key=str):
            constant = power.exp.free_symbols <= set(self.problem.constants)
            if constant and self.depends_on_fields(power.base):
                (exponent,) = self.problem.evaluate([power.exp], {})
                if exponent > 0 and exponent % 1 != 0:
                    found.append(power)
        return found

    @lru_cache(maxsize=4096)  # noqa: B019
    def continued(self, expression: Expr) -> Expr:
        """The expression with its roots continued by zero, where their argument is negative.

        An argument that starts at zero, or falls to it, is often slightly negative in an iterate.
        """
        return expression.xreplace(
            {root: Where(root.base, root, 0) for root in self.roots(expression)}
        )

    def jacobian(self, expression: Expr) -> dict[int, Expr]:
        """The non-zero derivatives of an expression by the primal fields."""
        return _jacobian(expression, self.variables)

    @lru_cache(maxsize=64)  # noqa: B019
    def lagrangian(
        self, boundary: BoundaryPart | None, order: int = 0
    ) -> dict[tuple[int, ...], Expr]:
        """What multiplies (dual, entry of its jet) in the Lagrangian, inside or on a boundary part.

        With an `order`, its derivatives by so many primal fields, whose indices extend the key.
        """
        if self.derived is not None:
            return self.derived.lagrangian(boundary, order)
        if order:
            lower = self.lagrangian(boundary, order - 1).items()
            return {(*key, m): entry for key, e in lower for m, entry in self.jacobian(e).items()}
        if boundary is not None:
            inward = 1 - 2 * boundary[1] if isinstance(boundary, tuple) else -1
            return {(i, 0): inward * flux for i, flux in self.boundaries[boundary].items()}
        rows = enumerate(zip(self.source, self.flux, strict=True))
        return {(i, k): e for i, (r, f) in rows for k, e in enumerate((r, *f)) if e != 0}

    @property
    def faces(self) -> list[BoxFace]:
        return [part for part in self.boundaries if isinstance(part, tuple)]

    @property
    def loaded(self) -> list[BoundaryPart]:
        """The boundary parts on which the Lagrangian has a term."""
        return [part for part, fluxes in self.boundaries.items() if fluxes]

    @property
    def faded(self) -> list[BoxFace]:
        """The last face in time, once for each power of `fading`."""
        return [] if self.problem.time is None else [(self.problem.time, 1)] * self.fading

    def vanishing(self, equation: int) -> tuple[BoundaryPart, ...]:
        """The boundary parts on which an equation's flux is unknown, so that its dual vanishes."""
        row = self.flux[equation]
        return tuple(
            part
            for part, fluxes in self.boundaries.items()
            if equation not in fluxes and any(row[axis] != 0 for axis in normal_components(part))
        )

    def evaluate(
        self,
        expressions: Iterable[Expr],
        coordinates: Iterable[Any],
        state: Iterable[Any] | None = None,
        inside: tuple[int, Any] | None = None,
        normals: Iterable[Any] | None = None,
    ) -> list[Any]:
        """Values, from one array per axis and per primal field: all NumPy or all torch.

        On a face, `inside` is its axis and a coordinate just off it, from where limits are taken.
        A region's boundary has the two components of its `normals`, and the state may go on with
        tangential derivatives.
        """
        values: dict[Any, Any] = dict(zip(self.problem.axes, coordinates, strict=True))
        if inside is not None:
            values[INSIDE] = {self.problem.axes[inside[0]]: inside[1]}
        if normals is not None:
            values |= dict(zip(NORMAL, normals, strict=True))
        if state is not None:
            for field, value in zip(self.variables, state, strict=False):
                if value is not None:
                    values[field] = value
        return self.problem.values.evaluate(expressions, values)

    def describe(self) -> str:
        """The system, the dual-to-primal map, the functional and the dual boundary conditions."""
        axes, zero = self.box.axes, sympy.S.Zero
        lines, lagrangian = ["First-order system"], zero
        for dual, row, source in zip(self.duals, self.flux, self.source, strict=True):
            terms = [f"d({flux}, {a})" for a, flux in zip(axes, row, strict=True) if flux != 0]
            lines.append(f"  [{dual}]  {' + '.join(terms) or 0} = {source}")
            lagrangian += source * Symbol(dual)
            lagrangian += sum(f * Symbol(f"{dual}_{a}") for a, f in zip(axes, row, strict=True))
        lines.append("Dual-to-primal map")
        for field in self.fields:
            lines.append(f"  {field} = base[{field}] + ({lagrangian.diff(field)})/W[{field}]")
        lines += ["Dual functional", f"  S = ∫ [½ Σ W (U - base)² - ({lagrangian})]"]
        labels = {
            part: f"at {self.box.label(part)}" if isinstance(part, tuple) else part.label
            for part in self.boundaries
        }
        for part, label in labels.items():
            fluxes = self.boundaries[part].items()
            if (term := sum((Symbol(self.duals[i]) * flux for i, flux in fluxes), zero)) != 0:
                is_lower = isinstance(part, tuple) and part[1] == 0
                lines.append(f"      + ∫ [{-term if is_lower else term}] {label}")
        lines.append("Dual boundary conditions")
        for i, dual in enumerate(self.duals):
            lines += [f"  {dual} = 0 {labels[part]}" for part in self.vanishing(i)]
        lines += [f"  periodic in {axes[axis]}" for axis in self.periodic]
        return "\n".join(lines)
