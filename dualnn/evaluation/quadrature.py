"""Many integrals along one axis at once, on panels that are halved where an integrand is rough."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.polynomial.legendre import leggauss, legvander

from dualnn.arrays import Array, as_array, as_kind, concatenated

MAX_POINTS = 1_000_000
"""An integrand is taken at so many points at a time."""
MOST_HALVINGS = 36
"""The last panels are 1e-11 of a cell, in which float64 can still tell Gauss points apart."""
PROBE = 1e-9
"""Two probes lie this share of a panel inside its ends, to see a jump beyond the Gauss points."""

Integrand = Callable[[Array, Array], Any]
"""From the integrals' numbers (N,) and the coordinates (N,) to values (N,), NumPy or torch."""


@cache
def _rule(order: int) -> tuple[Array, Array, Array]:
    """On (0, 1), Gauss points and then the probes; their weights; and rows (4, points) that give
    zero for a polynomial of lower degree: the two highest modes, and the misfits at the probes."""
    nodes, weights = leggauss(order)
    probes = np.array([2 * PROBE - 1, 1 - 2 * PROBE])
    modes = np.linalg.inv(legvander(nodes, order - 1))
    misfits = np.hstack([legvander(probes, order - 1) @ modes, -np.eye(2)])
    tests = np.vstack([np.pad(modes[-2:], ((0, 0), (0, 2))), misfits]) / order
    return (np.append(nodes, probes) + 1) / 2, np.append(weights / 2, [0, 0]), tests


def integrate(
    integrand: Integrand,
    count: int,
    edges: Array,
    order: int,
    tol: float,
    may_go_on: Callable[[], bool],
) -> tuple[Any, float]:
    """The `count` integrals, and their largest estimated error as a share of the largest ∫|f|.

    Panels start as the cells between `edges`. While `may_go_on()`, those are halved whose error is
    above `tol` times their own integral's ∫|f|.
    """
    owners, cells = np.divmod(np.arange(count * (len(edges) - 1)), len(edges) - 1)
    starts, lengths = edges[cells], np.diff(edges)[cells]
    totals, sizes, left = 0, np.zeros(count), np.zeros(count)
    for halvings in range(MOST_HALVINGS + 1):
        sums, magnitudes, errors = _panels(integrand, owners, starts, lengths, order)
        sizes = np.maximum(sizes, np.bincount(owners, magnitudes, count))
        halved = (errors > tol * sizes[owners]) & (halvings < MOST_HALVINGS and may_go_on())
        totals = totals + _by_owner(sums[~halved], owners[~halved], count)
        left += np.bincount(owners[~halved], errors[~halved], count)
        if not halved.any():
            break
        owners, lengths = np.repeat(owners[halved], 2), np.repeat(lengths[halved] / 2, 2)
        starts = np.repeat(starts[halved], 2) + lengths * (np.arange(len(lengths)) % 2)
    return totals, float(left.max(initial=0) / (sizes.max(initial=0) or 1))


def _panels(
    integrand: Integrand, owners: Array, starts: Array, lengths: Array, order: int
) -> tuple[Any, Array, Array]:
    """For each panel, ∫f, ∫|f| and the estimated error."""
    (nodes, weights, tests), found = _rule(order), []
    batch = max(1, MAX_POINTS // len(nodes))
    for first in range(0, max(len(owners), 1), batch):
        part = slice(first, first + batch)
        points = starts[part, None] + lengths[part, None] * nodes
        values = integrand(owners[part].repeat(len(nodes)), points.ravel()).reshape(points.shape)
        plain = as_array(values)
        factors = lengths[part, None] * weights[:order]
        sums = (values[:, :order] * as_kind(factors, values)).sum(1)
        # A probe may fall on a pole at the panel's end, and then tells nothing.
        misfits = np.abs(np.nan_to_num(plain, posinf=0, neginf=0) @ tests.T).sum(1)
        found.append((sums, (np.abs(plain[:, :order]) * factors).sum(1), lengths[part] * misfits))
    parts, magnitudes, errors = zip(*found, strict=True)
    return concatenated(parts), np.concatenate(magnitudes), np.concatenate(errors)


def _by_owner(sums: Any, owners: Array, count: int) -> Any:
    if isinstance(sums, torch.Tensor):
        return sums.new_zeros(count).index_add(0, torch.as_tensor(owners, device=sums.device), sums)
    return np.bincount(owners, sums, count)
