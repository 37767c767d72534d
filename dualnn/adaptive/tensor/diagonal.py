"""The fast diagonalisation of Lynch, Rice and Thomas, for a separable operator near the true one.

Along each axis, the stiffness and the mass matrix have common eigenvectors. In those, the operator
falls into one small matrix for each mode. It holds diffusion, reaction and the rates of change, and
couples the unknowns that have the same functions. The resets correct all that it lacks.
"""

from collections import defaultdict
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from dualnn.adaptive.galerkin.elements import VALUE, Table
from dualnn.adaptive.galerkin.operator import Entry, Inverse, Operator
from dualnn.adaptive.tensor.elements import TensorElements, line_table
from dualnn.analysis.scaling import TINY
from dualnn.arrays import Array
from dualnn.polynomials.legendre import composite_gauss

FAINTEST = 1e-6
"""A diffusivity counts as at least this share of its largest value."""
REACTION_SPREAD = 2.5
"""The spread of a reaction may be so many times that of a diffusivity."""
FLAT = 1e-9
"""An eigenvalue below this, on an axis of unit length, is that of the constant function."""
NEGLIGIBLE = 1e-3
"""A step in the given values below this share of that in the others has no effect worth adding."""


@lru_cache(maxsize=24)
def _eigenpairs(stiffness: bytes, mass: bytes, size: int, length: float) -> tuple[Array, Array]:
    """The values (size,), and the vectors (size, size), which have unit mass.

    On a graded mesh they span many decades. A shift to their geometric mean keeps both ends.
    """
    first, second = (np.frombuffer(own).reshape(size, size) for own in (stiffness, mass))
    shift = np.sqrt(np.max(np.abs(np.diag(first)) / np.diag(second))) / length + length**-2
    inverted, vectors = eigh(second, first + shift * second, check_finite=False)
    inverted = np.abs(inverted)
    return 1 / inverted - shift, vectors / np.sqrt(inverted)


class _Coefficients:
    """An operator's coefficients in the cells, without weights or metric, on the grid of points."""

    def __init__(self, operator: Operator, elements: TensorElements) -> None:
        self.operator, self.elements, self.mesh = operator, elements, elements.mesh

    def on_grid(self, entry: Entry) -> Array | None:
        """(*points along each axis), or a 0-d array if it is constant."""
        parts, volume = [], self.operator.space.volume
        for batch in self.operator.form.batches:
            if (own := self.operator.coefficients[batch.patches[0]].get(entry)) is None:
                return None
            parts.append(own)
        values = np.concatenate(parts, axis=1) / volume.weights
        for direction in {entry.tested, entry.tried} - {VALUE}:
            values /= volume.metric[self.mesh.space[direction - 1]][direction] ** 2
        if np.ptp(values) <= FLAT * abs(values[0, 0]):
            return np.array(values[0, 0])
        count, orders = len(self.mesh.space), [self.mesh.orders[axis] for axis in self.mesh.space]
        order = [k for axis in range(count) for k in (count + axis, axis)]
        shape = np.multiply(orders, self.mesh.parts)
        return values.reshape(*orders, *self.mesh.parts).transpose(order).reshape(shape)

    def on_face(self, entry: Entry, side: tuple[int, int]) -> float:
        """The mean over a face."""
        pairs = [
            (own[entry].sum(), patch.site.weights.sum())
            for patch, own in self.operator.coefficients.items()
            if patch.border == side and entry in own
        ]
        return float(np.divide(*np.sum(pairs, axis=0))) if pairs else 0.0


def _profile(values: Array | None, direction: int) -> Array:
    """A coefficient's factor along one axis, with a geometric mean of 1."""
    if values is None or not values.ndim:
        return np.ones(1)
    logarithms = np.log(np.maximum(np.abs(values), FAINTEST * np.abs(values).max()))
    means = np.moveaxis(logarithms, direction, 0).reshape(values.shape[direction], -1).mean(axis=1)
    return np.asarray(np.exp(means - means.mean()))


class _Group:
    """Some unknowns that have the same functions.

    `spread` is the largest ratio by which their leading coefficients depart from separable ones.
    A reaction counts too: where it is far overstated, small steps would pass for convergence.
    """

    def __init__(self, coefficients: _Coefficients, members: list[int]) -> None:
        self.coefficients, self.members, self.spread = coefficients, members, 1.0
        operator, mesh, lead = coefficients.operator, coefficients.mesh, members[0]
        self.unknown, count = operator.space.unknowns[lead], len(mesh.space)
        diffusions = [coefficients.on_grid(Entry(lead, k, lead, k)) for k in range(1, count + 1)]
        self.stiffnesses = [_profile(own, k) for k, own in enumerate(diffusions)]
        self.masses = []
        for k in range(count):
            across = [_profile(own, k) for axis, own in enumerate(diffusions) if axis != k]
            self.masses.append(reduce(np.multiply, across) ** (1 / len(across)))
        self._weakest = np.zeros(len(members))  # each unknown's least reaction
        self.blocks = [self._block(direction) for direction in range(count + 1)]
        values, vectors = zip(*map(self._axis, range(count)), strict=True)
        self.vectors = Table(vectors)
        rates = self._block(VALUE, is_rate=True)
        self.inverses = self._inverses(list(values), rates)
        others = np.abs(np.diag(rates)) * np.abs(operator.rates).min() + TINY
        others += np.abs(np.diag(self.blocks[1])) / max(mesh.lengths[k] for k in mesh.space) ** 2
        overstated = (np.abs(np.diag(self.blocks[VALUE])) + others) / (self._weakest + others)
        self.spread = max(self.spread, overstated.max() / REACTION_SPREAD)

    def _block(self, direction: int, is_rate: bool = False) -> Array:
        """The constant factors (members, members) on one separable term."""
        lines = [
            self.stiffnesses[k] if k + 1 == direction else own for k, own in enumerate(self.masses)
        ]
        shape, block = reduce(np.multiply.outer, lines), np.zeros((len(self.members),) * 2)
        for i, j in np.ndindex(block.shape):
            entry = Entry(self.members[i], direction, self.members[j], direction, is_rate)
            if (own := self.coefficients.on_grid(entry)) is None:
                continue
            ratios = own / shape
            low, high = ratios.min(), ratios.max()
            block[i, j] = (low + high) / 2
            if (direction != VALUE or is_rate) and (i == j or is_rate) and high > low:
                spread = max(high / low, low / high) if low * high > 0 else np.inf
                self.spread = max(self.spread, spread)
            if direction == VALUE and not is_rate and i == j:
                self._weakest[i] = np.abs(ratios).min()
        return block

    def _axis(self, direction: int) -> tuple[Array, Array]:
        """The eigenvalues, and the eigenvectors (functions, modes), which are zero where fixed."""
        elements, kind, lead = self.coefficients.elements, self.unknown.kind, self.members[0]
        mesh, axis = elements.mesh, elements.mesh.space[direction]
        numbers, widths = elements.line(kind, axis).T, np.diff(mesh.edges[axis])[:, None]
        weights, size = composite_gauss(mesh.edges[axis], mesh.orders[axis])[1], numbers.max() + 1
        matrices = np.zeros((2, size, size))
        for sloped, profile in enumerate((self.masses[direction], self.stiffnesses[direction])):
            table = line_table(kind, mesh.modes[axis], bool(sloped))
            own = (weights * profile).reshape(len(widths), -1) / widths ** (2 * sloped)
            local = (table.T * own[:, None]) @ table
            np.add.at(matrices[sloped], (numbers[:, :, None], numbers[:, None]), local)
        is_free, diffusion = np.ones(size, bool), self.blocks[1 + direction][0, 0]
        for end in 0, 1:
            is_free[-end] &= (axis, end) not in self.unknown.fixed
            transfer = self.coefficients.on_face(Entry(lead, VALUE, lead, VALUE), (axis, end))
            matrices[1, -end, -end] += max(transfer / diffusion, 0) if diffusion else 0
        mass, stiffness = matrices[:, is_free][:, :, is_free]
        values, vectors = _eigenpairs(
            stiffness.tobytes(), mass.tobytes(), len(mass), mesh.lengths[axis]
        )
        padded = np.zeros((size, len(values)))
        padded[is_free] = vectors
        return values, padded

    def _inverses(self, values: list[Array], rates: Array) -> Array:
        """(members, members, stages, modes)"""
        operator, mesh = self.coefficients.operator, self.coefficients.mesh
        grids = [own.ravel() for own in np.meshgrid(*values, indexing="ij")]
        if mesh.time is None:  # the constant function may be a kernel, which GMRES has to judge
            typical = max(mesh.lengths) ** -2
            grids[0] = np.where(np.abs(np.sum(grids, axis=0)) < FLAT * typical, typical, grids[0])
        in_space = self.blocks[VALUE][..., None] + np.tensordot(self.blocks[1:], grids, (0, 0))
        matrices = in_space[:, :, None] + np.multiply.outer(rates, operator.rates)[..., None]
        if len(matrices) == 1:
            return np.asarray(1 / matrices)
        if len(matrices) == 2:
            (a, b), (c, d) = matrices
            return np.array([[d, -b], [-c, a]]) * (1 / (a * d - b * c))
        inverses = np.linalg.inv(np.moveaxis(matrices, (0, 1), (2, 3)))
        return np.ascontiguousarray(np.moveaxis(inverses, (2, 3), (0, 1)))

    def solve(self, right: Array, transposed: bool) -> Array:
        """On arrays (members, modes in time, size)."""
        stages, inverses = self.coefficients.operator.stages, self.inverses
        analysis, synthesis = stages.analysis, stages.synthesis
        if transposed:
            analysis, synthesis, inverses = synthesis.T, analysis.T, inverses.swapaxes(0, 1)
        staged = analysis @ _along_axes(self.vectors.transposed, right)
        solved = sum(
            column * own for column, own in zip(inverses.swapaxes(0, 1), staged, strict=True)
        )
        return _along_axes(self.vectors, np.ascontiguousarray((synthesis @ solved).real))


def _along_axes(table: Table, array: Array) -> Array:
    """The same as `table` on the last axis of (a, b, size); its last factor is one product."""
    *first, last = table.factors
    own = Table(tuple(first))(array.reshape(array.shape[0] * array.shape[1], -1, last.shape[1]))
    return (own.reshape(-1, last.shape[1]) @ last.T).reshape(*array.shape[:2], -1)


class DiagonalFactors(Inverse):
    """`spread` is 1 if the leading coefficients are separable, and else their range of ratios."""

    is_rough = True

    def __init__(self, operator: Operator, elements: TensorElements) -> None:
        self.operator, self.averaged = operator, elements.mesh.time is not None
        alike = defaultdict(list)
        for index, unknown in enumerate(operator.space.unknowns):
            alike[unknown.kind, frozenset(unknown.fixed)].append(index)
        coefficients = _Coefficients(operator, elements)
        self.groups = [_Group(coefficients, members) for members in alike.values()]
        self.spread = max(group.spread for group in self.groups)
        self.fixed = np.flatnonzero(~operator.space.is_free)

    @cached_property
    def _on_faces(self) -> Any:
        """The LU factors of the rows that fix values."""
        from scipy.sparse.linalg import splu  # slow to import

        operator, parts = self.operator, []
        place = np.cumsum(~operator.space.is_free) - 1
        for batch in operator.form.batches:
            for patch, entry, weights in operator.entries(batch):
                if entry.fixes:
                    factors = patch.table(entry.row, VALUE).factors
                    marks = [np.abs(own).max(axis=0) > FLAT for own in factors]
                    table = Table(tuple(own[:, m] for own, m in zip(factors, marks, strict=True)))
                    numbers = batch.numbers[operator.space.local[entry.row]][reduce(np.kron, marks)]
                    own = place[numbers[:, patch.members].T]
                    block = table.grams([(table, table, weights)])
                    parts.append(
                        [
                            a.ravel()
                            for a in np.broadcast_arrays(block, own[:, :, None], own[:, None])
                        ]
                    )
        values, *places = map(np.concatenate, zip(*parts, strict=True))
        return splu(sparse.csc_array((values, tuple(places))), "MMD_AT_PLUS_A", diag_pivot_thresh=0)

    def _inside(self, right: Array, transposed: bool) -> Array:
        spans, found = self.operator.space.spans, np.empty_like(right)
        for group in self.groups:
            own = group.solve(np.array([right[:, spans[k]] for k in group.members]), transposed)
            for member, values in zip(group.members, own, strict=True):
                found[:, spans[member]] = values
        return found

    def solve(self, right: Array, transposed: bool = False) -> Array:
        """The given values come first, and the rest follows. Its transpose goes the other way."""
        found, fixed = self._inside(right, transposed), self.fixed
        if transposed and len(fixed):
            right = right - self.operator.apply(found, transposed=True)
        if not right[:, fixed].any():
            return found
        values = np.zeros_like(right)
        values[:, fixed] = self._on_faces.solve(right[:, fixed].T).T
        if not transposed and np.abs(values).max() > NEGLIGIBLE * np.abs(found).max():
            found = self._inside(right - self.operator.apply(values), transposed)
        return found + values
