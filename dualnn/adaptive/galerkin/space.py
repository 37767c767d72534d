"""The numbering of all unknowns' functions on a mesh."""

from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from dualnn.adaptive.algebra.cholesky import Front, Skeleton
from dualnn.adaptive.galerkin.elements import VALUE, Elements, Numbering, Table
from dualnn.adaptive.galerkin.formulation import Formulation, Kind
from dualnn.arrays import Array

STAGED_LEAF_UNKNOWNS = 220
"""In a slice, whose factors are many and complex, the leaves of the dissection are smaller."""
NEGLIGIBLE = 1e-18
"""A function vanishes on a border if the sum of its squares there is below this."""


class Space:
    """A base state is an array (modes in time, size).

    Attributes:
        spans: each unknown's place in that, and `local` among a cell's functions.
        numbers, signs: those of the cells' functions, (functions, cells).
        inner: marks (functions,) for those that no other cell shares.
        is_free: marks (size,) for those whose value no condition gives.
    """

    def __init__(self, formulation: Formulation, elements: Elements) -> None:
        self.elements, self.unknowns = elements, formulation.unknowns
        (self.volume,) = elements.sites(None)
        own = [self._numbering(unknown.kind) for unknown in self.unknowns]
        ends = np.cumsum([0, *(one.numbers.max() + 1 for one in own)])
        self.spans, self.size = [slice(*pair) for pair in pairwise(ends)], int(ends[-1])
        self.local = [slice(*s) for s in pairwise(np.cumsum([0, *(len(o.inner) for o in own)]))]
        starts = zip(own, ends, strict=False)
        self.numbers = np.concatenate([one.numbers + start for one, start in starts])
        self.signs = np.concatenate([np.broadcast_to(o.signs, o.numbers.shape) for o in own])
        self.inner = np.concatenate([one.inner for one in own])
        self.is_free = np.ones(self.size, bool)
        for unknown, local in zip(self.unknowns, self.local, strict=True):
            for site in (site for border in unknown.fixed for site in elements.sites(border)):
                ones = np.ones((1, len(site.weights), 1))
                squares = site.tables(unknown.kind, VALUE).squared.transposed(ones).ravel()
                self.is_free[self.numbers[local][squares > NEGLIGIBLE][:, site.cells]] = False

    def _numbering(self, kind: Kind) -> Numbering:
        if kind == "uniform":
            return Numbering(np.zeros((1, len(self.volume.cells)), int), np.zeros(1, bool))
        return self.elements.numbering(kind)

    def spread(self, values: Array) -> Array:
        """Each primal field's value (primal,) for all its functions, (size,)."""
        counts = [span.stop - span.start for span in self.spans]
        return np.repeat(values[[unknown.field for unknown in self.unknowns]], counts)

    def assembled(self, local: Array) -> Array:
        """The sums (k, size) of the cells' signed values (k, functions, cells)."""
        numbers = self.numbers.ravel()
        return np.array([np.bincount(numbers, own.ravel(), self.size) for own in local])

    @cached_property
    def masses(self) -> Array:
        """The squared norms in space of the functions, (size,)."""
        tables = (self.volume.tables(unknown.kind, VALUE) for unknown in self.unknowns)
        local = [table.squared.transposed(self.volume.weights[None]) for table in tables]
        return np.asarray(self.assembled(np.concatenate(local, axis=1))[0])

    def averaged(self, modes: Array) -> Array:
        """The base state nearest to a piece's modes (fields, modes in time, modes, cells)."""
        volumes, local = self.volume.weights.sum(axis=0), []
        for unknown in self.unknowns:
            table = self.volume.tables(unknown.kind, VALUE)
            local.append(_from_modes(self.elements.analysis, table)(modes[unknown.field]))
        shares = self.assembled(np.broadcast_to(volumes, self.numbers.shape)[None])
        return self.assembled(np.concatenate(local, axis=1) * (self.signs * volumes)) / shares

    @cached_property
    def fronts(self) -> list[Front]:
        """The nested dissection of the shared functions."""
        elements, shared = self.elements, self.numbers[~self.inner].T
        skeleton = Skeleton(elements.cells, elements.halves, shared, self.size, 1, False)
        return skeleton.dissected(STAGED_LEAF_UNKNOWNS) if elements.moments > 1 else skeleton.fronts


@lru_cache(maxsize=64)
def _from_modes(analysis: Table, values: Table) -> Table:
    pairs = zip(analysis.factors, values.factors, strict=True)
    return Table(tuple(np.linalg.pinv(a @ b) for a, b in pairs))
