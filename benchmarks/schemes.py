"""The dual scheme beside Galerkin's method: python benchmarks/schemes.py."""

import warnings

import torch

import dualnn

GALLERY = {
    **dict.fromkeys(("heat", "burgers", "wave", "helmholtz", "l_shape", "inclusion"), 1e-6),
    **dict.fromkeys(("kovasznay", "poisson_3d", "anisotropic_plate"), 1e-6),
    "cooling_bar": 1e-3,
}
PECLET_NUMBERS = 1_000, 5_000, 20_000
BUDGET = dualnn.Budget(seconds=20)


def convection(peclet: int) -> dualnn.Problem:
    return dualnn.Problem(
        domain={"x": [0, 1], "y": [0, 1]},
        fields=["u"],
        equations=[f"u_x + 0.3*u_y = laplacian(u)/{peclet} + 1"],
        conditions=["u = 0 on boundary"],
    )


def row(label: str, problem: dualnn.Problem, tol: float) -> None:
    """The problem is derived beforehand, since both schemes share that."""
    problem.system.describe()
    cells = []
    for scheme in "dual", "galerkin":
        solution = dualnn.solve(problem, tol, solver=dualnn.Adaptive(scheme), budget=BUDGET)
        cells.append(f"{solution.seconds:.2g}" if solution.converged else "–")
    print(f"| {label} | {tol:.0e} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", dualnn.ConvergenceWarning)
    dualnn.solve(convection(1))  # the first solve sets off imports
    print("| problem | `tol` | dual | Galerkin |\n|---|---|---|---|")
    for name, tol in GALLERY.items():
        row(f"`{name}`", dualnn.built_in(name), tol)
    for peclet in PECLET_NUMBERS:
        row(f"oblique convection on a square, Péclet number {peclet:,}", convection(peclet), 1e-4)
