"""LU factors of a square Jacobian."""

import numpy as np
from scipy.linalg import lapack

from dualnn.analysis.relative import TINY
from dualnn.arrays import Array
from dualnn.fem.assembly import Assembly
from dualnn.fem.form import Form
from dualnn.fem.jacobian import Jacobian
from dualnn.linalg.elimination import Elimination, PivotedLU, substitute
from dualnn.linalg.inverse import CheckTime, Inverse
from dualnn.linalg.skeleton import LEAF_UNKNOWNS, Complements, Skeleton, skeleton_of
from dualnn.linalg.stages import diagonal_stages

BATCH_ENTRIES = 2**19
"""Cells are condensed in batches whose matrices have about so many entries in all stages."""
STAGED_LEAF_UNKNOWNS = 220
"""In a slice, whose factors are many and complex, the leaves of the dissection are smaller."""
SLOWEST = 1e-6
"""For the choice of pivots, a field is taken to change by at least this share in a slice. At rest,
its derivatives are rounding, and pivots that suit those are of no use for any other right side."""


def _skeleton(assembly: Assembly) -> Skeleton:
    space, leaf = assembly.test, LEAF_UNKNOWNS if assembly.time is None else STAGED_LEAF_UNKNOWNS
    return skeleton_of(space, lambda: space.numbers[~space.is_inner].T, space.size, leaf)


def lu_bytes(assembly: Assembly) -> int:
    size, cells = assembly.test.numbers.shape
    return assembly.time_modes * (8 * cells * size**2 + _skeleton(assembly).lu_bytes())


class SparseLU(Inverse):
    """One for each stage in time. The unknowns are expected to have the `sizes` (size,)."""

    def __init__(self, jacobian: Jacobian, sizes: Array, check_time: CheckTime) -> None:
        assembly, space = jacobian.assembly, jacobian.assembly.test
        self.stages, self.nbytes = diagonal_stages(assembly.time_modes), lu_bytes(assembly)
        self.is_averaged = assembly.time is not None
        rates = self.stages.rates / jacobian.form.duration
        self.steps: list[list[Elimination]] = [[] for _ in rates]
        complements: list[list[Complements]] = [[] for _ in rates]
        functions, count = space.numbers.shape
        size = max(1, BATCH_ENTRIES // (len(rates) * functions**2))
        for cells in np.array_split(np.arange(count), -(-count // size)):
            check_time()
            numbers, matrices = space.numbers[:, cells].T, _cell_matrices(jacobian, cells)
            inner, outer = numbers[:, space.is_inner], numbers[:, ~space.is_inner]
            for stage, rate in enumerate(rates):
                staged = _staged(matrices, rate) if self.is_averaged else matrices[0]
                step, complement = PivotedLU.of(staged, inner, outer, sizes)
                self.steps[stage].append(step)
                complements[stage].append(Complements(cells[:, None], outer[:, None], complement))

        def eliminate(matrix: Array, inner: Array, outer: Array) -> tuple[Elimination, Array]:
            step, complement = PivotedLU.of(matrix[None], inner[None], outer[None], sizes)
            return step, complement[0]

        for steps in self.steps:
            steps += _skeleton(assembly).dissected(complements.pop(0), eliminate, check_time)

    def solve(self, right: Array, transposed: bool = False) -> Array:
        analysis, synthesis = self.stages.maps(transposed)
        pairs = zip(self.steps, analysis @ right, strict=True)
        found = [substitute(steps, np.append(part, 0), transposed)[:-1] for steps, part in pairs]
        return np.ascontiguousarray((synthesis @ np.array(found)).real)


def _cell_matrices(jacobian: Jacobian, cells: Array) -> Array:
    """L, and with time M, as (1 or 2, cells, functions, functions). Inner functions come first."""
    space, count = jacobian.assembly.test, 1 if jacobian.assembly.time is None else 2
    is_free = space.is_free[space.numbers[:, cells].T]
    found = np.zeros((count, len(cells), len(space.is_inner), len(space.is_inner)))
    for _, block, members, values in jacobian.blocks(cells, space.elements):
        rows, columns = space.local[block.row], space.local[block.column]
        is_taken = is_free[members, rows, None] != block.essential
        found[int(block.is_rate)][members, rows, columns] += values * is_taken
    if space.signs is not None:
        signs = space.signs[:, cells].T
        found *= signs[:, :, None] * signs[:, None]
    order = np.argsort(~space.is_inner, kind="stable")
    flat_order = np.add.outer(len(order) * order, order)
    return found.reshape(count, len(cells), -1).take(flat_order, axis=2)


def _staged(matrices: Array, rate: complex) -> Array:
    """L + rate × M."""
    found = rate * matrices[1]
    found.real += matrices[0]
    return found


class DenseLU(Inverse):
    """Of a slice of an ordinary differential equation. Nothing is averaged over time, so stiff
    kinetics get true Newton steps, and can take long slices."""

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
        for (field, _), rate in form.system.derivatives.items():
            sizes[rate] = max(sizes[rate], SLOWEST * sizes[field] / form.duration)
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
