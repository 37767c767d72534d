"""A finite element space: the global numbering of the shape functions of several fields."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dualnn.arrays import Array, slices
from dualnn.fem.basis import Basis
from dualnn.fem.elements import (
    Element,
    ShapeFunctions,
    Table,
    from_modes,
    function_count,
    inner_marks,
    on_facet,
    table,
)
from dualnn.mesh.product import Mesh
from dualnn.mesh.simplicial import SimplicialMesh


class Component(NamedTuple):
    """One field's element, and the parts of the boundary on which its values are `fixed`."""

    element: Element
    fixed: tuple[Hashable, ...] = ()


class Space:
    """Its functions have coefficients (k, size), where k counts the modes in time.

    Attributes:
        spans: each component's slice in that, and `local` its slice among a cell's functions.
        numbers: the global numbers of each cell's functions, (functions, cells).
        signs: the factors ±1 (functions, cells) that make them agree between cells, if needed.
        is_inner: marks (functions,) for those that no other cell shares.
        is_free: marks (size,) for those that are not fixed.
        is_modal: whether the coefficients are just the modes of the basis, in their order.
        is_broken: whether no component is continuous.
    """

    def __init__(self, basis: Basis, components: Sequence[Component]) -> None:
        self.basis, self.components, mesh = basis, components, basis.mesh
        self.elements = [component.element for component in components]
        self.is_modal = all(element == basis.modal for element in self.elements)
        self.is_broken = all(p.family in ("broken", "uniform") for e in self.elements for p in e)
        numbered = {e: _numbered(mesh, e, self.is_modal) for e in set(self.elements)}
        numbers, signs = zip(*map(numbered.__getitem__, self.elements), strict=True)
        self.spans, self.local = slices([n.max() + 1 for n in numbers]), slices(map(len, numbers))
        self.size = self.spans[-1].stop
        shifted = [part + span.start for part, span in zip(numbers, self.spans, strict=True)]
        self.numbers, joined = np.concatenate(shifted), np.concatenate(signs)
        self.signs = joined if (joined < 0).any() else None
        self.is_inner = np.concatenate(list(map(inner_marks, self.elements)))
        self.is_free = np.ones(self.size, bool)
        for (element, fixed), local in zip(components, self.local, strict=True):
            for factor, facet, cells in (found for tag in fixed for found in mesh.facets(tag)):
                _, marks = on_facet(element, factor, facet)
                self.is_free[self.numbers[local][marks][:, cells]] = False
        self._flat_numbers: dict[int, Array] = {}

    def gathered(self, coefficients: Array) -> Array:
        """From (k, size) to each cell's coefficients (k, functions, cells)."""
        if self.is_modal:
            return coefficients.reshape(-1, *self.numbers.shape)
        local = coefficients.take(self.numbers, axis=1)
        return local if self.signs is None else local * self.signs

    def assembled(self, local: Array) -> Array:
        """The transpose of `gathered`."""
        return self._sums(local if self.signs is None else local * self.signs)

    def _sums(self, local: Array) -> Array:
        count = len(local)
        if count not in self._flat_numbers:
            offsets = self.size * np.arange(count)
            self._flat_numbers[count] = np.add.outer(offsets, self.numbers).ravel()
        sums = np.bincount(self._flat_numbers[count], local.ravel(), count * self.size)
        return sums.reshape(count, self.size)

    def spread(self, values: Array) -> Array:
        """Each component's value (components,) for all its functions, (size,)."""
        return np.repeat(values, [span.stop - span.start for span in self.spans])

    @cached_property
    def masses(self) -> Array:
        """The diagonal of the mass matrix, (size,)."""
        volume, found = self.basis.volume, {}
        for element in set(self.elements):
            values = table(element, volume.rules).transposed.factors
            found[element] = Table(tuple(matrix**2 for matrix in values))(volume.weights[None])
        return self._sums(np.concatenate([found[element] for element in self.elements], axis=1))[0]

    def nearest(self, modes: Array) -> Array:
        """The coefficients that are near modes (components, k, modes, cells). Where cells share a
        function, it is the mean of what they ask for, weighted by their volumes."""
        if self.is_modal:
            return modes.swapaxes(0, 1).reshape(modes.shape[1], self.size)
        pairs = zip(self.elements, modes, strict=True)
        local = [from_modes(element, self.basis.modal)(part) for element, part in pairs]
        volumes = np.broadcast_to(self.basis.mesh.volumes, self.numbers.shape)
        return self.assembled(np.concatenate(local, axis=1) * volumes) / self._sums(volumes[None])


def _numbered(mesh: Mesh, element: Element, are_broken: bool) -> tuple[Array, Array]:
    """One field's numbers from 0 on and its signs, each (functions, cells).

    They are a grid in C order, of the numbers in each factor. Where all fields `are_broken`, they
    are numbered by their mode first, so that their coefficients need no sorting.
    """
    if are_broken:
        count = function_count(element)
        return np.arange(count * len(mesh)).reshape(count, -1), np.ones((count, len(mesh)))
    numbers, signs = np.zeros((1, len(mesh)), int), np.ones((1, len(mesh)))
    for factor, functions, position in zip(mesh.factors, element, mesh.positions, strict=True):
        factor_numbers, factor_signs = factor_numbering(factor, functions)
        numbers = numbers[:, None] * (factor_numbers.max() + 1) + factor_numbers[:, position]
        numbers = numbers.reshape(-1, len(mesh))
        signs = (signs[:, None] * factor_signs[:, position]).reshape(numbers.shape)
    return numbers, signs


def factor_numbering(mesh: SimplicialMesh, functions: ShapeFunctions) -> tuple[Array, Array]:
    """The same on one simplicial mesh, entity by entity."""
    signs = np.ones((len(functions), len(mesh)))
    if functions.family == "uniform":
        return np.zeros(signs.shape, int), signs
    entities, ranks = mesh.entities.T[functions.entities], functions.ranks[:, None]
    counts = np.zeros(mesh.entities.max() + 1, int)
    counts[entities] = np.bincount(functions.entities)[functions.entities, None]
    if mesh.flipped is not None:
        signs[mesh.flipped.T[functions.entities] & (ranks % 2 == 1)] = -1
    return (np.cumsum(counts) - counts)[entities] + ranks, signs
