"""Time to a given true error, for dualnn and its peers: python benchmarks/peers.py.

It needs the extra `peers`. Everything runs in this process, on one thread.
"""

import argparse
import csv
import importlib
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from cases import CASES, Ladder, RegionCase, Result
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

SOLVERS = ["dual", "classical", "fem", "py_pde", "deep_xde", "ng_solve"]
ON_REGIONS = ["solvers.dual", "solvers.ng_solve"]
TARGETS = [1e-3, 1e-6, 1e-9]
LONGEST, FINEST = 5.0, 2e-10
LONGEST_ON_REGIONS = 20.0

Curve = list[tuple[float, float, str]]


def climb(ladder: Ladder, error_of: Callable[[Result], float], longest: float) -> Curve:
    """(seconds, error, setting) up a ladder, until it is slow or has passed the last target."""
    curve = []
    for setting, run in ladder:
        times: list[float] = []
        while len(times) < 3 and sum(times) < LONGEST:
            start = time.perf_counter()
            result = run()
            times.append(time.perf_counter() - start)
        curve.append((min(times), error_of(result), setting))
        if min(times) > longest or curve[-1][1] < FINEST:
            break
    return curve


def time_to(curve: Curve, target: float) -> float:
    return min((seconds for seconds, error, _ in curve if error <= target), default=np.inf)


def report(curves: dict[str, dict[str, Curve]]) -> None:
    print("| problem | solver | " + " | ".join(f"to {t:.0e}" for t in TARGETS) + " | best error |")
    print("|---" * (3 + len(TARGETS)) + "|")
    for name, solvers in curves.items():
        for solver, curve in solvers.items():
            cells = [f"{time_to(curve, target):.2g}".replace("inf", "–") for target in TARGETS]
            seconds, error, _ = min(curve, key=lambda point: np.nan_to_num(point[1], nan=np.inf))
            print(f"| {name} | {solver} | {' | '.join(cells)} | {error:.0e} in {seconds:.3g} s |")
    for name, solvers in curves.items():
        for seconds, error, _ in solvers.get("DeepXDE", []):
            for solver in (solver for solver in solvers if solver.startswith("dualnn")):
                needed = time_to(solvers[solver], error)
                print(
                    f"{name}: {solver} reaches DeepXDE's {error:.1e} in {needed:.3g} s, "
                    f"{seconds / needed:.0f} times sooner"
                )


def draw(curves: dict[str, dict[str, Curve]], path: Path) -> None:
    figure = Figure(figsize=(15, 7), layout="constrained")
    panels = figure.subplots(2, 4).ravel()
    names = list(dict.fromkeys(solver for solvers in curves.values() for solver in solvers))
    handles = {}
    for panel, (name, solvers) in zip(panels, curves.items(), strict=False):
        for solver, curve in solvers.items():
            best = [p for p in sorted(curve) if time_to(curve, p[1]) == p[0]]
            style = {"color": f"C{names.index(solver)}", "markersize": 4}
            (handles[solver],) = panel.loglog(
                *zip(*(p[:2] for p in best), strict=True), "o-", **style
            )
        panel.set(title=name, xlabel="seconds", ylabel="relative L² error")
        panel.tick_params(which="minor", labelbottom=False)
    for panel in panels[len(curves) :]:
        panel.axis("off")
    panels[-1].legend(handles.values(), handles.keys(), loc="center")
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--folder", type=Path, default=Path("checkpoints/peers"))
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    modules = [importlib.import_module(f"solvers.{name}") for name in options.solvers]
    torch.set_num_threads(1)
    curves: dict[str, dict[str, Curve]] = {name: {} for name in options.problems}
    with threadpool_limits(1), (options.folder / "runs.csv").open("w", newline="") as file:
        rows = csv.writer(file)
        rows.writerow(["problem", "solver", "seconds", "error", "setting"])
        for name in options.problems:
            error_of = CASES[name].measure()
            is_region = isinstance(CASES[name], RegionCase)
            longest = LONGEST_ON_REGIONS if is_region else LONGEST
            for module in modules:
                if is_region and module.__name__ not in ON_REGIONS:
                    continue
                for solver, ladder in module.ladders(name).items():
                    curves[name][solver] = climb(ladder, error_of, longest)
                    rows.writerows((name, solver, *point) for point in curves[name][solver])
                    file.flush()
    report(curves)
    draw(curves, options.folder / "peers.png")


if __name__ == "__main__":
    main()
