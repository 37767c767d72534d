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
Watch = Callable[[Array, Array, Array, int], Array]
"""The shares (n,) at which to cut some panels, or NaN. It is given their integrals' numbers (n,),
their coordinates (n, q) at some shares (q,), and how often they have been cut."""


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
    watch: Watch,
) -> tuple[Any, float]:
    """The `count` integrals, and their largest estimated error as a share of the largest ∫|f|.

    Panels start as the cells between `edges`. While `may_go_on()`, they are cut where the `watch`
    says, or else halved if their error is above `tol` times their own integral's ∫|f|.
    """
    owners, cells = np.divmod(np.arange(count * (len(edges) - 1)), len(edges) - 1)
    starts, lengths = edges[cells], np.diff(edges)[cells]
    totals, sizes, left = 0, np.zeros(count), np.zeros(count)
    shares = np.sort(_rule(order)[0])
    for depth in range(MOST_HALVINGS + 1):
        sums, magnitudes, errors = _panels(integrand, owners, starts, lengths, order)
        sizes = np.maximum(sizes, np.bincount(owners, magnitudes, count))
        cuts = np.full(len(owners), np.nan)
        if depth < MOST_HALVINGS and may_go_on():
            cuts = watch(owners, starts[:, None] + lengths[:, None] * shares, shares, depth)
            cuts[np.isnan(cuts) & (errors > tol * sizes[owners])] = 0.5
        done = np.isnan(cuts)
        totals = totals + _by_owner(sums[done], owners[done], count)
        left += np.bincount(owners[done], errors[done], count)
        if done.all():
            break
        owners, starts, lengths, cuts = (array[~done] for array in (owners, starts, lengths, cuts))
        owners, starts = np.tile(owners, 2), np.append(starts, starts + cuts * lengths)
        lengths = np.append(cuts * lengths, (1 - cuts) * lengths)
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
