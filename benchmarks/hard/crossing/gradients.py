"""Gradients by a parameter a, on which the manufactured solution depends."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import sympy
import torch
from sympy import Expr, cos, exp, pi, sin

import dualnn
from hard.case import Case
from hard.crossing.choices import Feature, never
from hard.crossing.draft import Draft
from hard.crossing.features.geometry import PLANES
from hard.crossing.features.solutions import swing, wave
from hard.crossing.outputs import last_moment, place, point, volume
from hard.crossing.statement import stated
from hard.crossing.symbols import a, exact, numeric, real_part, x
from hard.generated.family import Draw
from hard.verdict import Examiner, Finding, Verdict

LEAST_SHARE, TOLERANCES = 0.01, 100
"""A gradient may be off by the larger of this share of its size and so many tolerances."""

parameter = Feature("parameter")


def vary(draft: Draft, value: float, variation: Expr) -> None:
    draft.parameters["a"], draft.values[a] = value, exact(value)
    draft.modes["u"].append((a - exact(value)) * variation)


@parameter.option
def in_source(draft: Draft, draw: Draw) -> None:
    ramp = draft.clock**2 if draft.order else 1
    vary(draft, draw.between(0.5, 2), draft.bubble**2 * wave(draft, draw) * ramp)


@parameter.option
def in_coefficient(draft: Draft, draw: Draw) -> None:
    vary(draft, draw.between(0.5, 2), wave(draft, draw) * swing(draft, draw))
    draft.diffusivity *= a
    draft.terms["u"].append("a*u")


@parameter.option
def in_condition(draft: Draft, draw: Draw) -> None:
    """The variation is a layer that the solution itself lacks, and may be the operator's own."""
    steepness = draw.whole(3, 10 if draft.patches else 60)
    vary(draft, 0.0, exp(-steepness * draft.depth) * (draft.clock**2 if draft.order else 1))
    if not draft.order and draft.diffusivity == 1:
        draft.reaction = exact(steepness**2)


never(parameter="in_condition", geometry="ode periodic")


@parameter.option
def in_initial_value(draft: Draft, draw: Draw) -> None:
    """The variation is a free mode of the plainest equation, which a source then need not show."""
    number = draw.whole(1, 4)
    if draft.space:
        shape = sin(2 * pi * x) if draft.periodic else cos(number * pi * x)
        square = (2 if draft.periodic else number) ** 2 * pi**2
    else:
        shape, square = 1, exact((3 * number) ** draft.order)
        draft.reaction = square
    free = exp(-square * draft.clock) if draft.order == 1 else cos(sympy.sqrt(square) * draft.clock)
    vary(draft, 0.0, shape * free)


never(parameter="in_initial_value", time="steady")


@parameter.option
def in_place(draft: Draft, draw: Draw) -> None:
    """The solution does not depend on a, which is where its value is taken."""
    value = draw.between(0.52, 0.58) if draft.region else draw.between(0.1, 0.9)
    draft.parameters["a"], draft.values[a] = value, exact(value)


@parameter.option
def in_probe(draft: Draft, draw: Draw) -> None:
    """It places a value in the equation."""
    vary(draft, draw.between(0.3, 0.8), wave(draft, draw) * swing(draft, draw))
    draft.terms["u"].append("0.2*value(u at x = a)")
    draft.needs_reaction = True


never(parameter="in_probe", geometry=f"ode {PLANES}")
# The source would hold the switch that the parameter passes.
never(parameter="in_probe", material="jump")


@dataclass
class Gradient(Examiner):
    """The derivative of `text` by a, with its natural size."""

    text: str
    true: float
    size: float
    may_refuse: bool
    tensor: torch.Tensor

    def prepare(self, problem: dualnn.Problem) -> dualnn.Problem:
        return problem.with_parameters(a=self.tensor)

    def examine(self, case: Case, solution: dualnn.Solution) -> Finding:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result = solution.evaluate(self.text)
                (slope,) = torch.autograd.grad(result, self.tensor, materialize_grads=True)
            except dualnn.ProblemError as refusal:
                is_honest = self.may_refuse or "budget.seconds" in str(refusal)
                return Finding(Verdict.FAILED if is_honest else Verdict.REFUSED, str(refusal))
        if abs(slope.item() - self.true) <= max(LEAST_SHARE, TOLERANCES * case.tol) * self.size:
            return Finding(Verdict.RIGHT)
        message = f"The gradient of {self.text} is {slope.item():.6g}, not {self.true:.6g}."
        said = [str(w.message) for w in caught if issubclass(w.category, UserWarning)]
        return Finding(Verdict.FAILED if said else Verdict.FALSE, " ".join([message, *said]))

    def __str__(self) -> str:
        return f"the derivative of {self.text} by a is {self.true:.10g}"


def with_gradient(draft: Draft, draw: Draw) -> Case:
    field, axis = real_part(draft.solution()["u"]), draft.axes[0]
    is_placed = not field.has(a)
    slope = draft.explicit(field.diff(axis if is_placed else a))
    samples = numeric(slope, draft.axes)(*draft.scatter(2000, draw.generator()))
    size, at = np.sqrt(np.mean(samples**2)), point(draft, draw)
    if is_placed:
        at |= {s: sympy.S.Zero for s in draft.space[1:] if draft.region}
        others = place(draft, {s: value for s, value in at.items() if s != axis})
        moved = draft.units.text(f" at {axis} = a", 0) + others.replace(" at", ",")
        text, true = f"value({draft.real}{moved})", slope.xreplace(at | {axis: draft.values[a]})
        # Where the field is flat, its own size over the length of the axis gives the scale.
        size = max(size, 1)
    elif draw.one_of([True, False]):
        text, true = f"value({draft.real}{place(draft, at)})", slope.xreplace(at)
    else:
        moment = last_moment(draft)
        switches = [switch.xreplace(moment) for switch in draft.switches]
        text = f"integral({draft.real}{place(draft, moment)})"
        true = volume(draft) * draft.integral(slope.xreplace(moment), switches)
        size *= volume(draft) * draft.integral(sympy.S.One)
    unit = float(draft.units.of("u"))
    tensor = torch.tensor(draft.parameters["a"], dtype=torch.float64, requires_grad=True)
    true, may_refuse = unit * float(true), draft.has_field_switch
    examiner = Gradient(text, true, max(unit * float(size), abs(true)), may_refuse, tensor)
    return replace(stated(draft), examiner=examiner)
