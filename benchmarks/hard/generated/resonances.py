"""A tiny mismatch in the data excites a short wave near resonance, which no coarse mesh holds."""

from hard.case import LINE, SQUARE, Case, on_faces, state
from hard.generated.family import Draw, Family, short
from hard.truths.formula import Formula

family = Family("resonances")


def _detuned(draw: Draw, most_mode: int) -> dict:
    """A wave number `k` close to a multiple of π, and a mismatch `s` that it amplifies."""
    detuning = draw.scale(1e-5, 1e-2)
    number = f"{draw.whole(most_mode // 5, most_mode)}*pi + {detuning}"
    return {"tol": draw.tol(6), "k": number, "s": short(detuning * draw.scale(0.02, 0.5))}


@family.variants(6)
def fixed_ends(draw: Draw) -> Case:
    conditions, truth = "u = 1 at x = 0; u = 1 + s at x = 1", Formula("1 + s*sin(k*x)/sin(k)")
    return state(LINE, "u_xx + k^2*u = k^2", conditions, truth, **_detuned(draw, 120))


@family.variants(3)
def free_ends(draw: Draw) -> Case:
    conditions, truth = "u_x = 0 at x = 0; u_x = -s*k at x = 1", Formula("1 + s*cos(k*x)/sin(k)")
    return state(LINE, "u_xx + k^2*u = k^2", conditions, truth, **_detuned(draw, 80))


@family.variants(3)
def first_order_pair(draw: Draw) -> Case:
    equations, conditions = "u_x = k*(v - 1); v_x = k*(1 - u)", "u = 1 at x = 0; u = 1 + s at x = 1"
    truth = Formula("1 + s*sin(k*x)/sin(k); 1 + s*cos(k*x)/sin(k)")
    return state(LINE, equations, conditions, truth, fields="u v", **_detuned(draw, 80))


@family.variants(3)
def beam(draw: Draw) -> Case:
    conditions = f"u = 1 at x = 0; u = 1 + s at x = 1; {on_faces('u_xx = 0')}"
    truth = Formula("1 + s/2*(sin(k*x)/sin(k) + sinh(k*x)/sinh(k))")
    return state(LINE, "u_xxxx = k^4*(u - 1)", conditions, truth, **_detuned(draw, 40))


@family.variants(4)
def cavity(draw: Draw) -> Case:
    sides = "u = 1 at y = 0; u = 1 at y = 1"
    conditions = f"u = 1 at x = 0; u = 1 + s*sin(pi*y) at x = 1; {sides}"
    equation = "laplacian(u) + (k^2 + pi^2)*(u - 1) = 0"
    truth = Formula("1 + s*sin(pi*y)*sin(k*x)/sin(k)")
    return state(SQUARE, equation, conditions, truth, **_detuned(draw, 30))
