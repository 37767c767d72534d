"""The Jacobian of a slice of an ordinary differential equation, which is factorised whole.

Nothing is averaged over time, so stiff kinetics get true Newton steps, and can take long slices.
"""

import numpy as np
from scipy.linalg import lapack

from dualnn.analysis.scaling import TINY
from dualnn.arrays import Array
from dualnn.fem.form import Form
from dualnn.linalg.inverse import Inverse


class DenseLU(Inverse):
    def __init__(self, form: Form, base: Array) -> None:
        matrix = np.zeros((*base.shape, *base.shape))
        for at, term, field, entry in form.derivatives(base):
            tests = form.assembly.tests_in_time(term, at, form.duration)
            matrix[:, term.row, :, field] += (tests * entry[:, 0]) @ at.time.values
        matrix = matrix.reshape(base.size, -1)
        if not np.isfinite(matrix).all():
            raise np.linalg.LinAlgError("a coefficient is not finite")
        # Each field is measured by its own size, and each equation by its largest term.
        sizes = np.abs(base).max(axis=0)
        self._columns = np.tile(np.where(sizes > 0, sizes, sizes.max() or 1), len(base))
        matrix *= self._columns
        self._rows = 1 / np.maximum(np.abs(matrix).max(axis=1), TINY)
        self._factors, self._pivots, singular = lapack.dgetrf(matrix * self._rows[:, None])
        if singular:
            raise np.linalg.LinAlgError("the linearised equations are singular")

    def solve(self, right: Array, transposed: bool = False) -> Array:
        before, after = (self._columns, self._rows) if transposed else (self._rows, self._columns)
        found = lapack.dgetrs(self._factors, self._pivots, before * right.ravel(), int(transposed))
        return np.reshape(after * found[0], right.shape)
