"""PINNacle's problems (github.com/i207M/PINNacle): python benchmarks/pinnacle.py.

It needs the extra `peers`. The references are made here, since PINNacle's own have few digits. Each
is made twice, and the difference shows how far it can be trusted.
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import ngsolve as ng
import numpy as np
import sympy
from cases import cole_hopf
from solvers import fourier, ng_solve_large

import dualnn

SECONDS = 100
UNIT, PLANE = {"x": [0, 1], "y": [0, 1]}, {"x": [-1, 1], "y": [-1, 1]}
LINE = (np.arange(61) + 0.37) / 61
FIFTHS = np.linspace(0.2, 1, 5)
FOUR_HOLES = [(x, y, 0.1) for x in (-0.3, 0.3) for y in (-0.3, 0.3)]
UNEVEN_HOLES = [(0.5, 0.5, 0.2), (0.4, -0.4, 0.4), (-0.2, -0.7, 0.1), (-0.6, 0.5, 0.3)]
PIPES = {
    "large": [(x, y, 1) for x in (-4, 4) for y in (-9, -3, 3, 9)] + [(0, y, 1) for y in (-6, 0, 6)],
    "small": [(x, y, 0.4) for x in (-3.2, 3.2) for y in (-6, 0, 6)],
}


class Entry(NamedTuple):
    """The `reference` takes a level, 0 or 1, and gives values (fields, …) at the `points`."""

    problem: dualnn.Problem
    tol: float
    points: dict[str, np.ndarray]
    reference: Callable[[int], np.ndarray] | None


def stated(domain: dict, fields: str, equations: str, conditions: str, **keys) -> dualnn.Problem:
    lists = {"equations": equations.split(";"), "conditions": conditions.split(";")}
    return dualnn.Problem(domain=domain, fields=fields.split(), **lists, **keys)


def grid(**lines: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(lines, np.ix_(*lines.values()), strict=True))


def perforated(corner: tuple[float, float], holes: dict) -> tuple[dict, dict, dict]:
    """The domain, the keys for its shapes, and points that lie outside the holes."""
    x, y = (line.ravel() for line in np.meshgrid(*(half * (2 * LINE - 1) for half in corner)))
    circles = [circle for group in holes.values() for circle in group]
    kept = np.all([np.hypot(x - a, y - b) > 1.01 * r for a, b, r in circles], axis=0)
    shapes = {name: " + ".join(f"circle{c}" for c in group) for name, group in holes.items()}
    domain = {axis: [-half, half] for axis, half in zip("xy", corner, strict=True)}
    return (
        domain,
        {"shapes": shapes, "region": " - ".join(["box", *holes])},
        {"x": x[kept], "y": y[kept]},
    )


def burgers_1d() -> Entry:
    x = 2 * LINE - 1
    return Entry(
        dualnn.built_in("burgers"), 1e-8, grid(x=x, t=FIFTHS), lambda _: cole_hopf(x, FIFTHS)[None]
    )


def _poisson(half: float, holes: list, k: float, source: Callable, values: dict) -> Entry:
    domain, keys, points = perforated((half, half), {"holes": holes})
    equation = f"-laplacian(u) + {k**2}*u = {source(*sympy.symbols('x y'), sympy.sin)}"
    conditions = f"u = {values['holes']} on holes; u = {values['box']} elsewhere"

    def reference(level: int) -> np.ndarray:
        mesh = ng_solve_large.plate((half, half), {"holes": holes}, half / 12, 7 + level)
        field = ng_solve_large.screened(
            mesh, 7 + level, k, ng.CF(source(ng.x, ng.y, ng.sin)), values
        )
        return ng_solve_large.at_points(mesh, field)(**points)

    return Entry(stated(domain, "u", equation, conditions, **keys), 1e-6, points, reference)


def poisson_2d_c() -> Entry:
    return _poisson(0.5, FOUR_HOLES, 0, lambda *_: 0, {"box": 1, "holes": 0})


def poisson_2d_cg() -> Entry:
    def source(x, y, sin):
        return 10 * (17 + x**2 + y**2) * sin(np.pi * x) * sin(4 * np.pi * y)

    return _poisson(1, UNEVEN_HOLES, 8, source, {"box": 0.2, "holes": 1})


def heat_2d_ms() -> Entry:
    equation = "u_t = u_xx/(500*pi)^2 + u_yy/pi^2"
    problem = stated(
        UNIT | {"t": [0, 5]},
        "u",
        equation,
        "u = sin(20*pi*x)*sin(pi*y) at t = 0; u = 0 on boundary",
    )
    points = grid(x=LINE, y=LINE, t=5 * FIFTHS - 0.9)
    x, y, t = points.values()
    truth = np.sin(20 * np.pi * x) * np.sin(np.pi * y) * np.exp(-(1 + 1 / 625) * t)
    return Entry(problem, 1e-8, points, lambda _: truth[None])


def heat_2d_cg() -> Entry:
    domain, keys, points = perforated((8, 12), PIPES)
    conditions = (
        "u = 0 at t = 0; u_n = 5 - u on large; u_n = 1 - u on small; u_n = 0.1 - u elsewhere"
    )
    problem = stated(domain | {"t": [0, 3]}, "u", "u_t = laplacian(u)", conditions, **keys)
    times, outside = 3 * 2.0 ** np.arange(-4, 1), {"large": 5, "small": 1, "box": 0.1}

    def reference(level: int) -> np.ndarray:
        mesh = ng_solve_large.plate((8, 12), PIPES, 1, 4 + level)
        frames = ng_solve_large.exchanger(mesh, 4 + level, outside, times, 15 * (1 + level))
        return ng_solve_large.at_points(mesh, frames)(**points)[None]

    return Entry(problem, 1e-3, points | {"t": times[:, None]}, reference)


def heat_2d_lt() -> Entry:
    equation = "u_t = 0.001*laplacian(u) + 5*sin(u^2)*(1 + 2*sin(pi*t/4))*sin(4*pi*x)*sin(2*pi*y)"
    conditions = "u = sin(4*pi*x)*sin(3*pi*y) at t = 0; u = 0 on boundary"
    return Entry(stated(UNIT | {"t": [0, 100]}, "u", equation, conditions), 1e-2, {}, None)


def ns_2d_c() -> Entry:
    keys = dualnn.built_in("cavity").to_dict() | {"parameters": {"nu": 0.01}}
    keys["conditions"] = ["u = 4*x*(1 - x) at y = 1", *keys["conditions"][1:]]
    points = dict(zip("xy", (line.ravel() for line in np.meshgrid(LINE, LINE)), strict=True))
    return Entry(
        dualnn.Problem.from_dict(keys),
        1e-6,
        points,
        lambda k: ng_solve_large.smooth_lid(8 + 2 * k)(**points),
    )


def wave_1d_c() -> Entry:
    points = grid(x=LINE, t=LINE)
    x, t = (np.pi * line for line in points.values())
    truth = np.sin(x) * np.cos(2 * t) + np.sin(4 * x) * np.cos(8 * t) / 2
    return Entry(dualnn.built_in("wave"), 1e-8, points, lambda _: truth[None])


def gray_scott() -> Entry:
    problem = stated(
        PLANE | {"t": [0, 200]},
        "u v",
        "u_t = 1e-5*laplacian(u) + 0.04*(1 - u) - u*v^2; v_t = 5e-6*laplacian(v) - 0.1*v + u*v^2",
        "u = 1 - exp(-80*((x + 0.05)^2 + (y + 0.02)^2)) at t = 0; periodic in x;"
        "v = exp(-80*((x - 0.05)^2 + (y - 0.02)^2)) at t = 0; periodic in y",
    )
    line = 2 * LINE - 1

    def reference(level: int) -> np.ndarray:
        return fourier.gray_scott(400 + 112 * level, 200 + 100 * level)(line, line).swapaxes(0, 1)

    return Entry(problem, 1e-2, grid(t=200 * FIFTHS, x=line, y=line), reference)


def kuramoto_sivashinsky() -> Entry:
    equation = "u_t + 100/16*u*u_x + 100/16^2*u_xx + 100/16^4*u_xxxx = 0"
    conditions = "u = cos(x)*(1 + sin(x)) at t = 0; periodic in x"
    line = 2 * np.pi * LINE

    def reference(level: int) -> np.ndarray:
        return fourier.kuramoto_sivashinsky(384 + 128 * level, 20_000 * (1 + level))(line).swapaxes(
            0, 1
        )

    problem = stated({"x": [0, "2*pi"], "t": [0, 1]}, "u", equation, conditions)
    return Entry(problem, 1e-3, grid(t=FIFTHS, x=line), reference)


ENTRIES = {
    "Burgers1d-C": burgers_1d,
    "Poisson2d-C": poisson_2d_c,
    "Poisson2d-CG": poisson_2d_cg,
    "Heat2d-MS": heat_2d_ms,
    "Heat2d-CG": heat_2d_cg,
    "NS2d-C": ns_2d_c,
    "Wave1d-C": wave_1d_c,
    "GS": gray_scott,
    "KS": kuramoto_sivashinsky,
    "Heat2d-LT": heat_2d_lt,
}


def distance(found: np.ndarray, truth: np.ndarray) -> float:
    return max(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(found, truth, strict=True))


if __name__ == "__main__":
    warnings.simplefilter("ignore", dualnn.ConvergenceWarning)
    print("| problem | `tol` | converged | estimate | error | the reference's own | seconds |")
    print("|---" * 7 + "|")
    for name in sys.argv[1:] or ENTRIES:
        problem, tol, points, reference = ENTRIES[name]()
        solution = dualnn.solve(problem, tol, budget=dualnn.Budget(seconds=SECONDS))
        errors = "– | –"
        if reference is not None and solution.whole:
            values, truth = solution(**points), reference(1)
            found = np.array([values[field] for field in problem.specification.tol_fields])
            errors = f"{distance(found, truth):.0e} | {distance(reference(0), truth):.0e}"
        verdict = f"{'yes' if solution.converged else 'no'} | {solution.error_estimate:.0e}"
        print(f"| {name} | {tol:.0e} | {verdict} | {errors} | {solution.seconds:.2g} |", flush=True)
