"""The linearised fit: its smoothing, its step and its covariance."""

from bisect import bisect_left

import numpy as np
from scipy.linalg import null_space

from dualnn.arrays import Array
from dualnn.fitting.jacobian import Linearised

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
UNTOUCHED = 1e-6
"""An unknown rests on no quantity that gives less than this share of its variance."""
DAMPINGS = np.geomspace(RIDGE, 1e8, 61)


def _triangle(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


class LeastSquares:
    """‖Jd + r‖² + Σ weight × ‖second differences of z + d‖², for a step d from the vector z."""

    def __init__(self, linearised: Linearised) -> None:
        trial, self.count = linearised.trial, len(linearised.jacobian)
        self.variables, self.vector = trial.variables, trial.vector
        rows = np.column_stack([linearised.jacobian, trial.residuals])
        self._quantities, self._counts = list(map(_triangle, trial.split(rows))), trial.counts
        reduced = _triangle(np.vstack(self._quantities))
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

    def _orthonormal(self, weights: Array, factors: Array) -> tuple[Array, list[Array], Array]:
        """With each quantity's residuals divided by a factor: the root R (n, n) of the inverse
        normal matrix, and the rows (…, n + 1) of the quantities and of the rest, with R applied to
        their first n columns."""
        matrix, right = self._stacked(weights)
        ridge = RIDGE * np.diag(np.append(self._norms(), 0))
        rest = np.vstack([np.column_stack([matrix, right])[len(self.triangle) :], ridge])
        parts = [*(rows / f for rows, f in zip(self._quantities, factors, strict=True)), rest]
        triangle = _triangle(np.vstack(parts)[:, :-1] / self._norms())
        root = np.linalg.inv(triangle) / self._norms()[:, None]
        *own, rest = (np.column_stack([rows[:, :-1] @ root, rows[:, -1]]) for rows in parts)
        return root, own, rest

    def freedoms(self, weights: Array) -> Array:
        """The degrees of freedom (quantities,) that are left: the rows less their leverages."""
        return self.refitted(weights, np.ones(len(self._counts)))[1]

    def refitted(self, weights: Array, factors: Array) -> tuple[Array, Array]:
        """Each quantity's sum of squares and its freedom, at the optimum that there would be if its
        residuals were divided by a factor. Bounds are ignored."""
        _, own, rest = self._orthonormal(weights, factors)
        step = np.append(-sum(rows[:, -1] @ rows[:, :-1] for rows in (*own, rest)), 1)
        squares = factors**2 * [np.sum((rows @ step) ** 2) for rows in own]
        return squares, self._counts - np.array([np.sum(rows[:, :-1] ** 2) for rows in own])

    def covariance(self, weights: Array, variances: Array, freedoms: Array) -> Array:
        """(n, n), for residuals with some variances (quantities,), which need not be equal. It is
        infinite for the unknowns that rest on an infinite one.

        Weights that were estimated, with some `freedoms`, favour a quantity that is near by chance.
        Meier's correction allows for that, where an unknown rests on several.
        """
        root, own, rest = self._orthonormal(weights, np.ones(len(variances)))
        *parts, prior = ((part := rows[:, :-1] @ root.T).T @ part for rows in (*own, rest))
        is_known = np.isfinite(variances)
        known = np.where(is_known, variances, 0)
        found = np.tensordot(known, parts, 1) + np.average(known, weights=self._counts) * prior
        shares = np.array(list(map(np.diag, parts))) / np.sum(root**2, axis=1)
        others = shares.sum(axis=0) - shares
        factors = np.sqrt(1 + 4 / np.maximum(freedoms, 1) @ (shares * others))
        found *= np.outer(factors, factors)
        is_infinite = shares[~is_known].sum(axis=0) > UNTOUCHED
        found[is_infinite, is_infinite] = np.inf
        return found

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
