"""Trained networks with their default settings: python benchmarks/training.py [PATTERN].

The truth is `exact` where a problem has one, and else the default solver's solution.
"""

import argparse
import re
from functools import cache

import numpy as np
import torch

import dualnn
from dualnn.app.gallery import built_in
from dualnn.arrays import grid_points
from dualnn.evaluation.distance import distance
from dualnn.polynomials.legendre import composite_gauss
from dualnn.solve import TRAINING_SHARE
from dualnn.training.optimisation import OPEN_STEPS

PROBLEMS = {
    "Burgers, ν = 0.1": built_in("burgers").with_parameters(nu=0.1),
    "Burgers, ν = 0.01/π": built_in("burgers"),
    "steady, α = 1000": built_in("steady_convection").with_parameters(alpha=1000),
}
AGAINST_THE_PINN = [
    *("wave", "helmholtz", "transient_convection", "two_materials", "convective_end"),
    "steady, α = 1000",
]
LEARNED = [
    *(("heat", model) for model in ("mlp", "repu_free", "kan")),
    *(("Burgers, ν = 0.1", model) for model in ("mlp", "kan")),
    *((name, "mlp") for name in ("Burgers, ν = 0.01/π", "allen_cahn", *AGAINST_THE_PINN)),
]
OTHERS = [
    *((name, None, dualnn.PINN()) for name in ("heat", "Burgers, ν = 0.1", "two_materials")),
    *(("heat", "mlp", solver) for solver in ("gauss_newton", "varpro")),
]
FROZEN_STEPS = 20
"""With frozen hidden layers, a linear problem's loss is quadratic, and a few steps are enough."""


def problem_of(name: str) -> dualnn.Problem:
    return PROBLEMS.get(name) or built_in(name)


@cache
def truth(name: str) -> dualnn.Solution:
    return dualnn.solve(problem_of(name), 1e-8 if name == "allen_cahn" else 1e-10)


def error(name: str, solution: dualnn.Solution) -> float:
    if not solution.whole:
        return np.inf
    if solution.problem.has_exact:
        return solution.errors()[solution.problem.fields[0]]["rel_l2"]
    return distance(solution, truth(name))


@torch.no_grad()
def uncorrected_error(name: str, solution: dualnn.Solution) -> float:
    """That of the network alone, on the cells of the true solution."""
    network, sums = solution.network.uncorrected(), np.zeros(2)
    for piece in truth(name).pieces:
        lines, weights = zip(*map(composite_gauss, piece.edges, piece.modes), strict=True)
        points = grid_points(lines)
        true = piece(points)[:, 0]
        found = network(torch.tensor(points))[:, 0].numpy()
        sums += np.square([found - true, true]) @ grid_points(weights).prod(axis=1)
    return float(np.sqrt(sums[0] / sums[1]))


def pinn_beside(solution: dualnn.Solution, seed: int) -> dualnn.Solution:
    """A PINN of the same size, for the same time."""
    budget = dualnn.Budget(seconds=solution.seconds / TRAINING_SHARE)
    return dualnn.solve(
        solution.problem, solver=dualnn.PINN(steps=OPEN_STEPS), budget=budget, seed=seed
    )


def learned_row(name: str, model: str, seeds: range) -> list[str]:
    problem = problem_of(name)
    runs = [dualnn.solve(problem, model=model, seed=seed) for seed in seeds]
    errors = [error(name, run) for run in runs]
    ratios = [run.error_estimate / true_error for run, true_error in zip(runs, errors, strict=True)]
    frozen = dualnn.solve(
        problem, model=model, solver=dualnn.LearnedBase(FROZEN_STEPS, frozen=True)
    )
    pinn = ""
    if name in AGAINST_THE_PINN:
        rivals = [pinn_beside(run, seed) for run, seed in zip(runs, seeds, strict=True)]
        pinn = f"{min(error(name, rival) for rival in rivals):.0e}"
    return [
        f"{max(errors):.0e}",
        f"{max(uncorrected_error(name, run) for run in runs):.0e}",
        f"{error(name, frozen):.0e}",
        f"{min(ratios):.2f} to {max(ratios):.2f}",
        f"{max(run.seconds for run in runs):.0f} s",
        pinn,
    ]


def other_row(name: str, model: str | None, solver: object, seeds: range) -> list[str]:
    runs = [dualnn.solve(problem_of(name), model=model, solver=solver, seed=seed) for seed in seeds]
    return [
        f"{max(error(name, run) for run in runs):.0e}",
        f"{max(run.seconds for run in runs):.0f} s",
    ]


def show(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="selects by the problem's name")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    seeds, chosen = range(options.seeds), re.compile(options.pattern).search
    columns = ["error", "network alone", "frozen", "estimate / error", "time", "best PINN"]
    show("problem", "model", *columns)
    show(*["---"] * (2 + len(columns)))
    for name, model in LEARNED:
        if chosen(name):
            show(name, f"`{model}`", *learned_row(name, model, seeds))
    print()
    show("problem", "solver", "error", "time")
    show(*["---"] * 4)
    for name, other, solver in OTHERS:
        if chosen(name):
            label = "PINN" if other is None else f"`{solver}`, `{other}`"
            show(name, label, *other_row(name, other, solver, seeds))


if __name__ == "__main__":
    main()
