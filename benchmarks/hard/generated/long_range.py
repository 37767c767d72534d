"""Nonlinear problems over long intervals, too long for Newton's method on the whole box."""

from math import sqrt

import numpy as np
from scipy.integrate import solve_ivp

from hard.case import Array, Case, around, on_faces, rod, state
from hard.generated.family import Draw, Family, short
from hard.truths.formula import Formula
from hard.truths.lines import Lines, mirrored
from hard.truths.numerical import Series
from hard.truths.ordinary import Integrated

family = Family("long-range")

LAYER = 20
"""Beyond this, Blasius' function is a straight line to rounding."""


@family.variants(8)
def axis_not_called_t(draw: Draw) -> Case:
    problems = [
        ("x", "u", "u_x = u*(1 - u)", "u = a/100 at x = 0"),
        ("z", "u", "u_zz + sin(u) = 0", "u = a at z = 0; u_z = 0 at z = 0"),
        ("s", "u v", "u_s = u*(1 - v); v_s = v*(u - 1)", "u = 1 + a at s = 0; v = 1 at s = 0"),
        ("r", "u", "u_rr = a*(1 - u^2)*u_r - u", "u = 2 at r = 0; u_r = 0 at r = 0"),
    ]
    axis, fields, equations, start = draw.in_turn(problems)
    domain, size = {axis: [0, draw.between(15, 40)]}, draw.between(0.5, 2)
    return state(domain, equations, start, Integrated(), draw.tol(), fields, a=size)


@family.variants(2)
def marching_along_a_pipe(draw: Draw) -> Case:
    domain = {"x": [0, 1], "z": [0, draw.between(1, 10)]}
    conditions = f"u = sin(pi*x) at z = 0; {on_faces('u = 0')}"
    truth = Formula("sin(pi*x)*exp(-k*pi^2*z)")
    return state(domain, "u_z = k*u_xx", conditions, truth, draw.tol(8), k=draw.scale(0.02, 0.5))


def _blasius(digits: int, x: Array) -> list[Array]:
    """Any solution with f(0) = f'(0) = 0 can be rescaled so that its slope tends to 1."""
    result = solve_ivp(
        lambda _, f: [f[1], f[2], -f[0] * f[2] / 2],
        (0, LAYER),
        [0, 0, 1],
        "DOP853",
        rtol=10.0**-digits,
        atol=1e-16,
        dense_output=True,
    )
    scale = result.y[1, -1] ** -0.5
    inner = np.minimum(x, LAYER)
    return [scale * result.sol(scale * inner)[0] + x - inner]


@family.variants(5)
def blasius(draw: Draw) -> Case:
    length = draw.scale(LAYER, 3000)
    equation = "f_xxx + f*f_xx/2 = 0"
    conditions = f"f = 0 at x = 0; f_x = 0 at x = 0; f_x = 1 at x = {length}"
    guess, sharp = draw.in_turn([{"f": "x - 1 + exp(-x)"}, {}]), {"x": around(0, 2)}
    truth = Series(_blasius, 13)
    return state({"x": [0, length]}, equation, conditions, truth, draw.tol(7), "f", sharp, guess)


@family.variants(4)
def fisher_wave(draw: Draw) -> Case:
    """The travelling wave of Ablowitz and Zeppetella. Any error ahead of it grows like exp(t)."""
    end = draw.scale(10, 80)
    domain = {"x": [-20, short(20 + 5 * end / sqrt(6))], "t": [0, end]}
    wave = "1/(1 + exp(x/sqrt(6) - 5*t/6))^2"
    conditions = f"u = {wave} at t = 0; {on_faces(f'u = {wave}', domain)}"
    return state(domain, "u_t = u_xx + u*(1 - u)", conditions, Formula(wave), draw.tol(6))


@family.variants(2)
def fisher_invasion(draw: Draw) -> Case:
    """The time is as long as the reference allows, whose own rounding grows like exp(t)."""
    domain, truth = rod(draw.between(12, 18), 40), Lines(mirrored, 256)
    start = f"u = {draw.between(0.1, 0.9)}*exp(-x^2/4) at t = 0"
    conditions = f"{start}; {on_faces('u_x = 0', domain)}"
    return state(domain, "u_t = u_xx + u*(1 - u)", conditions, truth, draw.tol(5))
