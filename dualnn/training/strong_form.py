"""A problem's strong form, as scaled residuals in the derivatives of the declared fields."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from dualnn.analysis.chain_rule import orders_of, partials, pointwise
from dualnn.analysis.limits import from_inside
from dualnn.analysis.sampling import magnitude, sample
from dualnn.analysis.system import System
from dualnn.domain.boundary import BoundaryPart
from dualnn.domain.regions import Region
from dualnn.errors import ProblemError
from dualnn.language.expressions import NORMAL, D, Where
from dualnn.nn.jets import Field
from dualnn.nn.primal import Frame
from dualnn.nn.taylor import Orders

LEAST_SHARE = 1e-4
"""Where a coefficient that jumps is zero, it counts as this share of its mean size."""


@dataclass(frozen=True)
class Residual:
    """An expression that should vanish, and the `size` of its terms, which may vary in the box."""

    expression: Expr
    size: Expr


class StrongForm:
    """The equations `inside`, the conditions `on_boundaries`, and the fluxes that must not jump
    `across` each axis or `across_interfaces`.
    `symbols` says which derivative of which field each name stands for."""

    def __init__(self, system: System, frame: Frame) -> None:
        self.system, self.frame = system, frame
        self.symbols: dict[Symbol, tuple[int, Orders]] = {}
        self._meanings: dict[Symbol, Expr] = {}
        for index, (inner, axis) in system.definitions.items():
            node = D(inner.xreplace(self._meanings), system.problem.axes[axis])
            self._meanings[system.fields[index]] = node
        self.inside = [self._equation(i) for i in range(system.declared)]
        self.on_boundaries = {part: self._on_boundary(part) for part in system.boundaries}
        kinked = {axis for axis, _ in frame.kinks}
        self.across = {axis: self._nonzero(row[axis] for row in system.flux) for axis in kinked}
        self.across_interfaces: list[Residual] = []
        if (region := system.problem.region) is not None and region.interfaces.any():
            fluxes = (self._normal_flux(region, equation) for equation in range(len(system.flux)))
            self.across_interfaces = self._nonzero(fluxes)

    def of_measured(self, expression: Expr) -> Residual:
        return self._residual(self._plain(expression))

    def _normal_flux(self, region: Region, equation: int) -> Expr:
        row = self.system.flux[equation]
        return sympy.Add(*(n * row[axis] for n, axis in zip(NORMAL, region.plane, strict=True)))

    def _on_boundary(self, part: BoundaryPart) -> list[Residual]:
        system, given = self.system, self.system.boundaries[part].items()
        if isinstance(part, tuple):
            return self._nonzero(system.flux[i][part[0]] - flux for i, flux in given)
        (n_x, n_y), (x, y) = NORMAL, part.region.shapes.axes
        along = {
            symbol: n_x * D(system.fields[field], y) - n_y * D(system.fields[field], x)
            for symbol, field in system.tangential.items()
        }
        return self._nonzero(
            from_inside(system.problem, self._normal_flux(part.region, i), part)
            - flux.xreplace(along)
            for i, flux in given
        )

    def _nonzero(self, expressions: Iterable[Expr]) -> list[Residual]:
        return [self._residual(self._plain(e)) for e in expressions if e != 0]

    def _plain(self, expression: Expr, axis: int | None = None) -> Expr:
        """An expression in the primal fields, or its derivative along an axis, in `symbols`."""
        problem = self.system.problem
        spelled = self.system.continued(expression).xreplace(self._meanings)
        spelled = pointwise(problem, spelled if axis is None else D(spelled, problem.axes[axis]))
        names = {}
        for node in partials(spelled, problem.fields):
            field, orders = orders_of(problem, node)
            # The brackets keep these names apart from any that a user can declare.
            names[node] = Symbol(f"[{problem.fields[field]} {orders}]") if any(orders) else node
            self.symbols[names[node]] = field, orders
        return spelled.xreplace(names)

    def _equation(self, index: int) -> Residual:
        system, time = self.system, self.system.problem.time
        fluxes = [self._plain(f, j) for j, f in enumerate(system.flux[index])]
        residual = self._residual(sympy.Add(*fluxes) - self._plain(system.source[index]))
        if time is None or fluxes[time] == 0:
            return residual
        # Stiff terms nearly cancel, so a residual counts partly against the rate of change.
        rate = self._residual(fluxes[time]).size
        return Residual(residual.expression, sympy.sqrt(rate * residual.size))

    def _residual(self, expression: Expr) -> Residual:
        """Its size is the largest change that a field of its size and the box's length can make.

        Where a coefficient jumps, the size lies halfway between the local one and the least. A good
        conductor's residual would hardly count by the first, and swamp all others by the second.
        """
        system, lengths, size = self.system, np.array(self.system.box.lengths), sympy.S.Zero
        typical = {symbol: self._typical(symbol, lengths) for symbol in self.symbols}
        values = dict(typical)
        for field, centre in zip(system.fields, self.frame.centres, strict=False):
            values[field] = values.get(field, 0) + abs(centre)
        for symbol in sorted(expression.free_symbols & self.symbols.keys(), key=str):
            entry = expression.diff(symbol).xreplace({s: sympy.Float(v) for s, v in values.items()})
            if entry.has(Where) and entry.has(*system.problem.axes):
                size += typical[symbol] * sympy.sqrt(
                    entry**2 + (LEAST_SHARE * magnitude(system.problem, entry)) ** 2
                )
            else:
                size += typical[symbol] * magnitude(system.problem, entry)
        if not size.is_Number:
            size = sympy.sqrt(size * np.nanmin(sample(system.problem, size)))
        return Residual(expression, sympy.S.One if size == 0 else size)

    def _typical(self, symbol: Symbol, lengths: np.ndarray) -> float:
        field, orders = self.symbols[symbol]
        return float(self.frame.sizes[field] / np.prod(lengths ** np.array(orders)))


@torch.enable_grad()
def primal_fields(system: System, net: Field, points: Tensor) -> Tensor:
    """All primal fields (N, primal) of a network that gives the declared ones, by autograd."""
    points = points.detach().requires_grad_()
    declared = net(points)
    if system.definitions and not declared.requires_grad:
        raise ProblemError("The network must return a tensor that autograd can differentiate.")
    state: list[Any] = [*declared.T, *[None] * len(system.definitions)]
    for index, (inner, axis) in system.definitions.items():
        (values,) = system.evaluate([inner], points.T, state)
        summed = values.sum() + 0 * points.sum()  # a constant has a gradient too
        state[index] = torch.autograd.grad(summed, points, create_graph=True)[0][:, axis]
    return torch.stack(state, 1).detach()
