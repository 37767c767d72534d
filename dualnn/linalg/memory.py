"""The count of a solve's memory. It is reckoned and not measured, so that runs can be repeated."""

import math
import weakref
from collections.abc import Callable

from dualnn.mesh.discretisation import Discretisation
from dualnn.status import OverBudget, Status, Verdict

LIBRARY_BYTES = 48 * 2**20
"""What the first solve takes for the libraries' code and buffers, and for tables, …"""
LIBRARY_SHARE = 0.5
"""… of which a small budget, which could otherwise solve nothing, is charged at most this share."""
WORK_ARRAYS = 12
"""A solve holds about so many arrays with a value for each primal field in each mode, …"""
POINT_ARRAYS = 2
"""… and so many with one at each Gauss point in space, for the Jacobian's coefficients."""
METRIC_ARRAYS = 40
"""Cells that are no rectangles have so many more at those points, with those of the last mesh."""
GAPS = 1.3
"""Lasting arrays take so many times their size, with the gaps that freed ones leave between."""


def work_bytes(discretisation: Discretisation, fields: int) -> int:
    """What a solve for so many primal fields takes besides its inverse."""
    mesh = discretisation.mesh
    points = len(mesh) * math.prod(
        (degree + factor.simplex.spare_points) ** factor.simplex.dimension
        for factor, degree in zip(mesh.factors, discretisation.degrees, strict=True)
    )
    at_points = POINT_ARRAYS * fields + (0 if mesh.is_rectilinear else METRIC_ARRAYS)
    return 8 * (WORK_ARRAYS * fields * discretisation.size + at_points * points)


class Living:
    """The `nbytes` of those among some objects that still exist, whoever holds them."""

    def __init__(self) -> None:
        self.nbytes = 0
        self._known: dict[int, weakref.ref[object]] = {}

    def add(self, thing: object, nbytes: int) -> None:
        if id(thing) not in self._known:
            self._known[id(thing)] = weakref.ref(thing, self._forget(id(thing), nbytes))
            self.nbytes += nbytes

    def _forget(self, key: int, nbytes: int) -> Callable[[object], None]:
        def forget(_: object) -> None:
            del self._known[key]
            self.nbytes -= nbytes

        return forget


class Memory:
    """A `limit` in bytes, and the solved `slices` and the `inverses` that count against it."""

    def __init__(self, limit: float) -> None:
        self.limit, self.slices, self.inverses = limit, Living(), Living()

    def free(self, work: float) -> float:
        """The bytes that one more inverse may have, beside so many of `work`."""
        usable = self.limit - min(LIBRARY_BYTES, LIBRARY_SHARE * self.limit) - work
        return usable / GAPS - self.slices.nbytes - self.inverses.nbytes

    def refusal(self, missing: float) -> OverBudget:
        needed = (self.limit + GAPS * missing) / 2**30
        unit = 10.0 ** math.floor(math.log10(needed) - 1)  # rounded up, to exceed the limit
        is_long = GAPS * self.slices.nbytes > self.limit / 4
        subject = "the mesh and the solved slices need" if is_long else "the mesh needs"
        detail = f"{subject} about {math.ceil(needed / unit) * unit:.3g} GiB (budget.memory_gib)"
        return OverBudget(Verdict(Status.OUT_OF_MEMORY, detail))
