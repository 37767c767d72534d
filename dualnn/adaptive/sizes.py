"""The sizes of the declared fields, which a relative tolerance refers to."""

import numpy as np

from dualnn.analysis.scaling import natural_scales
from dualnn.analysis.system import System
from dualnn.arrays import Array

ANTICIPATED = 0.1
"""A field that starts from zero is not held to its first, tiny size, but to this share of the
size that the other fields lead one to expect."""


class FieldSizes:
    """The root mean squares `values` (declared,) over the whole domain, as far as they are known.

    Until a whole sweep has measured them, and they are `final`, they follow the solution.
    """

    def __init__(self, system: System) -> None:
        self.user = slice(len(system.problem.user_fields))
        self.marched = system.problem.time is not None
        self.expected = natural_scales(system, layers=False).fields[: system.declared]
        self.values, self.final = np.zeros(system.declared), False

    def observe(self, sizes: Array) -> None:
        """Take note of the sizes on one slab."""
        if self.final:
            return
        if not self.marched:
            self.values = sizes
            return
        anticipated = ANTICIPATED * np.median((sizes / self.expected)[self.user]) * self.expected
        self.values = np.maximum.reduce([self.values, sizes, anticipated])

    def for_slab(self, sizes: Array) -> Array:
        """The sizes to measure errors against, on a slab where the fields have `sizes`."""
        return self.values if self.final else np.maximum(self.values, sizes)
