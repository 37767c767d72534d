"""The closed-form dual, the trained dual and the PINN on one problem."""

import csv
import math
import time
from collections.abc import Callable
from copy import copy
from functools import partial
from pathlib import Path
from typing import Any

from dualnn.app.run_folder import RunFolder
from dualnn.app.settings import Settings
from dualnn.audit import audit_sampled
from dualnn.errors import TrainingError
from dualnn.results.checkpoint import FILE
from dualnn.results.fields import distance
from dualnn.results.plots import panels
from dualnn.results.solution import Solution
from dualnn.solve import Request, run

COLUMNS = ("method", "error", "estimate", "parameters", "seconds")
LOOSER_TOLERANCES = (1e-2, 1e-4)
"""The default solver has no curve of its own, so it is also run to these."""
FINER = 1e-2
FINEST_TOL = 1e-12
"""Without `exact`, errors are measured against a solution this much finer, down to this."""
MOMENT_SPACING = 1.25
"""Moments are kept at this ratio of times, which is even on a logarithmic axis."""
Curve = list[tuple[float, float]]


class _Timed(RunFolder):
    """Keeps solutions along the way, to be measured later, so that the clock sees only training."""

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        super().__init__(path, settings)
        self.started = time.perf_counter()
        self.moments: list[tuple[float, int, Callable[[], Solution]]] = []

    def preview(self, solution: Callable[[], Solution]) -> None:
        seconds = time.perf_counter() - self.started
        if not self.moments or seconds > MOMENT_SPACING * self.moments[-1][0]:
            self.moments.append((seconds, self.step, solution))


def _measure(settings: Settings, closed_form: Solution) -> Callable[[Solution], float]:
    """The worst relative L² error: against `exact`, or else against a much finer solution."""
    problem = settings.problem
    if set(problem.fields) <= closed_form.errors().keys():
        return lambda solution: max(
            norms["rel_l2"] for name, norms in solution.errors().items() if name in problem.fields
        )
    tol = max(FINER * (closed_form.tol or 0), FINEST_TOL)
    reference = run(Request(tol), settings.references)
    settings.references.add(reference)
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


class _Comparison:
    """The methods' solutions and curves, as they are found. Each runs in a subfolder of `path`."""

    def __init__(self, settings: Settings, path: Path) -> None:
        self.settings, self.path = settings, path
        self.solutions: dict[str, Solution] = {}
        self.curves: dict[str, Curve] = {}
        name = "closed_form"
        with _Timed(path / name, settings.values) as folder:
            self.default = settings.solve(path, folder, None, None, name)
            settings.references.add(self.default)
            self.error_of = _measure(settings, self.default)
            for tol in LOOSER_TOLERANCES:
                if tol > (self.default.tol or 0):
                    looser = run(Request(tol), settings.references)
                    folder.moments.append((looser.seconds, looser.unknowns, partial(copy, looser)))
            self._record(name, folder, self.default)

    def _record(self, name: str, folder: _Timed, solution: Solution) -> None:
        self.solutions[name] = solution
        self.curves[name] = _curve(folder, solution, self.error_of)
        folder.record(solution)

    def train(self, name: str, model: Any, solver: Any) -> None:
        with _Timed(self.path / name, self.settings.values) as folder:
            try:
                solution = self.settings.solve(self.path, folder, model, solver, name)
            except TrainingError as error:
                print(f"{name} has no result: {error}")
                return
            self._record(name, folder, solution)

    def table(self) -> list[dict[str, Any]]:
        """One row for each method, also written and printed."""
        rows = []
        for name, found in self.solutions.items():
            error = self.curves[name][-1][1] if found.whole else math.nan
            rows.append((name, error, found.error_estimate, found.unknowns, found.seconds))
        with (self.path / "comparison.csv").open("w", encoding="utf-8", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([COLUMNS, *rows])
        print("{:<12}{:>10}{:>10}{:>12}{:>10}".format(*COLUMNS))
        for row in rows:
            print("{:<12}{:>10.1e}{:>10.1e}{:>12}{:>10.2f}".format(*row))
        return [dict(zip(COLUMNS, row, strict=True)) for row in rows]

    def audit(self, folder: RunFolder) -> dict[str, float]:
        """The audit of the PINN, if its network is at hand; also drawn and printed."""
        pinn = self.solutions.get("pinn")
        if pinn is None or pinn.model is None:
            return {}
        report = audit_sampled(pinn.model, pinn.pieces, self.settings.references)
        folder.picture("audit", report.plot)
        corrected = self.error_of(report.corrected)
        print(
            f"audit of the PINN: error {report.error_estimate:.1e}, corrected to "
            f"{corrected:.1e}; lower bound {report.lower_bound:.1e} in the W norm"
        )
        return {
            "lower_bound": report.lower_bound,
            "error_estimate": report.error_estimate,
            "corrected_error": corrected,
        }


def compare(settings: Settings, path: Path) -> Solution:
    """Run each method in a subfolder, write the table and the plot, and return the closed form."""
    with RunFolder(path, settings.values) as top:
        top.bar.close()
        comparison = _Comparison(settings, path)
        comparison.train("trained", settings.model, settings.solver)
        comparison.train("pinn", None, settings.pinn)
        rows = comparison.table()
        top.picture("comparison", partial(_plot, settings.problem.name, comparison.curves))
        audited = comparison.audit(top)
        comparison.default.save(path / FILE)
        top.record(comparison.default, comparison=rows, audit=audited)
    print(f"files       {path}")
    return comparison.default


def _plot(title: str, curves: dict[str, Curve], path: Path) -> None:
    figure, [[panel]] = panels(1, 1)
    figure.set_size_inches(6, 4)
    for name, curve in curves.items():
        if curve:
            panel.loglog(*zip(*curve, strict=True), "o-", markersize=3, label=name)
    panel.set(xlabel="wall time (s)", ylabel="relative L² error", title=title)
    panel.legend()
    figure.savefig(path)
