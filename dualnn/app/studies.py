"""The paper's error tables, convergence studies and figures: python -m dualnn.app.studies DIR."""

import argparse
from pathlib import Path

import numpy as np
import torch

from dualnn.app.gallery import built_in
from dualnn.arrays import Array, grid_points
from dualnn.dual.closed_form import ClosedForm
from dualnn.nn.models import BSpline, FixedModel, Model, RePU
from dualnn.plots.figures import draw, panels
from dualnn.polynomials.legendre import composite_gauss
from dualnn.results.solution import Solution
from dualnn.solving.job import Job

STEADY = "steady_convection"
CASES = [
    (STEADY, {"alpha": 1}, RePU(10, 2, 3)),
    (STEADY, {"alpha": 1}, RePU(10, 3, 4)),
    (STEADY, {"alpha": 10}, RePU(30, 2, 3)),
    (STEADY, {"alpha": 50}, RePU(50, 2, 3)),
    (STEADY, {"alpha": 50}, BSpline(20, 2, 3)),
    (STEADY, {"alpha": 50}, BSpline(20, 5, 6)),
    (STEADY, {"alpha": 50}, BSpline(20, 7, 8)),
    ("transient_convection", {}, BSpline(1, 9, 10)),
    ("heat", {}, BSpline(1, 5, 6)),
]
STUDIES = [
    (BSpline, 10, [(1, 1), (1, 2), (2, 3), (3, 4)]),
    (BSpline, 50, [(1, 1), (1, 2), (2, 3), (3, 4)]),
    (RePU, 10, [(2, 3), (2, 4), (3, 4)]),
]


def paper_solution(name: str, parameters: dict[str, int], model: Model) -> Solution:
    return ClosedForm("identity").run(Job(built_in(name).with_parameters(**parameters), model))


def convection_series(x: Array, t: Array, kappa: float, alpha: float) -> dict[str, Array]:
    """u and u_x (len(x), len(t)) for a drifting sin(2πx), from 1,000 terms of its sine series."""
    drift, waves = alpha / (2 * kappa), np.pi * np.arange(1, 1001)
    nodes, weights = composite_gauss(np.linspace(0, 1, 201), 20)
    initial = weights * np.exp(-drift * nodes) * np.sin(2 * np.pi * nodes)
    amplitudes = 2 * np.sin(np.outer(waves, nodes)) @ initial
    modes = amplitudes[:, None] * np.exp(-kappa * np.outer(waves**2 + drift**2, t))
    envelope, phases = np.exp(drift * x)[:, None], np.outer(x, waves)
    u = envelope * (np.sin(phases) @ modes)
    return {"u": u, "u_x": drift * u + envelope * ((np.cos(phases) * waves) @ modes)}


def pointwise(solution: Solution) -> tuple[list[Array], dict[str, Array], dict[str, Array]]:
    """Grid lines, and the primal fields and their errors on that grid."""
    problem = solution.problem
    counts = (2001,) if len(problem.axes) == 1 else (201, 101)
    lines = [np.linspace(0, 1, count) for count in counts]
    values = solution(**dict(zip(problem.box.axes, np.ix_(*lines), strict=True)))
    if problem.has_exact:
        exact = problem.exact_values(grid_points(lines))
    else:
        kappa, alpha = (float(problem.parameters[key]) for key in ("kappa", "alpha"))
        exact = convection_series(lines[0], lines[1], kappa, alpha)
    return lines, values, {name: values[name] - exact[name].reshape(counts) for name in values}


def relative_errors(kind: type[FixedModel], alpha: int, p: int, q: int, cells: list[int]) -> Array:
    """The relative L² errors (len(cells), 2) of u and u_x in the steady problem."""
    errors = [paper_solution(STEADY, {"alpha": alpha}, kind(n, p, q)).errors() for n in cells]
    return np.array([[error[name]["rel_l2"] for name in ("u", "u_x")] for error in errors])


def draw_case(solution: Solution, path: Path) -> list[float]:
    """Draw bases, dual fields, primal fields and errors; return the largest errors."""
    lines, values, errors = pointwise(solution)
    axes, (figure, rows) = solution.box.axes, panels(2, 4)
    duals = solution.model(torch.tensor(grid_points(lines))).detach().numpy()
    for i, (row, name) in enumerate(zip(rows, solution.names, strict=True)):
        dual = solution.problem.system.duals[i]
        basis = solution.model.networks[i].bases[0](torch.tensor(lines[0])).numpy()
        draw(row[0], axes, lines[:1], basis, f"basis of {dual} along x")
        draw(row[1], axes, lines, duals[:, i].reshape(values[name].shape), dual)
        draw(row[2], axes, lines, values[name], name)
        draw(row[3], axes, lines, errors[name], f"error in {name}")
    figure.suptitle(path.stem)
    figure.savefig(path)
    return [float(np.abs(error).max()) for error in errors.values()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("checkpoints/paper"))
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    for name, parameters, model in CASES:
        words = [name, *(f"{key}{value}" for key, value in parameters.items())]
        label = "_".join([*words, f"{type(model).__name__}_n{model.n}_p{model.p}_q{model.q}"])
        largest = draw_case(paper_solution(name, parameters, model), folder / f"{label}.png")
        print(f"{label}: max error of u {largest[0]:.3e}, of u_x {largest[1]:.3e}")
    cells, (figure, rows) = [4, 8, 16, 32, 64], panels(2, len(STUDIES))
    for column, (kind, alpha, degrees) in zip(rows.T, STUDIES, strict=True):
        title = f"{kind.__name__}, α = {alpha}"
        for p, q in degrees:
            errors = relative_errors(kind, alpha, p, q, cells)
            rates = np.log2(errors[-2] / errors[-1])
            print(f"{title}, p = {p}, q = {q}: rates {rates[0]:.2f}, {rates[1]:.2f}")
            for panel, curve, rate, name in zip(column, errors.T, rates, ("u", "u_x"), strict=True):
                panel.loglog(cells, curve, "o-", label=f"p = {p}, q = {q}: rate {rate:.2f}")
                panel.set(xlabel="cells", ylabel=f"relative L² error of {name}", title=title)
                panel.set_xticks(cells, labels=cells)
                panel.set_xticks([], minor=True)
                panel.legend(fontsize="small")
    figure.savefig(folder / "rates.png")
    print(f"Figures are in {folder}")


if __name__ == "__main__":
    main()
