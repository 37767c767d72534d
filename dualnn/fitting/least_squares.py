"""The linearised fit: its smoothing, its step and its covariance."""

from bisect import bisect_left

import numpy as np
from scipy.linalg import null_space

from dualnn.arrays import Array
from dualnn.fitting.trials import Linearised

WEIGHTS = (1e-13, 1e7)
"""The range of a function's penalty, relative to what the measurements weigh on its splines."""
FIRST_WEIGHT = 1e4
FASTEST_FALL = 100
"""A weight falls at most so much in a step. Far from the optimum, the linearised fit would follow
the problem's curvature as if it were data."""
WEIGHT_STEP = 1.5
"""Weights are tried at this ratio, …"""
BETTER = 0.05
"""… and change only if that raises twice the log-likelihood by more than this."""
RIDGE = 1e-7
"""Directions that weigh less than this share are held still, whatever the damping."""
UNSURE = 3
"""The Jacobian's relative error is taken to be so many times the tolerance."""
INVOLVED = 1e-3
"""An unknown takes part in a direction of which it has this share."""
DAMPINGS = np.geomspace(RIDGE, 1e8, 61)


def _triangle(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


class LeastSquares:
    """‖Jd + r‖² + Σ weight × ‖second differences of z + d‖², for a step d from the vector z."""

    def __init__(self, linearised: Linearised) -> None:
        trial, self.count = linearised.trial, len(linearised.jacobian)
        self.variables, self.vector = trial.variables, trial.vector
        reduced = _triangle(np.column_stack([linearised.jacobian, trial.residuals]))
        self.triangle, self.residuals = reduced[:, :-1], reduced[:, -1]
        # Weaker directions than this may be the solver's error, and would be followed far.
        self._ridge = max(RIDGE, trial.solution.error_estimate, UNSURE * trial.tol)
        self.roughness = self.variables.roughness
        spans = [self.variables.spans[name] for name in self.variables.splines]
        self._units = np.array(
            [
                np.sum(self.triangle[:, span] ** 2) / np.sum(rows**2)
                for span, rows in zip(spans, self.roughness, strict=True)
            ]
        )

    def _stacked(self, weights: Array) -> tuple[Array, Array]:
        penalties = [
            weight**0.5 * rows for weight, rows in zip(weights, self.roughness, strict=True)
        ]
        right = [self.residuals, *(rows @ self.vector for rows in penalties)]
        return np.concatenate([self.triangle, *penalties]), np.concatenate(right)

    def penalty(self, weights: Array, vector: Array) -> float:
        return float(weights @ [np.sum((rows @ vector) ** 2) for rows in self.roughness])

    def gain(self, weights: Array, step: Array) -> float:
        """How far a step should lower the sum of squares."""
        matrix, right = self._stacked(weights)
        return float(-(change := matrix @ step) @ (2 * right + change))

    def _norms(self) -> Array:
        """What the measurements weigh on each unknown, or 1."""
        norms = self.variables.sizes(np.linalg.norm(self.triangle, axis=0))
        return np.where(norms > 0, norms, 1)

    def _factor(self, weights: Array) -> Array:
        """The triangle (n + 1, n + 1) of the whole problem, in columns of about unit norm."""
        matrix, right = self._stacked(weights)
        ridge = RIDGE * np.eye(len(self.vector) + 1)[:-1]
        return _triangle(np.vstack([np.column_stack([matrix / self._norms(), right]), ridge]))

    def smoothing(self, earlier: Array | None) -> tuple[Array, bool]:
        """The weights of the greatest restricted likelihood, and whether they could be reached."""
        if earlier is None or not earlier.all():
            return FIRST_WEIGHT * self._units, not len(self._units) or not self._units.any()
        ranks = np.array([np.linalg.matrix_rank(rows) for rows in self.roughness])
        freedom = max(self.count - len(self.vector) + ranks.sum(), 1)

        def deviance(weights: Array) -> float:
            logs = 2 * np.log(np.abs(np.diag(self._factor(weights))) + np.finfo(float).tiny)
            return float(freedom * logs[-1] + logs[:-1].sum() - ranks @ np.log(weights))

        weights, is_reached = earlier.copy(), True
        for index in np.flatnonzero(self._units):
            low, high = np.multiply(WEIGHTS, self._units[index])
            least = np.clip(earlier[index] / FASTEST_FALL, low, high)
            options = np.geomspace(least, high, 2 + int(np.log(high / least) / np.log(WEIGHT_STEP)))
            tried = np.tile(weights, (len(options), 1))
            tried[:, index] = options
            best = int(np.argmin(values := list(map(deviance, tried))))
            is_reached &= best > 0 or least == low
            if best == 0 or values[best] < deviance(weights) - BETTER:
                weights = tried[best]
        return weights, is_reached

    def step(self, weights: Array, bounds: Array, sizes: Array, radius: float = np.inf) -> Array:
        """The least damped one that changes no unknown by more than `radius` times its size, and
        keeps the vector within `bounds` (2, n)."""
        from scipy.optimize import lsq_linear  # slow to import

        matrix, right = self._stacked(weights)
        matrix, unit = matrix * sizes, np.linalg.norm(self.triangle * sizes, axis=0).max() or 1.0
        room, ridge = (bounds - self.vector) / sizes, self._ridge * self._norms() * sizes

        def damped(damping: float) -> Array:
            rows = np.vstack([matrix, np.diag(np.hypot(ridge, damping * unit))]) / unit
            wanted = np.append(-right, np.zeros(len(sizes))) / unit
            length = np.linalg.norm(wanted) or 1.0
            return length * lsq_linear(rows, wanted / length, room / length, "bvls", tol=1e-14).x

        def fits(step: Array) -> bool:
            return bool(np.abs(step).max() <= radius)

        if not fits(found := damped(0)):
            least = bisect_left(DAMPINGS[:-1], True, key=lambda damping: fits(damped(damping)))
            found = damped(DAMPINGS[least])
        return np.clip(self.vector + sizes * found, *bounds) - self.vector

    def inverse(self, weights: Array) -> tuple[Array, float]:
        """The covariance (n, n) for a noise of 1, and the degrees of freedom that are left."""
        root = np.linalg.inv(self._factor(weights)[:-1, :-1]) / self._norms()[:, None]
        return root @ root.T, self.count - float(np.sum((self.triangle @ root) ** 2))

    def weakest(self) -> tuple[float, list[str]]:
        """The least singular value of the Jacobian in unit columns, and the unknowns that its
        direction involves. A function may only be scaled, or change by a linear one."""
        directions, owners = [], []
        for name, span in self.variables.spans.items():
            basis = np.eye(1)
            if name in self.variables.splines:
                basis = null_space(self.variables.splines[name].roughness())
                rest = self.vector[span] - basis @ (basis.T @ self.vector[span])
                if np.linalg.norm(rest) > RIDGE**0.5 * np.linalg.norm(self.vector[span]):
                    basis = np.column_stack([basis, rest])
            directions.append(self.triangle[:, span] @ basis)
            owners += [name] * basis.shape[1]
        matrix = np.hstack(directions)
        norms = np.linalg.norm(matrix, axis=0)
        padded = np.vstack([matrix / np.where(norms > 0, norms, 1), np.zeros((len(owners),) * 2)])
        _, values, vectors = np.linalg.svd(padded, full_matrices=False)
        involved = np.abs(vectors[-1]) > INVOLVED
        return float(values[-1]), list(dict.fromkeys(np.array(owners)[involved].tolist()))
