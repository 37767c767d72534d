"""SciPy's solve_bvp, and Chebyshev collocation written for each problem, as the classical best.

For the boundary layer and Burgers, the Chebyshev points are mapped by hand towards the layer.
"""

from functools import partial

import numpy as np
from cases import ALPHA, NU, TIMES, Ladder, Result
from scipy.integrate import solve_bvp, solve_ivp
from scipy.interpolate import BarycentricInterpolator
from scipy.linalg import solve_sylvester


def _chebyshev(degree: int, low: float = 0) -> tuple[np.ndarray, np.ndarray]:
    """Lobatto points on [low, 1] and their differentiation matrix."""
    x = low + (1 - low) * (1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2
    weights = (-1.0) ** np.arange(degree + 1) * np.r_[0.5, np.ones(degree - 1), 0.5]
    matrix = weights / weights[:, None] / (x[:, None] - x + np.eye(degree + 1))
    return x, matrix - np.diag(matrix.sum(axis=1))


def _lines(
    rates: object, start: np.ndarray, method: str, tol: float, **options: object
) -> np.ndarray:
    return solve_ivp(rates, (0, 1), start, method, TIMES, rtol=tol, atol=tol, **options).y


def _padded(inner: np.ndarray) -> np.ndarray:
    return np.pad(inner, [(1, 1), (0, 0)])


def _heat(degree: int, tol: float) -> Result:
    x, first = _chebyshev(degree)
    extend = np.vstack([np.zeros(degree - 1), np.eye(degree - 1), -first[-1, 1:-1] / first[-1, -1]])
    matrix = (first @ first @ extend)[1:-1]
    u = _lines(
        lambda _, u: matrix @ u, np.sin(np.pi * x[1:-1] / 2), "LSODA", tol, jac=lambda *_: matrix
    )
    return lambda points, _: 1 + BarycentricInterpolator(x, extend @ u)(points)


def _wave(degree: int, tol: float) -> Result:
    x, first = _chebyshev(degree)
    inner, count = 4 * (first @ first)[1:-1, 1:-1], degree - 1
    start = np.append(np.sin(np.pi * x[1:-1]) + np.sin(4 * np.pi * x[1:-1]) / 2, np.zeros(count))
    u = _lines(lambda _, u: np.append(u[count:], inner @ u[:count]), start, "DOP853", tol)[:count]
    return lambda points, _: BarycentricInterpolator(x, _padded(u))(points)


def _burgers(degree: int, tol: float) -> Result:
    s, first = _chebyshev(degree, -1)
    x, first = np.sinh(6 * s) / np.sinh(6), first * np.sinh(6) / (6 * np.cosh(6 * s))[:, None]
    second, first = NU * (first @ first)[1:-1, 1:-1], first[1:-1, 1:-1]
    u = _lines(
        lambda _, u: second @ u - u * (first @ u),
        -np.sin(np.pi * x[1:-1]),
        "LSODA",
        tol,
        jac=lambda _, u: second - u[:, None] * first - np.diag(first @ u),
    )
    return lambda p, _: BarycentricInterpolator(s, _padded(u))(np.arcsinh(p * np.sinh(6)) / 6)


def _layer(degree: int, _: float) -> Result:
    s, first = _chebyshev(degree)
    stretch = np.arcsinh(ALPHA)
    first = -first * (ALPHA / (stretch * np.cosh(stretch * s)))[:, None]
    matrix = first @ first - ALPHA * first
    u = np.r_[1, np.linalg.solve(matrix[1:-1, 1:-1], -matrix[1:-1, 0]), 0]
    return lambda x, _: BarycentricInterpolator(s, u[:, None])(
        np.arcsinh(ALPHA * (1 - x)) / stretch
    )


def _helmholtz(degree: int, _: float) -> Result:
    (x, first), k = _chebyshev(degree), 4 * np.pi
    matrix = -(first @ first)[1:-1, 1:-1] - k**2 / 2 * np.eye(degree - 1)
    wave = k * np.sin(k * x[1:-1])
    u = np.pad(solve_sylvester(matrix, matrix.T, np.outer(wave, wave)), 1)
    return lambda a, b: BarycentricInterpolator(x, BarycentricInterpolator(x, u.T)(b).T)(a)


def _spectral(run: object, first: float) -> Ladder:
    for k in range(20):
        degree = round(first * 1.12**k)
        for tol in (1e-4, 1e-7, 1e-10) if run in (_heat, _wave, _burgers) else (0,):
            yield f"degree {degree}, tol {tol:g}", partial(run, degree, tol)


def _bvp(tol: float) -> Result:
    x = np.linspace(0, 1, 11)
    found = solve_bvp(
        lambda _, y: ALPHA * y[[1, 1]],
        lambda low, high: np.array([low[0], high[0] - 1]),
        x,
        np.stack([x, 0 * x]),
        tol=tol,
        max_nodes=10**6,
    )
    return lambda points, _: found.sol(points)[0][:, None]


def ladders(name: str) -> dict[str, Ladder]:
    settings = {
        "heat": (_heat, 4),
        "boundary layer": (_layer, 24),
        "wave": (_wave, 12),
        "Helmholtz": (_helmholtz, 12),
        "Burgers": (_burgers, 30),
    }
    found = {"spectral": _spectral(*settings[name])}
    if name == "boundary layer":
        found["solve_bvp"] = ((f"tol 1e-{k}", partial(_bvp, 10.0**-k)) for k in range(1, 10))
    return found
