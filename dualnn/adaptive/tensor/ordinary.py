"""A slice of an ordinary differential equation, which is small enough to factorise whole.

Its dual fields have the base state's own modes, so the dual problem reduces to a square Galerkin
system. Nothing is averaged over time, and the resets are Newton steps.
"""

import numpy as np
from scipy.linalg import lapack

from dualnn.adaptive.interface import DualFactors, Mesh
from dualnn.adaptive.tensor.mesh import TensorMesh
from dualnn.adaptive.tensor.weak_form import WeakForm
from dualnn.analysis.scaling import TINY
from dualnn.arrays import Array
from dualnn.pieces.tensor import TensorPiece


class StepFactors(DualFactors):
    """The LU factors of the residual's derivative by the base state."""

    averaged = False

    def __init__(self, form: WeakForm, base: Array) -> None:
        (modes,), (duration,), count = form.mesh.modes, form.mesh.lengths, len(base)
        matrix = np.zeros((count, modes, count, modes))
        for term, field, slope in form.pointwise_slopes(base):
            place, dual = form.places[term.side], form.space.shapes[term.equation][0]
            if term.side is not None:
                tests = dual.ends[[term.side[1]]]
            else:
                tests = dual.values if term.axis is None else dual.slopes / duration
            matrix[term.equation, :, field] += (tests.T * (slope * place.weights)) @ place.bases[0]
        matrix = matrix.reshape(count * modes, -1) / duration
        if not np.isfinite(matrix).all():
            raise np.linalg.LinAlgError("a coefficient is not finite")
        # Each field is measured by its own size, and each equation by its largest term.
        sizes = np.abs(base).reshape(count, -1).max(axis=1)
        self._columns = np.repeat(np.where(sizes > 0, sizes, sizes.max() or 1), modes)
        matrix *= self._columns
        self._rows = np.maximum(np.abs(matrix).max(axis=1), TINY)
        self._factors, self._pivots, singular = lapack.dgetrf(matrix / self._rows[:, None])
        if singular:
            raise np.linalg.LinAlgError("the linearised equations are singular")
        self._shape = base.shape

    def respond(self, residual: Array) -> Array:
        return lapack.dgetrs(self._factors, self._pivots, residual.ravel() / self._rows)[0]

    def reset(self, response: Array) -> Array:
        return -(self._columns * response).reshape(self._shape)

    def transposed(self, cotangent: Array) -> Array:
        right = -self._columns * cotangent.ravel()
        duals = lapack.dgetrs(self._factors, self._pivots, right, trans=1)[0] / self._rows
        return duals.reshape(1, self._shape[0], -1)

    def correction(self, response: Array, mesh: Mesh) -> TensorPiece:
        """Zero: the dual fields have no mode that the base state lacks."""
        assert isinstance(mesh, TensorMesh)
        return TensorPiece(mesh.edges, np.zeros((self._shape[0], 1, *mesh.orders)))

    def duals(self, residual: Array) -> Array:
        raise NotImplementedError("these factors are those of a slice")
