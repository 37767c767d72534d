"""The fast diagonalisation of Lynch, Rice and Thomas, for a separable operator near the true one.

Along each axis, the stiffness and the mass matrix have common eigenvectors. In those, the operator
falls into one small matrix for each mode. It holds diffusion, reaction and the rates of change, and
couples the fields that have the same functions. Newton's method corrects all that it lacks.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from dualnn.analysis.relative import TINY
from dualnn.arrays import Array
from dualnn.fem.basis import Patch, rule_weights
from dualnn.fem.elements import Element, Table, on_facet, table
from dualnn.fem.jacobian import Block, Jacobian, integrals
from dualnn.fem.space import factor_numbering
from dualnn.linalg.inverse import Inverse
from dualnn.linalg.stages import diagonal_stages

FAINTEST = 1e-6
"""A diffusivity counts as at least this share of its largest value."""
REACTION_SPREAD = 2.5
"""The spread of a reaction may be so many times that of a diffusivity."""
FLAT = 1e-9
"""An eigenvalue below this, on an axis of unit length, is that of the constant function. And a
coefficient that varies by less than this share is a constant."""
NEGLIGIBLE = 1e-3
"""A step in the given values below this share of that in the others has no effect worth adding."""
FACE_BYTES = 40
"""What the mass matrix on the boundary takes with its factors, for each entry of a facet's."""


@lru_cache(maxsize=24)
def _eigenpairs(stiffness: bytes, mass: bytes, size: int, length: float) -> tuple[Array, Array]:
    """The values (size,), and the vectors (size, size), which have unit mass.

    On a graded mesh they span many decades. A shift to their geometric mean keeps both ends.
    """
    first, second = (np.frombuffer(matrix).reshape(size, size) for matrix in (stiffness, mass))
    shift = np.sqrt(np.max(np.abs(np.diag(first)) / np.diag(second))) / length + length**-2
    inverted, vectors = eigh(second, first + shift * second, check_finite=False)
    inverted = np.abs(inverted)
    return 1 / inverted - shift, vectors / np.sqrt(inverted)


def _on_grid(jacobian: Jacobian, block: Block, factor: int | None = None) -> Array | None:
    """A block's diffusivity along a factor, or else its coefficient on the values, at the grid of
    all Gauss points. It is a 0-d array if it is constant."""
    volume, direction = jacobian.volume, None if factor is None else (factor, 0)
    if (values := jacobian.coefficients[volume].get((block, direction, direction))) is None:
        return None
    values = values / volume.geometry.measures
    if factor is not None:
        values = values / volume.geometry.metric[volume.mesh.axes[factor]][factor, 0] ** 2
    if np.ptp(values) <= FLAT * abs(values.flat[0]):
        return np.array(values.flat[0])
    points, cells = volume.shape[:-1], volume.mesh.shape
    order = [axis for index in range(len(cells)) for axis in (len(cells) + index, index)]
    grid = np.broadcast_to(values, volume.shape).reshape(*points, *cells).transpose(order)
    return grid.reshape(np.multiply(points, cells))


def _transfer(jacobian: Jacobian, component: int, face: tuple[int, int]) -> float:
    """The mean of a Robin coefficient over a face."""
    for patch in jacobian.form.basis.boundary(face):
        values = jacobian.coefficients.get(patch, {}).get((Block(component, component), None, None))
        if values is not None:
            return float((values * rule_weights(patch.rules)).sum() / patch.weights.sum())
    return 0.0


def _profile(values: Array | None, factor: int) -> Array:
    """A coefficient's factor along one axis, with a geometric mean of 1."""
    if values is None or not values.ndim:
        return np.ones(1)
    logarithms = np.log(np.maximum(np.abs(values), FAINTEST * np.abs(values).max()))
    means = np.moveaxis(logarithms, factor, 0).reshape(values.shape[factor], -1).mean(axis=1)
    return np.asarray(np.exp(means - means.mean()))


class _SharedSpace:
    """Some components, its `members`, that have the same functions.

    `spread` is the largest ratio by which their leading coefficients depart from separable ones.
    A reaction counts too: where it is far overstated, small steps would pass for convergence.
    """

    def __init__(self, jacobian: Jacobian, members: list[int]) -> None:
        self.members, self.spread = members, 1.0
        self.stages = diagonal_stages(jacobian.assembly.time_modes)
        rates, lead = self.stages.rates / jacobian.form.duration, Block(members[0], members[0])
        lengths = list(jacobian.volume.mesh.lengths.values())
        factors = range(len(lengths))
        diffusivities = [_on_grid(jacobian, lead, factor) for factor in factors]
        self._stiffnesses = list(map(_profile, diffusivities, factors))
        self._masses = []
        for factor in factors:
            across = [_profile(diffusivities[k], factor) for k in factors if k != factor]
            self._masses.append(reduce(np.multiply, across) ** (1 / len(across)))
        reaction, weakest = self._constants(jacobian)
        capacity, _ = self._constants(jacobian, is_rate=True)
        diffusions = np.array([self._constants(jacobian, factor)[0] for factor in factors])
        pairs = [self._axis(jacobian, factor, diffusions[factor, 0, 0]) for factor in factors]
        self.vectors = Table(tuple(vectors for _, vectors in pairs))
        grids = [grid.ravel() for grid in np.meshgrid(*(v for v, _ in pairs), indexing="ij")]
        typical = max(lengths) ** -2
        if jacobian.assembly.time is None:  # the constant may be a kernel, which GMRES has to judge
            grids[0] = np.where(np.abs(np.sum(grids, axis=0)) < FLAT * typical, typical, grids[0])
        in_space = reaction[..., None] + np.tensordot(diffusions, grids, (0, 0))
        self.inverses = _inverted(
            in_space[:, :, None] + np.multiply.outer(capacity, rates)[..., None]
        )
        others = np.abs(np.diag(capacity)) * np.abs(rates).min() + TINY
        others += np.abs(np.diag(diffusions[0])) * typical
        overstated = (np.abs(np.diag(reaction)) + others) / (weakest + others)
        self.spread = max(self.spread, overstated.max() / REACTION_SPREAD)

    def _constants(
        self, jacobian: Jacobian, factor: int | None = None, is_rate: bool = False
    ) -> tuple[Array, Array]:
        """The constants (members, members) on one separable term, and the least magnitudes
        (members,) for which those on the diagonal stand."""
        lines = [self._stiffnesses[k] if k == factor else m for k, m in enumerate(self._masses)]
        profile, count = reduce(np.multiply.outer, lines), len(self.members)
        constants, weakest = np.zeros((count, count)), np.zeros((count, count))
        for i, j in np.ndindex(count, count):
            values = _on_grid(jacobian, Block(self.members[i], self.members[j], is_rate), factor)
            if values is None:
                continue
            ratios = values / profile
            low, high = ratios.min(), ratios.max()
            constants[i, j], weakest[i, j] = (low + high) / 2, np.abs(ratios).min()
            if (is_rate or (factor is not None and i == j)) and high > low:
                spread = max(high / low, low / high) if low * high > 0 else np.inf
                self.spread = max(self.spread, spread)
        return constants, np.diag(weakest)

    def _axis(self, jacobian: Jacobian, factor: int, diffusivity: float) -> tuple[Array, Array]:
        """The eigenvalues, and the eigenvectors (functions, modes), which are zero where fixed."""
        volume, lead = jacobian.volume, self.members[0]
        element, fixed = jacobian.assembly.test.components[lead]
        line, (axis,) = volume.mesh.factors[factor], volume.mesh.factors[factor].axes
        numbers, widths = factor_numbering(line, element[factor])[0].T, line.volumes[:, None]
        weights, size = (widths * volume.rules[factor].weights).ravel(), numbers.max() + 1
        matrices = np.zeros((2, size, size))
        for order, profile in enumerate((self._masses[factor], self._stiffnesses[factor])):
            values = table(element, volume.rules, (factor, 0) if order else None).factors[factor]
            densities = (weights * profile).reshape(len(widths), -1) / widths ** (2 * order)
            local = (values.T * densities[:, None]) @ values
            np.add.at(matrices[order], (numbers[:, :, None], numbers[:, None]), local)
        is_free = np.ones(size, bool)
        for end in 0, 1:
            is_free[-end] &= (axis, end) not in fixed
            if diffusivity:
                matrices[1, -end, -end] += max(
                    _transfer(jacobian, lead, (axis, end)) / diffusivity, 0
                )
        mass, stiffness = matrices[:, is_free][:, :, is_free]
        length = volume.mesh.lengths[axis]
        values, vectors = _eigenpairs(stiffness.tobytes(), mass.tobytes(), len(mass), length)
        padded = np.zeros((size, len(values)))
        padded[is_free] = vectors
        return values, padded

    def solve(self, right: Array, transposed: bool) -> Array:
        """On arrays (members, modes in time, size)."""
        analysis, synthesis = self.stages.maps(transposed)
        columns = self.inverses if transposed else self.inverses.swapaxes(0, 1)
        staged = analysis @ _along_axes(self.vectors.transposed, right)
        solved = sum(column * part for column, part in zip(columns, staged, strict=True))
        return _along_axes(self.vectors, np.ascontiguousarray((synthesis @ solved).real))


def _inverted(matrices: Array) -> Array:
    """The inverses of many small matrices (members, members, stages, modes)."""
    if len(matrices) == 1:
        return np.asarray(1 / matrices)
    if len(matrices) == 2:
        (a, b), (c, d) = matrices
        return np.array([[d, -b], [-c, a]]) * (1 / (a * d - b * c))
    inverses = np.linalg.inv(np.moveaxis(matrices, (0, 1), (2, 3)))
    return np.ascontiguousarray(np.moveaxis(inverses, (2, 3), (0, 1)))


def _along_axes(vectors: Table, array: Array) -> Array:
    """A table applied to the last axis of (a, b, size). Its last factor is one product."""
    *first, last = vectors.factors
    part = Table(tuple(first))(array.reshape(array.shape[0] * array.shape[1], -1, last.shape[1]))
    return (part.reshape(-1, last.shape[1]) @ last.T).reshape(*array.shape[:2], -1)


class FastDiagonalisation(Inverse):
    """For equal trial and test spaces on a box with two or three axes in space.

    `spread` is 1 if the leading coefficients are separable, and else their range of ratios.
    """

    is_preconditioner = True

    def __init__(self, jacobian: Jacobian) -> None:
        self.jacobian, self.space = jacobian, jacobian.assembly.test
        self.is_averaged = jacobian.assembly.time is not None
        alike = defaultdict(list)
        for index, (element, fixed) in enumerate(self.space.components):
            alike[element, frozenset(fixed)].append(index)
        self.groups = [_SharedSpace(jacobian, members) for members in alike.values()]
        self.spread = max(group.spread for group in self.groups)
        self.fixed = np.flatnonzero(~self.space.is_free)
        on_faces = sum(rows.size * rows.shape[1] for *_, rows, _ in self._fixed_facets())
        self.nbytes = sum(group.inverses.nbytes for group in self.groups) + FACE_BYTES * on_faces
        self.nbytes += jacobian.nbytes + jacobian.product_bytes

    def _fixed_facets(self) -> Iterator[tuple[Patch, Element, Array, Array]]:
        """Patches on which values are given, with the functions there, their rows (cells,
        functions) among the fixed ones, and the coefficient."""
        space, position = self.space, np.cumsum(~self.space.is_free, dtype=np.int32) - 1
        for patch, entries in self.jacobian.coefficients.items():
            for (block, *_), values in entries.items():
                if block.essential and patch.facet:
                    functions, marks = on_facet(space.elements[block.row], *patch.facet)
                    numbers = space.numbers[space.local[block.row]][marks][:, patch.cells]
                    yield patch, functions, position[numbers.T], values

    @cached_property
    def _on_faces(self) -> Any:
        """The LU factors of the rows that fix values: a mass matrix on the boundary."""
        from scipy.sparse.linalg import splu  # slow to import

        matrix = sparse.csc_array((len(self.fixed),) * 2)
        for patch, functions, rows, values in self._fixed_facets():
            masses = integrals(functions, functions, patch.rules, [(None, None, values)])
            triple = np.broadcast_arrays(masses, rows[:, :, None], rows[:, None])
            entries, *indices = (array.ravel() for array in triple)
            matrix += sparse.csc_array((entries, tuple(indices)), matrix.shape)
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0)

    def _inside(self, right: Array, transposed: bool) -> Array:
        spans, found = self.space.spans, np.empty_like(right)
        for group in self.groups:
            solved = group.solve(np.array([right[:, spans[k]] for k in group.members]), transposed)
            for member, values in zip(group.members, solved, strict=True):
                found[:, spans[member]] = values
        return found

    def solve(self, right: Array, transposed: bool = False) -> Array:
        """The given values come first, and the rest follows. Its transpose goes the other way."""
        found, fixed = self._inside(right, transposed), self.fixed
        if transposed and len(fixed):
            right = right - self.jacobian.apply(found, transposed=True)
        if not right[:, fixed].any():
            return found
        values = np.zeros_like(right)
        values[:, fixed] = self._on_faces.solve(right[:, fixed].T).T
        if not transposed and np.abs(values).max() > NEGLIGIBLE * np.abs(found).max():
            found = self._inside(right - self.jacobian.apply(values), transposed)
        return found + values
