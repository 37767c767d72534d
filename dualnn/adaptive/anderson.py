"""Anderson acceleration of the resets, whose factors are those of an averaged operator."""

from collections import deque

import numpy as np

from dualnn.geometry.polynomials import Array

DEPTH = 8
"""The earlier steps that are kept. A slice has about as many slow modes as it has modes in time."""
CUTOFF = 1e-14
"""Eigenvalues of their normalised Gram matrix below this are rounding."""


class Anderson:
    """Replaces each step by the combination of recent ones whose next step would be least.

    `weights`, which broadcast to a base state, turn its Euclidean norm into the one to minimise.
    """

    def __init__(self, weights: Array) -> None:
        self.weights = weights
        self._last: tuple[Array, Array] | None = None
        self._step_changes: deque[Array] = deque(maxlen=DEPTH)
        self._result_changes: deque[Array] = deque(maxlen=DEPTH)

    def __call__(self, base: Array, step: Array) -> Array:
        """The step to take from a base state, where the plain iteration would take `step`."""
        weighted, result = (self.weights * step).ravel(), base + step
        if self._last is not None and (length := np.linalg.norm(weighted - self._last[0])) > 0:
            self._step_changes.append((weighted - self._last[0]) / length)
            self._result_changes.append((result - self._last[1]) / length)
        self._last = weighted, result
        if not self._step_changes or not np.isfinite(weighted).all():
            return step
        changes = np.array(self._step_changes)
        shares = np.linalg.lstsq(changes @ changes.T, changes @ weighted, rcond=CUTOFF)[0]
        return step - np.tensordot(shares, np.array(self._result_changes), 1)
