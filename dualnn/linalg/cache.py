"""The one cache of factors: a march meets the same slices again, and refinement the same cells."""

from collections.abc import Callable, Collection, Hashable
from typing import NamedTuple, TypeVar, cast

import numpy as np

from dualnn.arrays import Array
from dualnn.fem.form import Form
from dualnn.linalg.condensation import KnownCells, rounded
from dualnn.linalg.inverse import Inverse
from dualnn.mesh.discretisation import Discretisation
from dualnn.status import OverBudget, Status, Verdict

KEPT_SLICES = 6
"""The factors of a solution and its companion, for three step sizes."""
KEPT_CELLS = 400
KEPT_SHARE = 0.4
"""Old factors are kept while all take less than this share of the memory."""
WORK_ARRAYS = 8
"""A solve holds about so many arrays with a value for each primal field in each mode."""
STIFFER = 2.0
"""Factors of an operator that was stiffer than this would give steps that are deceptively small."""


Cached = TypeVar("Cached", bound=Inverse)


class _Kept(NamedTuple):
    """Where the operator changes, it has the `stiffness` and the `span` of its own slice."""

    inverse: Inverse
    stiffness: Array | float = np.inf
    span: tuple[float, float] | None = None


def _key(form: Form) -> Hashable:
    return form.discretisation.key, float(rounded(np.array(form.duration)))


class FactorCache:
    """Keeps inverses, and the matrices of single `cells`, within so many bytes of `memory`.

    An inverse belongs to all slices with the same cells, degrees and duration, and to a `variant`
    that stands for whatever else it depends on.
    """

    def __init__(self, memory: float) -> None:
        self.memory = memory
        self.cells: KnownCells = {}
        self._kept: dict[Hashable, _Kept] = {}
        self._lent: Hashable = None

    def inverse(self, form: Form, variant: Hashable, build: Callable[[], Cached]) -> Cached:
        """The kept inverse if the operator cannot have changed, and else a new one from `build`."""
        if not form.formulation.has_fixed_operator:
            return build()
        key = _key(form), variant
        kept = self._kept.pop(key, None)
        if not form.discretisation.is_marched:  # no other mesh will return
            self._kept.clear()
        return cast(Cached, self._keep(key, kept or _Kept(build())))

    def lent_or_built(self, form: Form, stiffness: Array, build: Callable[[], Inverse]) -> Inverse:
        """If the operator changes, an earlier slice may lend its inverse as a preconditioner."""
        key, span = _key(form), form.discretisation.span
        kept, self._lent = self._kept.pop(key, None), None
        if kept and kept.span != span and np.all(kept.stiffness <= STIFFER * stiffness):
            self._lent, kept.inverse.is_preconditioner = key, True
            return self._keep(key, kept)
        del kept  # first, to make room
        return self._keep(key, _Kept(build(), stiffness, span))

    def _keep(self, key: Hashable, kept: _Kept) -> Inverse:
        self._kept[key] = kept  # last, as the most recently used
        if len(self._kept) > KEPT_SLICES:
            self._drop_oldest()
        return kept.inverse

    def drop_lent(self) -> bool:
        """Forget the last inverse if it was lent, and say whether it was."""
        key, self._lent = self._lent, None
        return self._kept.pop(key, None) is not None

    def affords(self, factor_bytes: int) -> bool:
        return factor_bytes < KEPT_SHARE * self.memory

    def require(self, discretisation: Discretisation, fields: int, factor_bytes: int = 0) -> None:
        """Refuse a mesh for so many primal fields if it would not fit beside its factors."""
        needed = factor_bytes + 8 * WORK_ARRAYS * fields * discretisation.size
        if needed > self.memory:
            detail = f"the mesh needs about {needed / 2**30:.2g} GiB (budget.memory_gib)"
            raise OverBudget(Verdict(Status.OUT_OF_MEMORY, detail))

    def make_room(self, form: Form, factor_bytes: int, cells: Collection[bytes] = ()) -> None:
        """As far as needed, drop the oldest inverses, and all matrices but those of `cells`."""
        self.require(form.discretisation, len(form.system.fields), factor_bytes)
        room = KEPT_SHARE * self.memory - factor_bytes
        while self._kept and sum(kept.inverse.nbytes for kept in self._kept.values()) > room:
            self._drop_oldest()
        arrays = (array for parts in self.cells.values() for part in parts for array in part)
        if len(self.cells) > KEPT_CELLS or sum(array.nbytes for array in arrays) > room:
            self.cells = {key: parts for key, parts in self.cells.items() if key in cells}

    def _drop_oldest(self) -> None:
        del self._kept[next(iter(self._kept))]
