"""The dual correction of a given base state, on knots that follow it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dualnn.adaptive.interface import Discretisation, DualFactors, Form, Mesh
from dualnn.adaptive.marking import Marking
from dualnn.adaptive.modes import too_wide_for_waves
from dualnn.analysis.scaling import TINY, covered, natural_scales, reference_sizes
from dualnn.arrays import Array
from dualnn.nn.jets import Field
from dualnn.pieces.piece import Piece

AHEAD = 0.1
"""The knots are kept so fine that they leave this share of the network's error."""
LOOSEST = 3e-4
"""In a nonlinear problem they leave at most this, since on coarse knots it has false minima."""
HIDDEN_SHARE = 0.3
"""The guard: cells are cut when a network hides this share of the loss between its nodes."""
MARKING = Marking(bulk=10)
"""Every cell costs a network many evaluations, so few are cut at a time."""


@dataclass(frozen=True)
class Corrected:
    """A base state Ū, the `change` of its own modes, and U_H = Ū + W⁻¹A*D with all modes."""

    base: Array
    change: Array
    piece: Piece
    higher: Piece


class Corrector:
    """Spline dual fields on one mesh, over all of space and time, solved in closed form.

    A network is the base state through its values at the mesh's nodes. The derivative fields are
    those of the polynomials through these values, so the network is never differentiated in x.
    """

    def __init__(
        self, discretisation: Discretisation[Any, Any, Any], mesh: Mesh, device: torch.device
    ) -> None:
        self.discretisation, self.system, self.mesh = discretisation, discretisation.system, mesh
        self.form: Form = discretisation.form(mesh, None)
        self.scales = natural_scales(self.system).fields
        nodes = self.form.nodes()

        def tensor(array: Array) -> Tensor:
            return torch.tensor(array, device=device)

        self.points, self.weights = tensor(nodes.points), tensor(nodes.weights)
        self._analysis, self._slopes = tensor(nodes.analysis), tensor(nodes.slopes)
        self._metric = [{k: tensor(own) for k, own in axis.items()} for axis in nodes.metric]
        self._factors: DualFactors | None = None

    def on(self, mesh: Mesh) -> "Corrector":
        return Corrector(self.discretisation, mesh, self.points.device)

    @cached_property
    def roots(self) -> Tensor:
        """Factors (primal, cells, n) on nodal values, whose sum of squares is then the W norm's."""
        return self.weights.sqrt() / self.weights.new_tensor(self.scales)[:, None, None]

    def derivative(self, values: Tensor, axis: int, cells: slice | Tensor) -> Tensor:
        """The derivative of nodal values (cells, n, columns)."""
        parts = [
            self._slopes[k] @ values * own[cells, :, None] for k, own in self._metric[axis].items()
        ]
        return sum(parts[1:], parts[0])

    def state(self, net: Field) -> Tensor:
        """A network's primal fields at the nodes, (primal, cells, n)."""
        declared = net(self.points.flatten(0, 1))
        state: list[Any] = [*declared.T.unflatten(1, self.weights.shape)]
        state += [None] * len(self.system.definitions)
        for index, (inner, axis) in self.system.definitions.items():
            (values,) = self.system.evaluate([inner], self.points.movedim(2, 0), state)
            state[index] = sum(
                values @ self._slopes[k].T * own for k, own in self._metric[axis].items()
            )
        return torch.stack(state)

    def base(self, state: Tensor) -> Array:
        """Nodal values as a base state."""
        coefficients = (state.detach() @ self._analysis.T).cpu().numpy()
        return coefficients.reshape(self._base_shape)

    @cached_property
    def _base_shape(self) -> tuple[int, ...]:
        return self.form.base(None).shape

    def linearise(self, base: Array) -> None:
        """Factorise the dual problem at a base state. A linear problem has only one."""
        if self._factors is None or not self.system.linear:
            self._factors = None
            self._factors = self._dual_factors(base, solved_base=False)

    def _dual_factors(self, base: Array, solved_base: bool) -> DualFactors:
        found = self.discretisation.factorise(self.form, base, self.scales, solved_base=solved_base)
        assert isinstance(found, DualFactors)
        return found

    def _factorised(self, base: Array) -> DualFactors:
        if self._factors is None:
            self.linearise(base)
        assert self._factors is not None
        return self._factors

    def loss(self, base: Array) -> tuple[float, Array]:
        """max S = ½ ‖W⁻¹A*D‖²_W, and the dual fields D."""
        residual = self.form.residual(base)
        duals = self._factorised(base).duals(residual)
        return 0.5 * float(np.vdot(residual, duals)), duals

    def gradient(self, base: Array, duals: Array) -> Tensor:
        """The gradient (primal, cells, n) of the loss by the nodal values."""
        by_modes = self.form.adjoint(base, duals).reshape(len(base), len(self.weights), -1)
        return self.weights.new_tensor(by_modes) @ self._analysis

    def corrected(self, base: Array, factors: DualFactors | None = None) -> Corrected:
        factors = factors or self._factorised(base)
        response = factors.respond(self.form.residual(base))
        change, whole = factors.reset(response), factors.correction(response, self.mesh)
        higher = whole - self.form.piece(self.form.base(whole))
        return Corrected(base, change, higher + self.form.piece(base + change), higher)

    def reset(self, start: Piece | None, count: int) -> Corrected:
        """So many corrections, each of the last one's result.

        On curved cells, plain ones soon stop gaining, so there the base state is solved for.
        """
        base, factors = self.form.base(start), None
        if self.system.problem.region is not None:
            factors = self._dual_factors(base, solved_base=True)
        found = self.corrected(base, factors)
        for _ in range(count - 1):
            found = self.corrected(found.base + found.change, factors)
        return found

    def relative(self, squares: Array, found: Corrected) -> Array:
        """Squared L² norms (declared, …) over those of the corrected fields."""
        norms = np.sqrt(found.piece.first(self.system.declared).energy())
        errors = np.sqrt(squares.reshape(len(norms), -1).sum(axis=1))
        sizes = np.maximum(reference_sizes(self.system.problem, errors, norms) ** 2, TINY)
        sizes[~covered(self.system.problem)] = np.inf
        return squares / sizes.reshape(-1, *[1] * (squares.ndim - 1))

    def error(self, found: Corrected) -> float:
        """The base state's relative L² error, as far as the dual fields resolve it."""
        squares = self.form.squares(found.change) + found.higher.energy()
        return float(np.sqrt(self.relative(squares[: self.system.declared], found).max()))

    def refined(self, found: Corrected, target: float) -> Mesh:
        """The mesh, cut where it leaves the corrected fields a relative error above `target`."""
        piece = self.form.piece(found.base + found.change)
        too_wide = too_wide_for_waves(self.form, piece)
        if any(marks.any() for marks in too_wide):
            return self.mesh.refined(too_wide, too_wide)
        indicators = self.discretisation.indicators(self.form, piece, found.higher, False)
        excess = [self.relative(parts, found).max(axis=0) / target**2 for parts in indicators.space]
        if not sum(parts.sum() for parts in excess) > 1:
            return self.mesh
        return self.mesh.refined(MARKING.to_refine(excess), excess)

    @torch.no_grad()
    def hidden(self, net: Field, base: Array) -> Array:
        """In each cell (cells,), half the squared W norm of what the nodes miss of a network.

        It is measured on the Gauss points of the dual fields, which are more and lie elsewhere.
        """
        points = np.stack(np.broadcast_arrays(*self.form.coordinates), axis=-1)
        points, declared = points.reshape(-1, points.shape[-1]), self.system.declared
        found = net(self.weights.new_tensor(points)).cpu().numpy()
        missed = (found - self.form.piece(base).first(declared)(points)) / self.scales[:declared]
        means = np.square(missed).sum(axis=1).reshape(len(self.weights), -1).mean(axis=1)
        return 0.5 * means * self.weights.sum(dim=1).cpu().numpy()

    @torch.no_grad()
    def following(self, net: Field) -> tuple[Mesh, float]:
        """Linearise at a network. Returns the next mesh, and the network's error."""
        base = self.base(self.state(net))
        self.linearise(base)
        found = self.corrected(base)
        error = self.error(found)
        mesh = self.refined(found, min(AHEAD * error, np.inf if self.system.linear else LOOSEST))
        if not mesh.is_finer_than(self.mesh):
            hidden = self.hidden(net, base)
            if hidden.sum() > HIDDEN_SHARE * self.loss(base)[0]:
                marks = [worst >= hidden.max() / MARKING.bulk for worst in mesh.largest(hidden)]
                mesh = mesh.refined(marks, marks)
        return mesh, error
