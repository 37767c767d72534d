"""Problems, truths and tools that several tests share."""

from pathlib import Path

import numpy as np
from scipy.special import ive

import dualnn
from dualnn.solving.job import Monitor

DATA = Path(__file__).parent / "data"
LINE, SQUARE = {"x": [0, 1]}, {"x": [0, 1], "y": [0, 1]}


def rod(end=1, low=0, high=1):
    return {"x": [low, high], "t": [0, end]}


def on_faces(value, axes="xy", field="u"):
    return ";".join(f"{field} = {value} at {axis} = {end}" for axis in axes for end in (0, 1))


def state(domain, equations, conditions, exact=None, fields="u", **keys):
    """A problem in short: lists are split at semicolons, and fields at spaces."""
    return dualnn.Problem(
        domain=domain,
        fields=fields.split(),
        equations=equations.split(";"),
        conditions=conditions.split(";"),
        exact={fields: exact} if isinstance(exact, str) else exact,
        **keys,
    )


def error(solution):
    """The largest true relative error among the declared fields that have an exact solution."""
    errors = solution.errors()
    return max(errors[name]["rel_l2"] for name in solution.problem.fields if name in errors)


VARIED = state(
    rod(2), "u_t + t*u_x = d(where(x < 0.3, 1, 2 + x)*u_x, x) + 1", "u = x at t = 0; periodic in x"
)


ROBIN = state(
    SQUARE,
    "laplacian(u) = (1 + x*y)*u",
    f"{on_faces('x', 'y')}; u = y at x = 0; u_x = 1 - 2*u at x = 1",
)


DRUM = state(
    {"x": [0, 2], "y": [0, 1], "t": [0, 0.2]},
    "u_t = laplacian(u) + x - y",
    "u = 0 at t = 0; u = t*(x - y) at x = 0; u = t*(x - y) at x = 2;" + on_faces("t*(x - y)", "y"),
)


def burgers_series(x, t, nu):
    """The Cole-Hopf solution as a ratio of Bessel series, which suits a moderate viscosity."""
    k = np.arange(1, 60)
    terms = 2 * (-1.0) ** k * ive(k, 1 / (2 * np.pi * nu)) * np.exp(-nu * (np.pi * k) ** 2 * t)
    phases = np.pi * np.outer(x, k)
    heat = ive(0, 1 / (2 * np.pi * nu)) + np.cos(phases) @ terms
    return 2 * nu * np.pi * (np.sin(phases) @ (k * terms)) / heat


class Recorder(Monitor):
    """Keeps the curves, and presses Ctrl-C at the `stop`-th sign of progress."""

    def __init__(self, stop=None):
        self.curves, self.stop, self.calls = [], stop, 0

    def scalars(self, step, values):
        self.curves.append(values)

    def progress(self, fraction, text):
        self.calls += 1
        if self.calls == self.stop:
            raise KeyboardInterrupt


PLANE, DISC = {"x": [-1, 1], "y": [-1, 1]}, "circle(0, 0, 1)"
HARMONIC = "exp(x)*sin(y)"


def harmonic(region, conditions=f"u = {HARMONIC} on boundary", **keys):
    """Laplace's equation on a region, with a known solution."""
    return state(PLANE, "laplacian(u) = 0", conditions, HARMONIC, region=region, **keys)
