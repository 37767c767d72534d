"""How time and memory grow, and what start-up costs: python benchmarks/scaling.py."""

import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

import dualnn
from dualnn.app.gallery import built_in
from dualnn.dual.splines import SplineForm
from dualnn.linalg.elimination import BandCholesky
from dualnn.solving.job import Job, single_threaded


def seconds(run: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return min(times)


def working_memory(run: Callable[[], dualnn.Solution]) -> float:
    """The peak of Python's and NumPy's allocations in MiB, less the solution that is returned."""
    tracemalloc.start()
    stored = sum(piece.coefficients.nbytes for piece in run().pieces)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (peak - stored) / 2**20


def growth(
    label: str, small: Callable[[], dualnn.Solution], large: Callable[[], dualnn.Solution]
) -> None:
    for unit, measure in ("s", partial(seconds, repeats=2)), ("MiB", working_memory):
        compare(f"{label}, {unit}", measure(large), measure(small))


def compare(label: str, value: float, against: float) -> None:
    print(f"| {label} | {value:.3g} | {against:.3g} | {value / against:.1f} |", flush=True)


def horizon(end: int) -> dualnn.Solution:
    keys = built_in("long_time").to_dict() | {"domain": {"x": [0, 1], "t": [0, end]}}
    return dualnn.solve(dualnn.Problem.from_dict(keys), 1e-7)


def cells(count: int, solver: str) -> dualnn.Solution:
    return dualnn.solve(
        built_in("steady_convection"), model=dualnn.BSpline(count, 3), solver=solver
    )


torch.set_num_threads(1)
print("| measure | value | against | ratio |\n|---|---|---|---|")
heat, model, paper = built_in("heat"), dualnn.BSpline(32, 5, 6), dualnn.ClosedForm("identity")
with single_threaded():
    band = SplineForm(heat.system, model.build(heat), [1.0, 1.0], None, 9).stiffness()
    factorising = seconds(lambda: BandCholesky(band.copy()), 9) - seconds(band.copy, 9)
compare(
    "32 × 32 cells: the solve against its factorisation, s",
    seconds(lambda: paper.run(Job(heat, model)), 9),
    factorising,
)
total = seconds(lambda: dualnn.solve(built_in("heat"), model=model, solver=paper), 9)
compare("the same from the file, with its error estimate, s", total, factorising)
growth("`long_time` to t = 500 against 50", partial(horizon, 50), partial(horizon, 500))
for solver in "solved_base", "closed_form":
    growth(
        f"100,000 cells against 10,000, `{solver}`",
        *(partial(cells, n, solver) for n in (10**4, 10**5)),
    )
with tempfile.TemporaryDirectory() as scratch:
    command = partial(subprocess.run, cwd=scratch, check=True, capture_output=True)
    imports = [
        sys.executable,
        "-c",
        "import torch, hydra, torch.utils.tensorboard, matplotlib.pyplot",
    ]
    train = [sys.executable, Path(__file__).resolve().parents[1] / "train.py", "problem=heat"]
    compare(
        "`train.py problem=heat` against its imports, s",
        *(seconds(partial(command, c)) for c in (train, imports)),
    )
