"""The factors that a solve keeps, since linear problems meet the same cells and slices again."""

from collections.abc import Callable

from dualnn.adaptive.algebra.factorisation import Factorisation, factor_bytes
from dualnn.adaptive.algebra.operator import Cells, Operator
from dualnn.solving.budget import Budget
from dualnn.status import OverBudget, Status, Verdict

KEPT_BYTES = 2**29
KEPT_CELLS = 400
KEPT_SLICES = 6
"""The factors of a solution and its companion, for three step sizes."""

WORK_ARRAYS = 32
"""A solve holds about so many arrays with a value for each field at each Gauss point."""


class FactorStore:
    """All its factors together stay within a budget."""

    def __init__(self, budget: Budget, check_time: Callable[..., None]) -> None:
        self.budget, self.check_time = budget, check_time
        self._cells: dict[bytes, list[Cells]] = {}
        self._factors: dict[bytes, Factorisation] = {}

    def factors(self, operator: Operator, values: int) -> Factorisation:
        """Those of an operator whose fields have so many values at their Gauss points."""
        if not operator.is_linear:
            return self._factorised(operator, values, {})
        factors = self._factors.pop(operator.key, None)
        if factors is None:
            self._make_room(operator)
            factors = self._factorised(operator, values, self._cells)
        self._factors[operator.key] = factors  # last, as the most recently used
        return factors

    def _factorised(
        self, operator: Operator, values: int, known: dict[bytes, list[Cells]]
    ) -> Factorisation:
        needed, memory = factor_bytes(operator).peak + 8 * WORK_ARRAYS * values, self.budget.memory
        if needed > memory:
            detail = f"the mesh needs about {needed / 2**30:.2g} GiB (budget.memory_gib)"
            raise OverBudget(Verdict(Status.OUT_OF_MEMORY, detail))
        if needed + self._kept_bytes() > memory:
            self._factors.clear()
            self._cells.clear()
        return Factorisation(operator, known, self.check_time)

    def _cell_bytes(self) -> int:
        return sum(a.nbytes for blocks in self._cells.values() for block in blocks for a in block)

    def _kept_bytes(self) -> int:
        return self._cell_bytes() + sum(factors.bytes for factors in self._factors.values())

    def _make_room(self, operator: Operator) -> None:
        """Drop the oldest factors, and the cells that an operator lacks, if too much is kept."""
        # A steady mesh never returns, but its cells do; in time, whole slices return.
        kept, most = self._factors, 0 if operator.time_modes == 1 else KEPT_SLICES
        while len(kept) > most:
            del kept[next(iter(kept))]
        while len(kept) > 1 and sum(factors.bytes for factors in kept.values()) > KEPT_BYTES:
            del kept[next(iter(kept))]
        if len(self._cells) > KEPT_CELLS or self._cell_bytes() > KEPT_BYTES:
            needed = operator.groups
            self._cells = {key: cells for key, cells in self._cells.items() if key in needed}
