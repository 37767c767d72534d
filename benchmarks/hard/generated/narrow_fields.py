"""Narrow data on two axes: in sources, initial values and boundary values."""

from collections.abc import Callable

import numpy as np
from scipy.special import j1

from hard.case import SQUARE, Array, Case, around, on_faces, rod, state
from hard.generated.family import Draw, Family
from hard.generated.shapes import GAUSSIAN, WINDOWS
from hard.truths.formula import Formula
from hard.truths.numerical import Series

family = Family("narrow-2d")


def _numbers(terms: int) -> Array:
    return np.pi * np.arange(1, terms + 1)


def _spot(draw: Draw, shape: str, transform: Callable[[Array, Array, float], Array]) -> Case:
    """Poisson's equation with a smooth source and a small one, whose Fourier transform is given."""
    a, b, width = draw.between(0.2, 0.8), draw.between(0.2, 0.8), draw.scale(4e-3, 4e-2)

    def series(terms: int, x: Array, y: Array) -> list[Array]:
        k = _numbers(terms)
        p, q = np.ix_(k, k)
        source = 4 * np.sin(p * a) * np.sin(q * b) * transform(p, q, width) / width**2
        source[0, 0] += 20
        return [np.sin(np.outer(x, k)) @ (source / (p**2 + q**2)) @ np.sin(np.outer(k, y))]

    equation = f"-laplacian(u) = 20*sin(pi*x)*sin(pi*y) + {shape}/w^2"
    conditions, sharp = on_faces("u = 0", SQUARE), {"x": around(a, width), "y": around(b, width)}
    truth = Series(series, 1200)
    return state(SQUARE, equation, conditions, truth, draw.tol(4), sharp=sharp, a=a, b=b, w=width)


@family.variants(3)
def disc(draw: Draw) -> Case:
    squared = "(x - a)^2 + (y - b)^2"
    shapes = [f"where({squared} < w^2, 1, 0)", f"where(sqrt({squared}) > w, 0, 1)"]
    shapes.append(f"max(0, sign(w^2 - ({squared})))")

    def transform(p: Array, q: Array, w: float) -> Array:
        return 2 * np.pi * w * j1(w * np.hypot(p, q)) / np.hypot(p, q)

    return _spot(draw, draw.in_turn(shapes), transform)


@family.variants(3)
def chip(draw: Draw) -> Case:
    shapes = [
        "where(max(abs(x - a), abs(y - b)) < w, 1, 0)",
        "where(abs(x - a) < w and abs(y - b) < w, 1, 0)",
        "where((x - a)^2 < w^2, 1, 0)*where((y - b)^2 < w^2, 1, 0)",
    ]
    shape = draw.in_turn(shapes)
    return _spot(draw, shape, lambda p, q, w: 4 * np.sin(p * w) * np.sin(q * w) / (p * q))


@family.variants(2)
def laser_spot(draw: Draw) -> Case:
    shapes = ["exp(-((x - a)^2 + (y - b)^2)/w^2)", "exp(-((x - a)/w)^2)*exp(-((y - b)/w)^2)"]
    shape = draw.in_turn(shapes)
    return _spot(draw, shape, lambda p, q, w: np.pi * w**2 * np.exp(-(p**2 + q**2) * w**2 / 4))


@family.variants(3)
def moving_strip(draw: Draw) -> Case:
    centre, speed, width = draw.between(0.1, 0.3), draw.between(0.2, 0.6), draw.scale(1e-3, 2e-2)

    def series(terms: int, x: Array, t: Array) -> list[Array]:
        k = 2 * _numbers(terms)[:, None]
        growth = (np.exp(-1j * k * speed * t) - np.exp(-0.1 * k**2 * t)) / (
            k * (k / 10 - 1j * speed)
        )
        modes = np.exp(1j * np.outer(x - centre, k)) @ (np.sin(k * width) / (k * width) * growth)
        return [1 + 2 * t + 4 * modes.real]

    equation = f"u_t = 0.1*u_xx + ({draw.in_turn(WINDOWS).format(z='(x - v*t)')})/w"
    conditions, truth = "u = 1 at t = 0; periodic in x", Series(series, 1000)
    return state(rod(1), equation, conditions, truth, draw.tol(4), c=centre, v=speed, w=width)


@family.variants(3)
def flash(draw: Draw) -> Case:
    """A source that is narrow in space and short in time."""
    centre, width = draw.between(0.2, 0.8), draw.scale(1e-3, 1e-2)
    start, duration = draw.between(0.1, 0.7), draw.scale(1e-4, 1e-2)

    def series(terms: int, x: Array, t: Array) -> list[Array]:
        k = _numbers(terms)[:, None]
        rate, heated = 0.05 * k**2, np.clip(t - start, 0, duration)
        history = -np.expm1(-rate * heated) / rate * np.exp(-rate * (t - start - heated).clip(0))
        source = (
            2 * np.sqrt(np.pi) * np.sin(k * centre) * np.exp(-((k * width / 2) ** 2)) / duration
        )
        return [1 + np.sin(np.outer(x, k)) @ (source * history)]

    pulse = f"where(abs(t - {start} - s/2) < s/2, 1/s, 0)"
    equation = f"u_t = 0.05*u_xx + {GAUSSIAN.format(z='x')}/w*{pulse}"
    conditions, truth = f"u = 1 at t = 0; {on_faces('u = 1')}", Series(series, 3000)
    sharp = {"x": around(centre, width), "t": around(start + duration, duration)}
    tol = draw.tol(6)
    return state(
        rod(1), equation, conditions, truth, tol, sharp=sharp, c=centre, w=width, s=duration
    )


@family.variants(6)
def hot_spot(draw: Draw) -> Case:
    """Narrow initial values. The time ends before the heat reaches a face."""
    centre, width = draw.between(0.35, 0.65), draw.scale(1e-5, 2e-3)
    window = "(erf((x - c + w)/sqrt(4*t)) - erf((x - c - w)/sqrt(4*t)))/2"
    gaussian = "w/sqrt(w^2 + 4*t)*exp(-(x - c)^2/(w^2 + 4*t))"
    pairs = [(GAUSSIAN, gaussian), (WINDOWS[0], window), (WINDOWS[2], window)]
    shape, spread = draw.in_turn(pairs)
    conditions = f"u = 1 + 0.01/w*{shape.format(z='x')} at t = 0; {on_faces('u = 1')}"
    truth, sharp = Formula(f"1 + 0.01/w*{spread}"), {"x": around(centre, width)}
    tol = draw.tol(6)
    return state(rod(5e-4), "u_t = u_xx", conditions, truth, tol, sharp=sharp, c=centre, w=width)


@family.variants(4)
def boundary_pulse(draw: Draw) -> Case:
    """A short pulse at one end. The time ends before the heat reaches the other."""
    centre, width = draw.between(0.1, 0.8), draw.scale(1e-4, 1e-2)
    step = "where({0} > 0, erfc(x/sqrt(0.016*abs({0}))), 0)".format
    truth = Formula(f"1 + 100*({step('t - c + w')} - {step('t - c - w')})")
    pulse = draw.in_turn(WINDOWS[::2]).format(z="t")
    conditions = f"u = 1 at t = 0; u = 1 + 100*{pulse} at x = 0; u = 1 at x = 1"
    sharp = {"t": around(centre, width) + around(centre + width, width / 100)}
    equation = "u_t = 0.004*u_xx"
    return state(rod(1), equation, conditions, truth, draw.tol(4), sharp=sharp, c=centre, w=width)


@family.variants(3)
def electrode(draw: Draw) -> Case:
    """A narrow Gaussian in the boundary values of Laplace's equation."""
    centre, width = draw.between(0.2, 0.8), draw.scale(5e-4, 1e-2)

    def series(terms: int, x: Array, y: Array) -> list[Array]:
        k = _numbers(terms)[:, None]
        data = 2 * np.sqrt(np.pi) * np.sin(k * centre) * np.exp(-((k * width / 2) ** 2))
        decay = np.exp(-k * y) * np.expm1(-2 * k * (1 - y)) / np.expm1(-2 * k)
        return [1 + np.sin(np.outer(x, k)) @ (data * decay)]

    bottom = f"u = 1 + {GAUSSIAN.format(z='x')}/w at y = 0"
    conditions = f"{bottom}; u = 1 at y = 1; {on_faces('u = 1')}"
    truth, sharp = Series(series, int(4 / width)), {"x": around(centre, width)}
    equation = "laplacian(u) = 0"
    return state(SQUARE, equation, conditions, truth, draw.tol(7), sharp=sharp, c=centre, w=width)


@family.variants(2)
def line_charge(draw: Draw) -> Case:
    """A narrow Lorentzian in the boundary values."""
    centre, width = draw.between(0.2, 0.8), draw.scale(1e-5, 1e-3)
    solution = "1 + w*(y + w)/((x - c)^2 + (y + w)^2)"
    conditions, sharp = on_faces(f"u = {solution}", SQUARE), {"x": around(centre, width)}
    equation, truth = "laplacian(u) = 0", Formula(solution)
    return state(SQUARE, equation, conditions, truth, draw.tol(7), sharp=sharp, c=centre, w=width)


@family.variants(3)
def hyperbola(draw: Draw) -> Case:
    """A window in the product of the axes, which every x passes at a time of its own."""
    domain = {"x": [1, 2], "t": [0, 1]}
    equation = f"u_t = x*({draw.in_turn(WINDOWS).format(z='x*t')})/w"
    truth = Formula("1 + min(max(x*t - c + w, 0), 2*w)/w")
    centre, width = draw.between(0.3, 0.9), draw.scale(1e-4, 1e-2)
    return state(domain, equation, "u = 1 at t = 0", truth, draw.tol(3), c=centre, w=width)
