"""True error, estimate over true error, and time: python benchmarks/accuracy.py.

The truth is `exact` where a problem has one, and else the finest solution that can be found.
"""

import dualnn
from dualnn.app.gallery import built_in
from dualnn.evaluation.distance import distance

PROBLEMS = [
    *("heat", "steady_convection", "transient_convection", "long_time", "wave", "helmholtz"),
    *("exchange", "fast_advection", "convective_end", "quenched_cylinder", "anisotropic_plate"),
    *("poisson_3d", "rigid_body", "burgers", "allen_cahn", "korteweg_de_vries"),
]
TOLERANCES = [1e-3, 1e-6, 1e-8, 1e-10]
BUDGET = dualnn.Budget(seconds=40)

print("| problem | " + " | ".join(f"tol {tol:.0e}" for tol in TOLERANCES) + " |")
print("|---" * (1 + len(TOLERANCES)) + "|")
for name in PROBLEMS:
    solutions = [dualnn.solve(built_in(name), tol, budget=BUDGET) for tol in TOLERANCES]
    problem, cells = solutions[0].problem, []
    if not problem.has_exact:
        reference = dualnn.solve(problem, TOLERANCES[-1] / 300, budget=BUDGET)
    for solution in solutions:
        if problem.has_exact:
            error = max(solution.errors()[field]["rel_l2"] for field in problem.fields)
        else:
            finer = min([reference, *solutions], key=lambda s: (not s.whole, s.error_estimate))
            clear = finer.error_estimate < solution.error_estimate / 4
            error = distance(solution, finer) if clear else None
        found = f"{error:.0e}, {solution.error_estimate / error:.2f}" if error else "unknown"
        note = "" if solution.converged else ", not converged"
        cells.append(f"{found}, {solution.seconds:.2g} s{note}")
    print(f"| `{name}` | " + " | ".join(cells) + " |", flush=True)
