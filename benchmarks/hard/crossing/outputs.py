"""Outputs with known values, and whether their stated errors are true."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import sympy
from sympy import Expr

import dualnn
from hard.case import Case
from hard.crossing import quadrature
from hard.crossing.draft import LINE_CELLS, Draft
from hard.crossing.statement import stated
from hard.crossing.symbols import Below, exact, n_x, n_y, numeric, real_part, t
from hard.generated.family import Draw
from hard.verdict import Examiner, Finding, Verdict

FACTOR = 3
"""A true error of so many stated errors is a false claim."""
ROUNDING = 1e-12
"""The share of an output's size that no stated error needs to cover."""
DATA_ROUNDING = 1e-15
"""The relative error of the numbers in the text, which a growing mode amplifies."""
FINER = (1, 2, 5)
"""A true integral is taken by rules of so many times the cells. Where a switch runs along their
lines, two can agree by chance."""


@dataclass(frozen=True)
class Output:
    """Its text and true value, its natural size, and how far the true value may be off."""

    text: str
    value: float
    size: float
    uncertainty: float = 0


def point(draft: Draft, draw: Draw, on_wall: bool = False) -> dict[Expr, Expr]:
    """A random point at the end of the solve, which for final values is t = 0."""
    rows = draft.scatter(1, draw.generator())
    found = {axis: exact(row[0]) for axis, row in zip(draft.axes, rows, strict=True)}
    if draft.order and (draft.space or on_wall):
        found[t] = 1 - draft.start
    if on_wall and draft.region:
        corner = draft.walls[0].curves[0](np.array(0.0)).round(4)
        found |= zip(draft.space, map(exact, corner), strict=True)
    elif on_wall and draft.walls:
        found |= draft.walls[0].face
    return found


def place(draft: Draft, at: Mapping[Expr, Expr]) -> str:
    """The text that fixes these axes, with a space in front."""
    fixed = ", ".join(f"{axis} = {draft.units.number(axis, value)}" for axis, value in at.items())
    return f" at {fixed}" if at else ""


def last_moment(draft: Draft) -> dict[Expr, Expr]:
    """What an integral over space fixes. An ODE's is over the time."""
    return {t: 1 - draft.start} if draft.order and draft.space else {}


def volume(draft: Draft) -> float:
    """The unit of an integral's measure."""
    return float(sympy.Mul(*map(draft.units.of, draft.space or draft.axes)))


def values(draft: Draft, draw: Draw) -> Iterator[tuple[str, Output]]:
    for name, field in draft.solution().items():
        text, size = f"re({name})" if draft.is_complex else name, float(draft.units.of(name))
        for label, on_wall in ("inside", False), ("edge", True):
            at = point(draft, draw, on_wall)
            true = draft.units.value(name, real_part(draft.explicit(field)).xreplace(at))
            yield f"{label}{name}", Output(f"value({text}{place(draft, at)})", float(true), size)


def integrals(draft: Draft, draw: Draw) -> Iterator[tuple[str, Output]]:
    moment, units = last_moment(draft), draft.units
    field = real_part(draft.explicit(draft.solution()["u"])).xreplace(moment)
    switches = [switch.xreplace(moment) for switch in draft.switches]

    def output(text: str, integrand: Expr, size: float, *more: Expr) -> Output:
        found = [draft.integral(integrand, [*switches, *more], finer) for finer in FINER]
        unit, text = volume(draft), f"integral({text}{place(draft, moment)})"
        return Output(text, unit * found[-1], unit * size, unit * FACTOR * float(np.ptp(found)))

    yield "total", output(draft.real, units.value("u", field), float(units.of("u")))
    axes = draft.space or draft.axes
    samples = numeric(field, axes)(*draft.scatter(2000, draw.generator())[: len(axes)])
    if np.ptp(samples) > 1e-3:
        level = samples.max() - draw.one_of([0.5, 0.1, 0.003]) * np.ptp(samples)
        threshold = units.number("u", f"{level:.6g}")
        excess = field - exact(f"{level:.6g}")
        above = Below(excess, 0, 1)
        found = output(f"{draft.real} > {threshold}", above, 1, excess)
        # The threshold's rounding moves the switch by this much, times one over the slope.
        shift = np.spacing(threshold) / float(units.of("u")) / np.ptp(samples) * found.size
        yield "above", replace(found, uncertainty=found.uncertainty + 100 * abs(shift))


def fluxes(draft: Draft, draw: Draw) -> Iterator[tuple[str, Output]]:
    """Through one wall. Like any output that depends on time, it is reported at the axis's end."""
    if not draft.walls:
        return
    wall, units, space = draw.one_of(draft.walls), draft.units, len(draft.space)
    text = wall.slope.format(f"{draft.conductivity}u")
    flux = draft.explicit(draft.apply(text)).xreplace({t: sympy.S.One})
    text = wall.slope.format(f"{units.text(draft.conductivity, space)}u")
    text, size = f"re({text})" if draft.is_complex else text, units.of("u") / units.of("x")
    where = "on hole" if wall.place == "elsewhere" else units.text(wall.place, space)
    if space == 1:
        true = float(size * real_part(flux).xreplace(wall.face))
        yield "flux", Output(f"value({text} {where})", true, float(size))
        return
    curves = draft.region.curves(where) if draft.region else wall.curves
    switches = [draft.explicit(switch).xreplace({t: sympy.S.One}) for switch in draft.switches]
    function, *cuts = (numeric(f, [*draft.space, n_x, n_y]) for f in (real_part(flux), *switches))
    charts = map(quadrature.along, curves)
    true = sum(quadrature.integrate(function, cuts, chart, LINE_CELLS) for chart in charts)
    size = float(units.of("u"))
    yield "flux", Output(f"integral({text} {where})", size * true, size)


KINDS = values, integrals, fluxes


@dataclass(frozen=True)
class StatedErrors(Examiner):
    outputs: Mapping[str, Output]
    amplification: float

    def examine(self, case: Case, solution: dualnn.Solution) -> Finding:
        faults, within = [], 0
        for name, output in self.outputs.items():
            found, error = solution.outputs[name], solution.output_errors[name]
            share = ROUNDING + DATA_ROUNDING * self.amplification
            gap = abs(found - output.value) - output.uncertainty
            gap -= share * max(abs(output.value), output.size)
            within += bool(gap <= case.tol * abs(output.value))
            if not (gap <= FACTOR * error or error == np.inf):
                faults.append(
                    f"{output.text} is {found:.12g} ± {error:.2g}, not {output.value:.12g}."
                )
        verdict = Verdict.FALSE if faults else Verdict.RIGHT
        return Finding(verdict, " ".join(faults), len(self.outputs), within)

    def __str__(self) -> str:
        return ", ".join(f"{name} = {output.value:.12g}" for name, output in self.outputs.items())


def with_outputs(draft: Draft, draw: Draw) -> Case:
    outputs = {name: output for kind in KINDS for name, output in kind(draft, draw)}
    texts = {name: output.text for name, output in outputs.items()}
    return replace(
        stated(draft), outputs=texts, examiner=StatedErrors(outputs, draft.amplification)
    )
