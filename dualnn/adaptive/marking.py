"""Which parts of a mesh to cut, and which to merge."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dualnn.arrays import Array


@dataclass(frozen=True)
class Marking:
    """The maximum strategy for refinement, and a threshold for coarsening."""

    bulk: float = 100
    """Parts within this factor of the worst squared error are cut with it, which saves rounds."""
    within_reach: float = 1e4
    many_parts: int = 64
    """With less excess than that in all, and more parts than these, a round is dear and may be the
    last. As many parts are then cut as leave the others half of what is allowed."""
    merge_margin: float = 10
    """A merger may lose at most this many times less than a part's share of the squared error
    allowed, so that the part is not cut again at once."""
    worthwhile: float = 6
    """A linear problem keeps its factors with its mesh, which outweighs a few cells: it merges
    only if one part in so many can go."""

    def to_refine(self, excess: Sequence[Array]) -> list[Array]:
        """Marks for each direction's parts, from their squared errors over that allowed in all.

        A part within its even share of what is allowed is never marked.
        """
        ordered = np.sort(np.concatenate(excess))
        least, sums = ordered[-1] / self.bulk, np.cumsum(ordered)
        if len(ordered) > self.many_parts and sums[-1] < self.within_reach:
            least = min(least, ordered[sums < 1 / 2].max(initial=0))
        return [parts > max(least, 1 / (len(excess) * len(parts))) for parts in excess]

    def to_merge(self, lost: Array, allowed: Array, parts: int, linear: bool) -> Array:
        """Marks (n,) for mergers that lose (fields, n) of the squared error `allowed` (fields,)."""
        marks: Array = np.asarray(
            (lost < allowed[:, None] / (self.merge_margin * parts)).all(axis=0)
        )
        if linear and marks.sum() < parts / self.worthwhile:
            marks[:] = False
        return marks
