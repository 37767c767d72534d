"""The closed-form dual, the trained dual and the PINN on one problem."""

import csv
import math
import time
from collections.abc import Callable
from copy import copy
from functools import partial
from pathlib import Path
from typing import Any

from dualnn.app.plots import panels
from dualnn.app.run_folder import RunFolder
from dualnn.app.settings import Settings
from dualnn.errors import TrainingError
from dualnn.solvers.assessment import distance
from dualnn.solvers.audit import audit
from dualnn.solvers.checkpoint import FILE
from dualnn.solvers.solution import Solution
from dualnn.solvers.solve import solve

COLUMNS = ("method", "error", "estimate", "parameters", "seconds")
Curve = list[tuple[float, float]]


class _Timed(RunFolder):
    """Keeps solutions along the way, to be measured later, so that the clock sees only training."""

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        super().__init__(path, settings)
        self.started = time.perf_counter()
        self.moments: list[tuple[float, int, Callable[[], Solution]]] = []

    def preview(self, solution: Callable[[], Solution]) -> None:
        seconds = time.perf_counter() - self.started
        if not self.moments or seconds > 1.25 * self.moments[-1][0]:
            self.moments.append((seconds, self.step, solution))


def _measure(settings: Settings, closed_form: Solution) -> Callable[[Solution], float]:
    """The worst relative L² error: against `exact`, or else against a much finer solution."""
    problem = settings.problem
    if set(problem.fields) <= closed_form.errors().keys():
        return lambda solution: max(
            norms["rel_l2"] for name, norms in solution.errors().items() if name in problem.fields
        )
    reference = solve(problem, max(1e-2 * (closed_form.tol or 0), 1e-12), budget=settings.budget)
    finer = reference.whole and reference.error_estimate < closed_form.error_estimate
    if not finer:
        return lambda solution: distance(solution, closed_form) + closed_form.error_estimate
    return lambda solution: distance(solution, reference)


def _curve(folder: _Timed, solution: Solution, error_of: Callable[[Solution], float]) -> Curve:
    """(seconds, error) along a run, also sent to TensorBoard under tags that all methods share."""
    curve = []
    for seconds, step, so_far in [
        *folder.moments,
        (solution.seconds, folder.step, lambda: solution),
    ]:
        # A run that is still in an early slice has no error over the whole time yet.
        if (found := so_far()).whole:
            curve.append((seconds, error := error_of(found)))
            folder.writer.add_scalar("compare/error_by_millisecond", error, round(1e3 * seconds))
            folder.writer.add_scalar("compare/error_by_step", error, step)
    return curve


def compare(settings: Settings, path: Path) -> Solution:
    """Run each method in a subfolder, write the table and the plot, and return the closed form."""
    problem, curves, solutions = settings.problem, dict[str, Curve](), dict[str, Solution]()
    methods = {"trained": (settings.model, settings.solver), "pinn": (None, settings.pinn)}
    with RunFolder(path, settings.values) as top:
        top.bar.close()
        with _Timed(path / "closed_form", settings.values) as folder:
            solutions["closed_form"] = result = settings.solve(
                path, folder, None, None, "closed_form"
            )
            error_of = _measure(settings, result)
            for tol in (tol for tol in (1e-2, 1e-4) if tol > (result.tol or 0)):
                looser = solve(problem, tol, budget=settings.budget)
                folder.moments.append((looser.seconds, looser.unknowns, partial(copy, looser)))
            curves["closed_form"] = _curve(folder, result, error_of)
            folder.record(result)
        for name, (model, solver) in methods.items():
            with _Timed(path / name, settings.values) as folder:
                try:
                    solutions[name] = settings.solve(path, folder, model, solver, name)
                except TrainingError as error:
                    print(f"{name} has no result: {error}")
                    continue
                curves[name] = _curve(folder, solutions[name], error_of)
                folder.record(solutions[name])
        rows: list[dict[str, Any]] = []
        for name, found in solutions.items():
            final = curves[name][-1][1] if found.whole else math.nan
            values = name, final, found.error_estimate, found.unknowns, found.seconds
            rows.append(dict(zip(COLUMNS, values, strict=True)))
        with (path / "comparison.csv").open("w", encoding="utf-8", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([COLUMNS, *map(dict.values, rows)])
        top.picture("comparison", partial(_plot, problem.name, curves))
        print("{:<12}{:>10}{:>10}{:>12}{:>10}".format(*COLUMNS))
        for row in rows:
            print("{:<12}{:>10.1e}{:>10.1e}{:>12}{:>10.2f}".format(*row.values()))
        audited = {}
        if (net := getattr(solutions.get("pinn"), "model", None)) is not None:
            report = audit(problem, net)
            top.picture("audit", report.plot)
            corrected = error_of(report.corrected)
            audited = {
                "lower_bound": report.lower_bound,
                "error_estimate": report.error_estimate,
                "corrected_error": corrected,
            }
            print(
                f"audit of the PINN: error {report.error_estimate:.1e}, corrected to "
                f"{corrected:.1e}; lower bound {report.lower_bound:.1e} in the W norm"
            )
        result.save(path / FILE)
        top.record(result, comparison=rows, audit=audited)
    print(f"files       {path}")
    return result


def _plot(title: str, curves: dict[str, Curve], path: Path) -> None:
    figure, [[panel]] = panels(1, 1)
    figure.set_size_inches(6, 4)
    for name, curve in curves.items():
        if curve:
            panel.loglog(*zip(*curve, strict=True), "o-", markersize=3, label=name)
    panel.set(xlabel="wall time (s)", ylabel="relative L² error", title=title)
    panel.legend()
    figure.savefig(path)
