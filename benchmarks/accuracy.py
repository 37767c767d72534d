"""Estimate over true error, and time, for built-in problems with exact solutions."""

import dualnn
from dualnn.app.gallery import built_in

PROBLEMS = ["heat", "steady_convection", "wave", "helmholtz", "exchange", "fast_advection"]
TOLERANCES = [1e-3, 1e-6, 1e-8, 1e-10]

print("| problem | " + " | ".join(f"tol {tol:.0e}" for tol in TOLERANCES) + " |")
print("|---" * (1 + len(TOLERANCES)) + "|")
for name in PROBLEMS:
    cells = []
    for tol in TOLERANCES:
        solution = dualnn.solve(built_in(name), tol)
        error = max(solution.errors()[field]["rel_l2"] for field in solution.problem.fields)
        note = "" if solution.converged else ", not converged"
        ratio = solution.error_estimate / error
        cells.append(f"{error:.0e}, {ratio:.2f}, {solution.seconds:.2f} s{note}")
    print(f"| `{name}` | " + " | ".join(cells) + " |")
