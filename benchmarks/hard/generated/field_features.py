"""A narrow feature in a function of a field. Where and when it acts is not known beforehand."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import erf

from hard.case import LINE, Array, Case, around, on_faces, rod, span, state
from hard.generated.family import Draw, Family
from hard.generated.shapes import GAUSSIAN, LORENTZIAN, WINDOWS
from hard.truths.numerical import inverse
from hard.truths.ordinary import Integrated

family = Family("field-features")

# Each bump with its antiderivative in (u − c)/w.
INTEGRABLE = [
    (GAUSSIAN, lambda z: np.sqrt(np.pi) / 2 * erf(z)),
    (WINDOWS[0], lambda z: np.clip(z, -1, 1)),
    (LORENTZIAN, np.arctan),
    ("(1 - tanh(({z} - c)/w)^2)", np.tanh),
]


@dataclass(frozen=True)
class Capacity:
    """The function 1 + bump(u)/w, and its integral from zero, the enthalpy."""

    text: str
    antiderivative: Callable[[Array], Array]
    c: float
    w: float

    @classmethod
    def drawn(cls, draw: Draw, narrowest: float) -> "Capacity":
        shape, antiderivative = draw.in_turn(INTEGRABLE)
        text = f"(1 + {shape.format(z='u')}/w)"
        return cls(text, antiderivative, draw.between(1, 5), draw.scale(narrowest, 3e-2))

    def enthalpy(self, u: Array) -> Array:
        return (
            u + self.antiderivative((u - self.c) / self.w) - self.antiderivative(-self.c / self.w)
        )

    def melting(self) -> Array:
        """The enthalpies at which the bump is passed."""
        return self.enthalpy(np.array(around(self.c, self.w)))


@family.variants(8)
def latent_heat(draw: Draw) -> Case:
    heat = Capacity.drawn(draw, 1e-4)
    equation, sharp = f"{heat.text}*u_t = 1", {"t": heat.melting()}
    truth, tol = inverse(heat.enthalpy, lambda t: t, 0, 10), draw.tol(8)
    return state(span(10), equation, "u = 0 at t = 0", truth, tol, sharp=sharp, c=heat.c, w=heat.w)


@family.variants(4)
def conductivity_peak(draw: Draw) -> Case:
    heat = Capacity.drawn(draw, 1e-3)
    total = heat.enthalpy(np.array(10.0))
    equation, conditions = f"d({heat.text}*u_x, x) = 0", "u = 0 at x = 0; u = 10 at x = 1"
    truth, sharp = inverse(heat.enthalpy, lambda x: total * x, 0, 10), {"x": heat.melting() / total}
    return state(LINE, equation, conditions, truth, draw.tol(7), sharp=sharp, c=heat.c, w=heat.w)


@family.variants(4)
def melting_rod(draw: Draw) -> Case:
    """Capacity and conductivity share the peak, so the enthalpy obeys the linear heat equation."""
    heat = Capacity.drawn(draw, 1e-3)

    def enthalpy(x: Array, t: Array) -> Array:
        return t - np.expm1(-(np.pi**2) * t) * np.cos(np.pi * x) / np.pi**2

    equation = f"{heat.text}*u_t = d({heat.text}*u_x, x) + 1 + cos(pi*x)"
    conditions = f"u = 0 at t = 0; {on_faces('u_x = 0')}"
    truth, sharp = inverse(heat.enthalpy, enthalpy, -1, 11), {"t": heat.melting()}
    return state(rod(10), equation, conditions, truth, draw.tol(5), sharp=sharp, c=heat.c, w=heat.w)


@family.variants(5)
def barrier(draw: Draw) -> Case:
    """A particle meets a thin potential barrier that is too high for it."""
    centre, width, height = draw.between(0.5, 3), draw.scale(1e-3, 3e-2), draw.between(0.7, 3)
    equation = f"u_tt = 2*V*(u - c)/w^2*{GAUSSIAN.format(z='u')}"
    start, truth = "u = 0 at t = 0; u_t = 1 at t = 0", Integrated(atol=1e-15, max_step=width)
    return state(span(5), equation, start, truth, draw.tol(8), c=centre, w=width, V=height)


@family.variants(3)
def trap(draw: Draw) -> Case:
    """The rate has two zeros close together, and the solution never passes the first."""
    centre, width = draw.between(1, 4), draw.scale(2e-3, 3e-2)
    equation = f"u_t = 1 - 2*{GAUSSIAN.format(z='u')}"
    truth = Integrated(atol=1e-15, max_step=width)
    return state(span(6), equation, "u = 0 at t = 0", truth, draw.tol(8), c=centre, w=width)
