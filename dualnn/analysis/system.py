"""The first-order system from which every functional is built."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import sympy
from sympy import Expr, Symbol

from dualnn.analysis.local.problem import LocalProblem
from dualnn.domain.walls import Border, Wall
from dualnn.geometry.box import Box, Side
from dualnn.language.compiler import INSIDE
from dualnn.language.expressions import NORMAL, Where


@dataclass(frozen=True)
class Face:
    """What the conditions say about the normal fluxes on one face.

    `flux` maps an equation to its flux with the conditions put in, not yet multiplied by the
    normal. Primal fields left in it, as by a Robin condition, are unknown traces. On a wall, it is
    the flux along the outward normal.
    """

    flux: Mapping[int, Expr]


@lru_cache(maxsize=4096)
def _jacobian(expression: Expr, fields: tuple[Symbol, ...]) -> dict[int, Expr]:
    present = expression.free_symbols
    slopes = {m: expression.diff(field) for m, field in enumerate(fields) if field in present}
    return {m: slope for m, slope in slopes.items() if slope != 0}


@dataclass(frozen=True, eq=False)
class System:
    """Σ_j ∂_j flux[i][j](U, x) = source[i](U, x), in the user's units, with one dual per row.

    A wall's fluxes may hold the `tangential` derivatives of some primal fields along it.

    Over a buffer, W and the dual fields may fade as the power `fading` of the time that is left.
    That removes the corner singularities which the duals' terminal condition otherwise causes.
    """

    problem: LocalProblem
    fields: tuple[Symbol, ...]
    duals: tuple[str, ...]
    definitions: Mapping[int, tuple[Expr, int]]
    flux: tuple[tuple[Expr, ...], ...]
    source: tuple[Expr, ...]
    faces: Mapping[Side, Face]
    breaks: tuple[tuple[float, ...], ...]
    fading: int = 0
    walls: Mapping[Wall, Face] = dataclasses.field(default_factory=dict)
    tangential: Mapping[Symbol, int] = dataclasses.field(default_factory=dict)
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
        """How many of the primal fields are the user's own; they come first."""
        return len(self.problem.fields)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(field.name for field in self.fields)

    @cached_property
    def variables(self) -> tuple[Symbol, ...]:
        """The primal fields, followed by the tangential derivatives."""
        return (*self.fields, *self.tangential)

    @cached_property
    def linear(self) -> bool:
        return all(map(self.linear_on, (None, *self.faces, *self.walls)))

    @cached_property
    def has_constant_coefficients(self) -> bool:
        slopes = self.pairing(None, 1).values()
        return not any(slope.has(*self.problem.axes, *self.fields) for slope in slopes)

    @lru_cache(maxsize=64)  # noqa: B019
    def linear_on(self, side: Border | None) -> bool:
        """Whether the terms in the box, or on a face, are linear in the primal fields."""
        return not self.pairing(side, 2) and not any(
            map(self.switches, self.pairing(side).values())
        )

    @lru_cache(maxsize=4096)  # noqa: B019
    def is_live(self, expression: Expr) -> bool:
        """Whether an expression depends on the primal fields."""
        return bool(expression.has(*self.variables))

    def switches(self, expression: Expr) -> bool:
        """Whether an expression jumps or kinks at a place that depends on the solution."""
        return any(node.args[0].has(*self.variables) for node in expression.atoms(Where))

    def roots(self, expression: Expr) -> list[Expr]:
        """The positive fractional powers of the fields in an expression, such as sqrt(h)."""
        found = []
        for power in sorted(expression.atoms(sympy.Pow), key=str):
            constant = power.exp.free_symbols <= set(self.problem.constants)
            if constant and self.is_live(power.base):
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
    def pairing(self, side: Border | None, order: int = 0) -> dict[tuple[int, ...], Expr]:
        """What multiplies (dual, entry of its jet) in the Lagrangian, in the box or on a face.

        With an `order`, its derivatives by so many primal fields, whose indices extend the key.
        """
        if self.derived is not None:
            return self.derived.pairing(side, order)
        if order:
            lower = self.pairing(side, order - 1).items()
            return {(*key, m): slope for key, e in lower for m, slope in self.jacobian(e).items()}
        if isinstance(side, Wall):
            return {(i, 0): -flux for i, flux in self.walls[side].flux.items()}
        if side is not None:
            return {(i, 0): flux * (1 - 2 * side[1]) for i, flux in self.faces[side].flux.items()}
        rows = enumerate(zip(self.source, self.flux, strict=True))
        return {(i, k): e for i, (r, f) in rows for k, e in enumerate((r, *f)) if e != 0}

    @property
    def loaded_faces(self) -> list[Side]:
        """The faces on which the Lagrangian has a term."""
        return [side for side, face in self.faces.items() if face.flux]

    @property
    def faded(self) -> list[Side]:
        """The last face in time, once for each power of `fading`."""
        return [] if self.problem.time is None else [(self.problem.time, 1)] * self.fading

    def vanishing(self, equation: int) -> tuple[Side, ...]:
        """The faces on which an equation's flux is unknown, so that its dual must vanish."""
        return tuple(
            side
            for side, face in self.faces.items()
            if self.flux[equation][side[0]] != 0 and equation not in face.flux
        )

    def vanishing_walls(self, equation: int) -> tuple[Wall, ...]:
        """The same for walls."""
        crosses = any(
            self.flux[equation][axis] != 0 for wall in self.walls for axis in wall.region.plane
        )
        return tuple(w for w, face in self.walls.items() if crosses and equation not in face.flux)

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
        On a wall, there are the two components of its `normals`, and the state may go on with the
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
        lines, pairing = ["First-order system"], zero
        for dual, row, source in zip(self.duals, self.flux, self.source, strict=True):
            terms = [f"d({flux}, {a})" for a, flux in zip(axes, row, strict=True) if flux != 0]
            lines.append(f"  [{dual}]  {' + '.join(terms) or 0} = {source}")
            pairing += source * Symbol(dual)
            pairing += sum(f * Symbol(f"{dual}_{a}") for a, f in zip(axes, row, strict=True))
        lines.append("Dual-to-primal map")
        for field in self.fields:
            lines.append(f"  {field} = base[{field}] + ({pairing.diff(field)})/W[{field}]")
        lines += ["Dual functional", f"  S = ∫ [½ Σ W (U - base)² - ({pairing})]"]
        for side, face in self.faces.items():
            term = sum((Symbol(self.duals[i]) * flux for i, flux in face.flux.items()), zero)
            if term != 0:
                lines.append(f"      + ∫ [{term if side[1] else -term}] at {self.box.label(side)}")
        for wall, face in self.walls.items():
            term = sum((Symbol(self.duals[i]) * flux for i, flux in face.flux.items()), zero)
            if term != 0:
                lines.append(f"      + ∫ [{term}] {wall.label}")
        lines.append("Dual boundary conditions")
        for i, dual in enumerate(self.duals):
            lines += [f"  {dual} = 0 at {self.box.label(side)}" for side in self.vanishing(i)]
            lines += [f"  {dual} = 0 {wall.label}" for wall in self.vanishing_walls(i)]
        lines += [f"  periodic in {axes[axis]}" for axis in self.periodic]
        return "\n".join(lines)
