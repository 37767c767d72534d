"""Trained networks with their default settings: python benchmarks/training.py."""

import dualnn
from dualnn.app.gallery import built_in


def error(solution: dualnn.Solution) -> float:
    """The true error where it is known, and else the estimate."""
    return (
        solution.errors()["u"]["rel_l2"] if solution.problem.has_exact else solution.error_estimate
    )


def row(label: str, problem: dualnn.Problem, seeds: int, frozen: object, **options: object) -> None:
    runs = [dualnn.solve(problem, seed=seed, **options) for seed in range(seeds)]
    others = [
        dualnn.solve(problem, seed=seed, model=frozen, solver="closed_form")
        for seed in range(seeds)
        if frozen
    ]
    best_frozen = f"{min(map(error, others)):.1e}" if others else ""
    worst, slowest = max(map(error, runs)), max(run.seconds for run in runs)
    print(f"| {label} | {seeds} | {worst:.1e} | {best_frozen} | {slowest:.0f} s |", flush=True)


heat, layer = built_in("heat"), built_in("steady_convection")
print("| problem, model | seeds | worst error | best frozen | longest |\n|---|---|---|---|---|")
for model in "mlp", "kan", "repu_free":
    row(f"`heat`, `{model}`", heat, 5, model, model=model)
for p in 2, 3:
    row(f"α = 50, `repu_free`, p = {p}", layer, 1, dualnn.RePU(10, p), model=dualnn.FreeRePU(10, p))
row(
    "`heat`, `mlp`, `solver.base=zero`",
    heat,
    1,
    None,
    model="mlp",
    solver=dualnn.VariableProjection(base="zero"),
)
row("`heat`, `mlp`, `solver=adam_lbfgs`", heat, 1, None, model="mlp", solver="adam_lbfgs")
row("`heat`, PINN", heat, 1, None, solver=dualnn.PINN())
row("`rigid_body`, `mlp`", built_in("rigid_body"), 1, "mlp", model="mlp")
viscous = built_in("burgers").with_parameters(nu=0.1)
row("`burgers` with ν = 0.1, `mlp`", viscous, 1, "mlp", model="mlp")
row("`burgers` with ν = 0.1, PINN", viscous, 1, None, solver=dualnn.PINN())
