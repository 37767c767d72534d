"""The one cache of factors: a march meets the same slices again, and refinement the same cells."""

from collections.abc import Callable, Collection, Hashable
from typing import NamedTuple, TypeVar, cast

import numpy as np

from dualnn.arrays import Array
from dualnn.fem.form import Form
from dualnn.linalg.condensation import KnownCells, rounded
from dualnn.linalg.inverse import Inverse
from dualnn.linalg.memory import Memory, work_bytes
from dualnn.mesh.discretisation import Discretisation

KEPT_SLICES = 6
"""The factors of a solution and its companion, for three step sizes."""
KEPT_CELLS = 400
KEPT_SHARE = 0.4
"""Old factors are kept while all take less than this share of the memory."""
SPARE_SLICES = 4
"""A march takes a finer mesh only with room for so many slices, in which to hurry to its end."""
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
        self.memory, self._largest = Memory(memory), 0
        self.cells: KnownCells = {}
        self._kept: dict[Hashable, _Kept] = {}
        self._lent: Hashable = None

    def inverse(self, form: Form, variant: Hashable, build: Callable[[], Cached]) -> Cached:
        """The kept inverse if the operator cannot have changed, and else a new one from `build`."""
        if not form.formulation.has_fixed_operator:
            return self.counted(build())
        key = _key(form), variant
        kept = self._kept.pop(key, None)
        if not form.discretisation.is_marched:  # no other mesh will return
            self._kept.clear()
        return cast(Cached, self._keep(form, key, kept or _Kept(build())))

    def lent_or_built(self, form: Form, stiffness: Array, build: Callable[[], Inverse]) -> Inverse:
        """If the operator changes, an earlier slice may lend its inverse as a preconditioner."""
        key, span = _key(form), form.discretisation.span
        kept, self._lent = self._kept.pop(key, None), None
        if kept and kept.span != span and np.all(kept.stiffness <= STIFFER * stiffness):
            self._lent, kept.inverse.is_preconditioner = key, True
            return self._keep(form, key, kept)
        del kept  # first, to make room
        return self._keep(form, key, _Kept(build(), stiffness, span))

    def _keep(self, form: Form, key: Hashable, kept: _Kept) -> Inverse:
        self.counted(kept.inverse)
        self._free(self._work(form), 0)  # the slices may have outgrown the room since it was built
        self._kept[key] = kept  # last, as the most recently used
        if len(self._kept) > KEPT_SLICES:
            self._drop_oldest()
        return kept.inverse

    def drop_lent(self) -> bool:
        """Forget the last inverse if it was lent, and say whether it was."""
        key, self._lent = self._lent, None
        return self._kept.pop(key, None) is not None

    def counted(self, inverse: Cached) -> Cached:
        """An inverse, which counts against the memory for as long as it exists."""
        self.memory.inverses.add(inverse, inverse.nbytes)
        return inverse

    def room(self, form: Form) -> float:
        """The most bytes that a new inverse could have, if all kept ones were dropped."""
        return self.memory.free(self._work(form)) + self._kept_bytes

    def affords(self, form: Form, factor_bytes: int) -> bool:
        """Whether such factors are worth having where there is a way without them."""
        return factor_bytes < min(KEPT_SHARE * self.memory.limit, self.room(form))

    def require(self, discretisation: Discretisation, fields: int) -> None:
        """Refuse a mesh for so many primal fields if it would not fit even without factors."""
        is_finer = discretisation.is_marched and discretisation.size > self._largest
        spare = SPARE_SLICES * 8 * fields * discretisation.size if is_finer else 0
        self._free(work_bytes(discretisation, fields), spare)
        self._largest = max(self._largest, discretisation.size)

    def make_room(self, form: Form, factor_bytes: int, cells: Collection[bytes] = ()) -> None:
        """As far as needed, drop the oldest inverses, and all matrices but those of `cells`."""
        work = self._work(form)
        self._free(work, factor_bytes)
        room = KEPT_SHARE * self.memory.limit - factor_bytes
        while self._kept and self._kept_bytes > room:
            self._drop_oldest()
        room = min(room, self.memory.free(work) - factor_bytes)
        arrays = (array for parts in self.cells.values() for part in parts for array in part)
        if len(self.cells) > KEPT_CELLS or sum(array.nbytes for array in arrays) > room:
            self.cells = {key: parts for key, parts in self.cells.items() if key in cells}

    def _work(self, form: Form) -> int:
        """Every solved slice is the one `before` another, and is counted from then on."""
        if form.before is not None:
            self.memory.slices.add(form.before, form.before.coefficients.nbytes)
        return work_bytes(form.discretisation, len(form.system.fields))

    def _free(self, work: int, wanted: int) -> None:
        """Drop the oldest inverses until so many bytes are free beside the work; or OverBudget."""
        if (missing := wanted - self.memory.free(work) - self._kept_bytes) > 0:
            raise self.memory.refusal(missing)
        while self._kept and self.memory.free(work) < wanted:
            self._drop_oldest()

    @property
    def _kept_bytes(self) -> int:
        return sum(kept.inverse.nbytes for kept in self._kept.values())

    def _drop_oldest(self) -> None:
        del self._kept[next(iter(self._kept))]
