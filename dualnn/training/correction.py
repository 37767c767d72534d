"""The dual correction of a given base state, on knots that follow it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dualnn.adaptive.guards.waves import too_wide_for_waves
from dualnn.adaptive.indicators import indicators
from dualnn.adaptive.marking import Marking
from dualnn.adaptive.planning import discretisation_of
from dualnn.analysis.relative import TINY, covered, reference_sizes
from dualnn.analysis.scaling import natural_scales
from dualnn.arrays import Array
from dualnn.fem.fields import ModalFields
from dualnn.fem.nodes import nodes_of
from dualnn.linalg.inverse import Inverse
from dualnn.linalg.normal_equations import NormalEquations
from dualnn.mesh.discretisation import Discretisation
from dualnn.nn.jets import Field
from dualnn.pieces.conversion import piece_of, zero_on
from dualnn.pieces.piece import Piece
from dualnn.solving.job import Job
from dualnn.stepping.dual import ENRICHMENT, DualScheme
from dualnn.stepping.newton import iterate
from dualnn.stepping.stepper import Stepper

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
    """A base state Ū and the `change` of its own modes.

    `correction` has the modes of W⁻¹A*D, and `higher` is its part beyond those of the base state.
    The `piece` is U_H = Ū + W⁻¹A*D.
    """

    base: Array
    change: Array
    correction: Array
    higher: Piece
    piece: Piece


def dual_stepper(job: Job) -> Stepper:
    """What the correctors of one problem share."""
    return Stepper(DualScheme(job))


class Corrector:
    """Spline dual fields on one mesh, over all of space and time, solved in closed form.

    A network is the base state through its values at the mesh's nodes. The derivative fields are
    those of the polynomials through these values, so the network is never differentiated in x.
    """

    def __init__(
        self, stepper: Stepper, discretisation: Discretisation, device: torch.device
    ) -> None:
        assert isinstance(stepper.scheme, DualScheme)
        self.stepper, self.scheme, self.system = stepper, stepper.scheme, stepper.system
        self.discretisation, self.form = discretisation, stepper.form(discretisation)
        self.scales = natural_scales(self.system).fields
        nodes = nodes_of(self.form)

        def tensor(array: Array) -> Tensor:
            return torch.tensor(array, device=device)

        self.points, self.weights = tensor(nodes.points), tensor(nodes.weights)
        self._analysis, self._derivatives = tensor(nodes.analysis), tensor(nodes.derivatives)
        self._metric = [{k: tensor(entry) for k, entry in axis.items()} for axis in nodes.metric]
        self._factors: NormalEquations | None = None

    @classmethod
    def for_piece(cls, stepper: Stepper, piece: Piece, device: torch.device) -> "Corrector":
        """The one whose base states have a piece's cells and modes.

        On triangles its time is marched: stages cost far less, and only resets are asked of it.
        """
        problem = stepper.scheme.job.problem
        return cls(stepper, discretisation_of(problem, piece, problem.region is not None), device)

    def on(self, discretisation: Discretisation) -> "Corrector":
        return Corrector(self.stepper, discretisation, self.points.device)

    @cached_property
    def sqrt_weights(self) -> Tensor:
        """Factors (primal, cells, n) on nodal values, whose sum of squares is then the W norm's."""
        return self.weights.sqrt() / self.weights.new_tensor(self.scales)[:, None, None]

    def derivative(self, values: Tensor, axis: int, cells: slice | Tensor) -> Tensor:
        """The derivative of nodal values (cells, n, columns)."""
        parts = [
            self._derivatives[k] @ values * factor[cells, :, None]
            for k, factor in self._metric[axis].items()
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
                values @ self._derivatives[k].T * factor for k, factor in self._metric[axis].items()
            )
        return torch.stack(state)

    def base(self, state: Tensor) -> Array:
        """Nodal values as a base state."""
        coefficients = (state.detach() @ self._analysis.T).cpu().numpy()
        modes = coefficients.reshape(*state.shape[:2], -1, self.discretisation.time_modes)
        return self.form.nearest(modes.transpose(0, 3, 2, 1))

    def linearise(self, base: Array) -> None:
        """Factorise the dual problem at a base state. A linear problem has only one."""
        if self._factors is None or not self.system.linear:
            self._factors = None
            self._factors = self.scheme.for_given_base(self.form, base, self.scales)

    def _factorised(self, base: Array) -> NormalEquations:
        if self._factors is None:
            self.linearise(base)
        assert self._factors is not None
        return self._factors

    def loss(self, base: Array) -> tuple[float, Array]:
        """max S = ½ ‖W⁻¹A*D‖²_W, and the dual fields D."""
        residual = self.form.residual(base)  # per unit of time
        duals = self._factorised(base).duals(residual) * self.form.duration
        return 0.5 * float(np.vdot(residual, duals)), duals

    def gradient(self, base: Array, duals: Array) -> Tensor:
        """The gradient (primal, cells, n) of the loss by the nodal values."""
        by_modes = self.form.assembly.modes(self.form.adjoint(base, duals)).transpose(0, 3, 2, 1)
        return self.weights.new_tensor(by_modes).flatten(2) @ self._analysis

    def corrected(self, base: Array) -> Corrected:
        return self._reset(base, self._factorised(base), 1)

    def reset(self, start: Piece | None, count: int) -> Corrected:
        """So many corrections, each of the last one's result.

        On curved cells, plain ones soon stop gaining, so there the base state is solved for.
        """
        base = self.form.base(start)
        if self.discretisation.mesh.is_rectilinear:
            return self._reset(base, self._factorised(base), count)
        return self._reset(base, self.scheme.inverse(self.form, base, self.scales, True), count)

    def _reset(self, base: Array, inverse: Inverse, count: int) -> Corrected:
        reached, (change, correction) = iterate(
            base, lambda state: inverse.step(self.form.residual(state)), most_steps=count
        )
        assert correction is not None
        # Where time is not marched, the piece has room for the modes in time that a companion adds.
        richer = self.discretisation.enriched(ENRICHMENT)
        in_space = replace(richer, time_modes=self.discretisation.time_modes)
        total = piece_of(in_space, correction)
        if self.discretisation.refines_time:
            total = zero_on(richer) + total
        higher = total - self.form.piece(self.form.base(total))
        return Corrected(
            reached - change, change, correction, higher, higher + self.form.piece(reached)
        )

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

    def refined(self, found: Corrected, target: float) -> Discretisation:
        """The mesh, cut where it leaves the corrected fields a relative error above `target`."""
        fields = ModalFields.of(self.form, found.base + found.change)
        too_wide = too_wide_for_waves(fields)
        if any(marks.any() for marks in too_wide):
            return self.discretisation.refined(too_wide, too_wide)
        errors = indicators(fields, found.correction).space
        excess = [self.relative(parts, found).max(axis=0) / target**2 for parts in errors]
        if not sum(parts.sum() for parts in excess) > 1:
            return self.discretisation
        return self.discretisation.refined(MARKING.to_refine(excess), excess)

    @torch.no_grad()
    def hidden(self, net: Field, base: Array) -> Array:
        """In each cell (cells,), half the squared W norm of what the nodes miss of a network.

        It is measured on the Gauss points of the dual fields, which are more and lie elsewhere.
        """
        at, declared = self.form.volume, self.system.declared
        points = np.stack(
            [np.broadcast_to(x, at.shape).ravel() for x in self.form.coordinates(at)], 1
        )
        found = net(self.weights.new_tensor(points)).cpu().numpy()
        held = ModalFields.of(self.form, base).values(at, declared).reshape(declared, -1).T
        missed = (found - held) / self.scales[:declared]
        means = np.square(missed).sum(axis=1).reshape(-1, len(self.weights)).mean(axis=0)
        return 0.5 * means * self.weights.sum(dim=1).cpu().numpy()

    @torch.no_grad()
    def adapted_to(self, net: Field) -> tuple[Discretisation, float]:
        """Linearise at a network. Returns the next mesh, and the network's error."""
        base = self.base(self.state(net))
        self.linearise(base)
        found = self.corrected(base)
        error = self.error(found)
        finer = self.refined(found, min(AHEAD * error, np.inf if self.system.linear else LOOSEST))
        if not finer.differs_from(self.discretisation):
            hidden = self.hidden(net, base)
            if hidden.sum() > HIDDEN_SHARE * self.loss(base)[0]:
                marks = [worst >= hidden.max() / MARKING.bulk for worst in finer.largest(hidden)]
                finer = finer.refined(marks, marks)
        return finer, error
