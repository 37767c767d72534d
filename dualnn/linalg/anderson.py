"""Anderson acceleration of the resets, whose factors are those of an averaged operator."""

import numpy as np

from dualnn.arrays import Array

DEPTH = 8
"""The earlier steps that are kept. A slice has about as many slow modes as it has modes in time."""
CUTOFF = 1e-14
"""Eigenvalues of their normalised Gram matrix below this are rounding."""


class Anderson:
    """Replaces each step by the combination of recent ones whose next step would be least.

    `weights`, which broadcast to a base state, turn its Euclidean norm into the one to minimise.
    """

    def __init__(self, weights: Array) -> None:
        self.weights, self._count = weights, 0
        self._last: tuple[Array, Array] | None = None
        self._changes = np.zeros((2, DEPTH, 0))  # of the steps and of their results, in a ring
        self._gram = np.zeros((DEPTH, DEPTH))

    def __call__(self, base: Array, step: Array) -> Array:
        """The step to take from a base state, where the plain iteration would take `step`."""
        weighted, result = (self.weights * step).ravel(), (base + step).ravel()
        if not np.isfinite(weighted).all():
            return step
        if self._last is None:
            self._changes = np.empty((2, DEPTH, step.size))
        else:
            self._remember(weighted - self._last[0], result - self._last[1])
        self._last, kept = (weighted, result), min(self._count, DEPTH)
        if not kept or not np.isfinite(self._gram).all():
            return step
        steps, results = self._changes[:, :kept]
        shares = np.linalg.lstsq(self._gram[:kept, :kept], steps @ weighted, rcond=CUTOFF)[0]
        return step - (shares @ results).reshape(step.shape)

    def _remember(self, step_change: Array, result_change: Array) -> None:
        if not (length := np.linalg.norm(step_change)) > 0:
            return
        slot, self._count = self._count % DEPTH, self._count + 1
        np.divide(step_change, length, out=self._changes[0, slot])
        np.divide(result_change, length, out=self._changes[1, slot])
        kept = min(self._count, DEPTH)
        products = self._changes[0, :kept] @ self._changes[0, slot]
        self._gram[slot, :kept] = self._gram[:kept, slot] = products
