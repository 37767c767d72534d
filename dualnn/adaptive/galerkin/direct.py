"""The operator's LU factors, one for each stage in time."""

from collections.abc import Callable

import numpy as np

from dualnn.adaptive.algebra.frontal import Elimination, FrontalLU, eliminated, front_bytes
from dualnn.adaptive.galerkin.operator import Inverse, Operator
from dualnn.adaptive.galerkin.patches import Batch
from dualnn.adaptive.galerkin.space import Space
from dualnn.arrays import Array


def direct_bytes(space: Space, time_modes: int) -> int:
    size, cells = space.numbers.shape
    return time_modes * (8 * cells * size**2 + front_bytes(space.fronts))


class DirectFactors(Inverse):
    """`sizes` (size,) are those that the unknowns are expected to have."""

    def __init__(self, operator: Operator, sizes: Array, check_time: Callable[..., None]) -> None:
        space, self.stages = operator.space, operator.stages
        self.averaged = operator.form.mesh.time is not None
        self.bytes = direct_bytes(space, operator.form.mesh.time_modes)

        def condensed(batch: Batch) -> list[tuple[Elimination, Array]]:
            check_time()
            parts, numbers = operator.matrices(batch), batch.numbers.T
            pairs = np.stack(list(parts), axis=-1) if self.averaged else parts
            staged = (_staged(pairs, rate) for rate in operator.rates)
            return [
                eliminated(own, numbers[:, space.inner], numbers[:, ~space.inner], sizes)
                for own in (staged if self.averaged else parts)
            ]

        by_stage = zip(*map(condensed, operator.form.batches), strict=True)
        self.factors = [FrontalLU(cells, space.fronts, sizes, check_time) for cells in by_stage]

    def solve(self, right: Array, transposed: bool = False) -> Array:
        analysis, synthesis = self.stages.analysis, self.stages.synthesis
        if transposed:
            analysis, synthesis = synthesis.T, analysis.T
        method = FrontalLU.solve_transposed if transposed else FrontalLU.solve
        found = list(map(method, self.factors, analysis @ right))
        return np.ascontiguousarray((synthesis @ np.array(found)).real)


def _staged(pairs: Array, rate: complex) -> Array:
    """L + rate × M, from both (…, 2), as one real product."""
    found = pairs.reshape(-1, 2) @ np.array([[1, 0], [rate.real, rate.imag]])
    return found.view(complex).reshape(pairs.shape[:-1])
