"""py-pde, once compiled: with its own explicit steppers, and with SciPy's banded LSODA."""

from functools import partial

import numpy as np
import pde
from cases import NU, TIMES, Ladder, Result
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline


def _problem(name: str, cells: int) -> tuple[object, object, float]:
    """The equation, the initial state and a stable step."""
    grid = pde.CartesianGrid([[-1 if name == "Burgers" else 0, 1]], cells)
    field, width = partial(pde.ScalarField.from_expression, grid), grid.discretization[0]
    if name == "heat":
        ends = {"x-": {"value": 1}, "x+": {"derivative": 0}}
        return pde.DiffusionPDE(1, bc=ends), field("1 + sin(pi*x/2)"), 0.45 * width**2
    if name == "wave":
        start = pde.FieldCollection([field("sin(pi*x) + sin(4*pi*x)/2"), field("0")])
        return pde.WavePDE(2, bc={"value": 0}), start, 0.5 * width
    equation = pde.PDE({"u": f"{NU}*laplace(u) - u*d_dx(u)"}, bc={"value": 0})
    return equation, field("-sin(pi*x)"), min(width, 0.6 * width**2 / NU)


def _interpolated(start: object, snapshots: np.ndarray) -> Result:
    return lambda x, _: CubicSpline(start.grid.axes_coords[0], snapshots)(x)


def _stepped(stepper: object, start: object) -> Result:
    state, snapshots = start.copy(), []
    for begin, end in zip([0, *TIMES], TIMES, strict=False):
        stepper(state, begin, end)
        snapshots.append(np.atleast_2d(state.data)[0].copy())
    return _interpolated(start, np.transpose(snapshots))


def _explicit(name: str) -> Ladder:
    for cells in {
        "heat": (16, 100, 250),
        "wave": (500, 2000, 8000),
        "Burgers": (1000, 2000, 4000),
    }[name]:
        equation, start, step = _problem(name, cells)
        solver = pde.EulerSolver if name == "heat" else pde.RungeKuttaSolver
        step = TIMES[0] / np.ceil(TIMES[0] / step)
        stepper = solver(equation, backend="numba", adaptive=False).make_stepper(start, step)
        stepper(start.copy(), 0.0, step)
        yield f"{cells} cells", partial(_stepped, stepper, start)


def _integrated(rates: object, start: object, tol: float) -> Result:
    options = {"t_eval": TIMES, "rtol": tol, "atol": tol, "lband": 1, "uband": 1}
    found = solve_ivp(lambda t, u: rates(u, t), (0, 1), start.data, "LSODA", **options)
    return _interpolated(start, found.y)


def _lsoda(name: str) -> Ladder:
    for cells in {"heat": (16, 280, 2000), "Burgers": (1000, 2000, 8000, 24000)}[name]:
        equation, start, _ = _problem(name, cells)
        rates = equation.make_pde_rhs(start, backend="numba")
        rates(start.data, 0.0)
        yield (
            f"{cells} cells",
            partial(_integrated, rates, start, (0.03 if name == "heat" else 10) / cells**2),
        )


def ladders(name: str) -> dict[str, Ladder]:
    explicit = {"py-pde": _explicit(name)} if name in ("heat", "wave", "Burgers") else {}
    return explicit | ({"py-pde with LSODA": _lsoda(name)} if name in ("heat", "Burgers") else {})
