"""Cell matrices of K + BBᵀ/ε, with the unknowns inside each cell eliminated.

The operator is L + M ∂ₜ, where L and M act in space. Its matrices are built from the Legendre
modes of A*D: those of the base space give B, and the higher ones the dual correction.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from dualnn.dual.piecewise import contract
from dualnn.dual.weak_form import Term, WeakForm
from dualnn.problem.box import Array

EPSILON = 1e-4
SHIFT = 1e-15

Slopes = Sequence[tuple[Term, int, Array]]


class Cells(NamedTuple):
    """The matrices of a few cells. Local unknowns are ordered inner first, then shared."""

    spatial: Array  # modes of L*D: base modes, then higher ones; (cells, modes, local)
    temporal: Array  # the same for M*D; it has no modes in a steady problem
    inverse: Array  # inverse Cholesky factor of the inner block, (cells, stages, inner, inner)
    border: Array  # `inverse` times the inner-shared block, (cells, stages, inner, shared)
    complement: Array  # Schur complement, (cells, stages, shared, shared)


def _modes(form: WeakForm, term: Term, slope: Array) -> Array:
    """∫ slope × Legendre mode × dual function on the unit cell, (cells, modes, functions)."""
    space, factors = form.space, []
    for axis, points in zip(form.mesh.space, slope.shape[1:], strict=True):
        end = term.side[1] if term.side is not None and term.side[0] == axis else None
        products = space.shapes[term.equation][axis].products(axis == term.axis, end)
        factors.append(products if points > 1 else products.sum(axis=2, keepdims=True))
    block = contract(slope, [factor.reshape(-1, factor.shape[2]) for factor in factors])
    block = block.reshape(len(slope), *(n for factor in factors for n in factor.shape[:2]))
    block = block.transpose(0, *range(1, block.ndim, 2), *range(2, block.ndim, 2))
    return block.reshape(len(slope), len(space.in_base), -1)


def _gram(left: dict[int, Array], right: dict[int, Array], spans: list[slice], sum: Array) -> None:
    for i, first in left.items():
        for j, second in right.items():
            if left is not right or i <= j:
                block = first.swapaxes(1, 2) @ second
                sum[:, spans[i], spans[j]] += block
                if left is right and i < j:
                    sum[:, spans[j], spans[i]] += block.swapaxes(1, 2)


def condense(form: WeakForm, slopes: Slopes, scales: Array, cells: Array, stages: Array) -> Cells:
    """Condense `cells` for each stage's time derivative, (stages, copies, copies)."""
    space, time, declared = form.space, form.mesh.time, form.system.declared
    in_base, local, parts = space.in_base, len(space.order), 1 + (time is not None)
    base, higher = int(in_base.sum()), int((~in_base).sum())
    root = np.sqrt(form.widths[cells][:, form.mesh.space].prod(axis=1))[:, None, None]
    modes = np.zeros((parts, len(cells), len(scales) * base + declared * higher, local))
    grams = np.zeros((2 * parts - 1, len(cells), local, local))
    for field, scale in enumerate(scales):
        volume: list[dict[int, Array]] = [defaultdict(float) for _ in range(parts)]  # type: ignore[arg-type]
        traces: dict[int, Array] = defaultdict(float)  # type: ignore[arg-type]
        for term, _, slope in (entry for entry in slopes if entry[1] == field):
            if not (slope := slope[cells] if len(slope) > 1 else slope).any():
                continue
            block = _modes(form, term, slope) * (scale * root)
            axis = term.axis if term.side is None else term.side[0]
            if axis is not None:
                block /= form.widths[cells, axis][:, None, None]
            if term.side is None:
                volume[axis is not None and axis == time][term.equation] += block
            else:
                traces[term.equation] += block[:, in_base]
        own = slice(field * base, (field + 1) * base)
        for part, blocks in enumerate(volume):
            for i in {*blocks, *(() if part else traces)}:
                block = blocks.get(i, np.zeros((len(cells), len(in_base), space.sizes[i])))
                coupling = block[:, in_base] + (0 if part else traces.get(i, 0))
                modes[part, :, own, space.spans[i]] = coupling
                if field < declared:
                    start = len(scales) * base + field * higher
                    modes[part, :, start : start + higher, space.spans[i]] = block[:, ~in_base]
                if traces:
                    blocks[i] = np.concatenate([block, coupling / EPSILON**0.5], axis=1)
                else:
                    blocks[i] = block * np.sqrt(1 + in_base / EPSILON)[:, None]
        for gram, (left, right) in zip(grams, [(0, 0), (1, 0), (1, 1)], strict=False):
            _gram(volume[left], volume[right], space.spans, gram)
    modes, grams = modes.take(space.order, -1), grams.take(space.order, -1).take(space.order, -2)
    if time is None:
        stiffness, temporal = grams[0][:, None], modes[0][:, :0]
    else:
        stiffness, temporal = _staged(grams, stages), modes[1]
    return Cells(modes[0], temporal, *_eliminate(stiffness, space.inner * stages.shape[1]))


def _staged(grams: Array, stages: Array) -> Array:
    """(L + M S)(L + M S)ᵀ for each stage S, from LLᵀ, MLᵀ and MMᵀ; (cells, stages, n, n)."""
    _, cells, local, _ = grams.shape
    terms = np.stack([grams[0], grams[1], grams[1].swapaxes(1, 2), grams[2]], axis=-1)
    flipped = stages.swapaxes(1, 2)
    factors = np.stack([np.eye(2) + 0 * stages, stages, flipped, stages @ flipped], axis=2)
    # The axes are (cells, stages, local, copy, local, copy).
    return (terms[:, None, :, None] @ factors[:, None]).reshape(cells, -1, 2 * local, 2 * local)


def _eliminate(stiffness: Array, inner: int) -> tuple[Array, Array, Array]:
    diagonal = np.einsum("...ii->...i", stiffness)
    diagonal[:] = np.where(diagonal > 0, diagonal * (1 + SHIFT), 1)
    inverse = stiffness[..., :inner, :inner].copy()
    for index in np.ndindex(stiffness.shape[:2]):
        block = inverse[index].T  # Fortran order, so that LAPACK works in place
        for shift in SHIFT * 100.0 ** np.arange(1, 5):
            if not lapack.dpotrf(block, overwrite_a=True)[1]:
                break
            diagonal[index] *= 1 + shift
            block[:] = stiffness[index][:inner, :inner]
        else:
            raise np.linalg.LinAlgError("a cell matrix is not positive definite")
        # Solved, not multiplied by the inverse: the complement is a small difference.
        right = stiffness[index][:inner, inner:]
        if right.size:
            right[:] = blas.dtrsm(1.0, block, right.T, side=1).T
        lapack.dtrtri(block, overwrite_c=True)
    border = stiffness[..., :inner, inner:].copy()
    return inverse, border, stiffness[..., inner:, inner:] - border.swapaxes(2, 3) @ border
