"""The LU factors that a march keeps, since it meets the same slices again."""

from collections.abc import Callable
from typing import NamedTuple
from weakref import ref

from dualnn.adaptive.algebra.store import KEPT_SLICES
from dualnn.adaptive.galerkin.direct import DirectFactors, direct_bytes
from dualnn.adaptive.galerkin.operator import Operator
from dualnn.adaptive.interface import Mesh
from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.solving.budget import Budget
from dualnn.status import OverBudget, Status, Verdict

WORK_ARRAYS = 8
"""A solve holds about so many arrays with a value for each primal field in each mode."""
STIFFER = 2.0
"""Factors of an operator that was stiffer than this would give steps that are deceptively small."""
KEPT_SHARE = 0.4
"""Old factors are kept while all take less than this share of the memory."""


def require_memory(budget: Budget, factors: int, system: System, mesh: Mesh) -> None:
    needed = factors + 8 * WORK_ARRAYS * len(system.fields) * mesh.base_size
    if needed > budget.memory:
        detail = f"the mesh needs about {needed / 2**30:.2g} GiB (budget.memory_gib)"
        raise OverBudget(Verdict(Status.OUT_OF_MEMORY, detail))


class _Kept(NamedTuple):
    form: ref[object]
    stiffness: Array
    factors: DirectFactors


class DirectStore:
    """An earlier slice with the same cells and length lends its factors. If its coefficients were
    others, they are rough, and serve until the resets on them are slow."""

    def __init__(self, budget: Budget, check_time: Callable[..., None]) -> None:
        self.budget, self.check_time = budget, check_time
        self._kept: dict[bytes, _Kept] = {}
        self._lent: bytes | None = None

    def factors(self, operator: Operator, scales: Array) -> DirectFactors:
        form, key, self._lent = operator.form, operator.key, None
        kept, stiffness = self._kept.get(key), operator.stiffness()
        if kept and kept.form() is not form and (kept.stiffness <= STIFFER * stiffness).all():
            self._kept[key] = self._kept.pop(key)  # last, as the most recently used
            self._lent, kept.factors.is_rough = key, True
            return kept.factors
        del kept
        self._kept.pop(key, None)
        needed = direct_bytes(operator.space, form.mesh.time_modes)
        require_memory(self.budget, needed, form.system, form.mesh)
        room = KEPT_SHARE * self.budget.memory - needed
        while self._kept and (len(self._kept) >= KEPT_SLICES or self._bytes() > room):
            del self._kept[next(iter(self._kept))]
        factors = DirectFactors(operator, operator.space.spread(scales), self.check_time)
        if form.mesh.time is not None:
            self._kept[key] = _Kept(ref(form), stiffness, factors)
        return factors

    def affords(self, operator: Operator) -> bool:
        needed = direct_bytes(operator.space, operator.form.mesh.time_modes)
        return needed < KEPT_SHARE * self.budget.memory

    def _bytes(self) -> int:
        return sum(own.factors.bytes for own in self._kept.values())

    def drop_stale(self) -> bool:
        """Forget the last factors if they were lent, and say whether they were."""
        key, self._lent = self._lent, None
        return key is not None and self._kept.pop(key, None) is not None
