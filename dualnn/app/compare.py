"""The default solver, a trained dual network and a PINN on one problem."""

import math
import time
from collections.abc import Callable
from copy import copy
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from dualnn.app.run_folder import RunFolder
from dualnn.app.settings import Settings
from dualnn.audit import audit_sampled
from dualnn.errors import TrainingError
from dualnn.evaluation.distance import distance
from dualnn.io.checkpoint import FILE
from dualnn.io.files import atomic, write_text
from dualnn.language.complex_parts import joined
from dualnn.plots.figures import panels
from dualnn.results.solution import Solution
from dualnn.solve import TRAINING_SHARE, Request, run
from dualnn.solving.budget import Budget
from dualnn.training.learned_base import LearnedBase
from dualnn.training.optimisation import OPEN_STEPS
from dualnn.training.pinn import PINN
from dualnn.training.solvers import GaussNewton

COLUMNS = ("method", "error", "estimate", "parameters", "seconds")
LABELS = {"closed_form": "closed_form (the default solver, no network)"}
DEFAULT_SOLVER = {"method": "dual", "model": {"name": "bspline"}, "solver": {"name": "adaptive"}}
LOOSER_TOLERANCES = (1e-2, 1e-4)
"""The default solver has no curve of its own, so it is also run to these."""
FINER = 1e-2
FINEST_TOL = 1e-12
"""Without `exact`, errors are measured against a solution this much finer, down to this."""
SNAPSHOT_SPACING = 1.25
"""Snapshots are kept at this ratio of times, which is even on a logarithmic axis."""
ErrorCurve = list[tuple[float, float]]


class _Timed(RunFolder):
    """Keeps solutions along the way, to be measured later, so that the clock sees only training."""

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        super().__init__(path, settings)
        self.started = time.perf_counter()
        self.snapshots: list[tuple[float, int, Callable[[], Solution]]] = []

    def preview(self, solution: Callable[[], Solution]) -> None:
        seconds = time.perf_counter() - self.started
        if not self.snapshots or seconds > SNAPSHOT_SPACING * self.snapshots[-1][0]:
            self.snapshots.append((seconds, self.step, solution))


def _measure(settings: Settings, closed_form: Solution) -> Callable[[Solution], float]:
    """The worst relative L² error: against `exact`, or else against a much finer solution."""
    problem = settings.problem
    wanted = joined(dict.fromkeys(problem.user_fields, 0))
    if wanted.keys() <= closed_form.errors().keys():
        return lambda solution: max(
            norms["rel_l2"] for name, norms in solution.errors().items() if name in wanted
        )
    if not problem.to_fit:  # a fit's solves are as accurate as the measurements can tell
        tol = max(FINER * (closed_form.tol or 0), FINEST_TOL)
        reference = run(Request(tol), settings.references)
        settings.references.add(reference)
        if reference.whole and reference.error_estimate < closed_form.error_estimate:
            return lambda solution: distance(solution, reference)
    return lambda solution: distance(solution, closed_form) + closed_form.error_estimate


def _curve(folder: _Timed, solution: Solution, error_of: Callable[[Solution], float]) -> ErrorCurve:
    """(seconds, error) along a run, also sent to TensorBoard under tags that all methods share."""
    curve = []
    for seconds, step, so_far in [
        *folder.snapshots,
        (solution.seconds, folder.step, lambda: solution),
    ]:
        # A run that is still in an early slice has no error over the whole time yet.
        if (found := so_far()).whole:
            curve.append((seconds, error := error_of(found)))
            folder.log(round(1e3 * seconds), {"compare/error_by_millisecond": error})
            folder.log(step, {"compare/error_by_step": error})
    return curve


class _Comparison:
    """The methods' solutions and curves, as they are found. Each runs in a subfolder of `top`."""

    def __init__(self, settings: Settings, top: RunFolder, say: Callable[[str], None]) -> None:
        self.settings, self.top, self.path, self.say = settings, top, top.path, say
        self.solutions: dict[str, Solution] = {}
        self.curves: dict[str, ErrorCurve] = {}
        name = "closed_form"
        with _Timed(self.path / name, settings.values | DEFAULT_SOLVER) as folder:
            self.default = settings.solve(self.path, folder, None, None, name)
            settings.references.add(self.default)
            self.error_of = _measure(settings, self.default)
            for tol in () if settings.problem.to_fit else LOOSER_TOLERANCES:
                if tol > (self.default.tol or 0):
                    looser = run(Request(tol), settings.references)
                    snapshot = looser.seconds, looser.unknowns, partial(copy, looser)
                    folder.snapshots.append(snapshot)
            self._record(name, folder, self.default)

    def _record(self, name: str, folder: _Timed, solution: Solution) -> None:
        self.solutions[name] = solution
        self.curves[name] = _curve(folder, solution, self.error_of)
        folder.record(solution, self.settings.clock.restarted(solution.seconds).for_drawing())
        self.top.failures += folder.failures
        self.top.left_out += [f"{name}/{file}" for file in folder.left_out]

    def train(self, name: str, model: Any, solver: Any, budget: Budget | None = None) -> None:
        keys = {"method": "pinn", "pinn": asdict(solver)} if name == "pinn" else {"method": "dual"}
        with _Timed(self.path / name, self.settings.values | keys) as folder:
            try:
                solution = self.settings.solve(self.path, folder, model, solver, name, budget)
            except TrainingError as error:
                self.say(f"{name} has no result: {error}")
                return
            self._record(name, folder, solution)

    def matched_pinn(self) -> tuple[PINN, Budget | None]:
        """The PINN with the trained dual's optimiser, size and time, wherever its keys are open."""
        pinn, trained = self.settings.pinn, self.solutions.get("trained")
        file = self.path / "pinn" / FILE
        if self.settings.values["resume"] and file.exists():  # it keeps the keys that it had
            return pinn, None
        if trained is None or not trained.networks:
            return pinn, None
        by_gauss_newton = isinstance(self.settings.solver, LearnedBase | GaussNewton)
        if pinn.optimiser is None and not pinn.uses_adam and not by_gauss_newton:
            pinn = replace(pinn, optimiser="adam_lbfgs")
        if pinn.width is None:
            pinn = replace(pinn, **_same_size(trained, pinn.depth))
        if pinn.steps is not None:
            return pinn, None
        budget = self.settings.references.budget
        seconds = min(trained.seconds / TRAINING_SHARE, budget.seconds)
        return replace(pinn, steps=OPEN_STEPS), replace(budget, seconds=seconds)

    def table(self) -> list[dict[str, Any]]:
        """One row for each method, also written and printed."""
        rows = []
        for name, found in self.solutions.items():
            error = self.curves[name][-1][1] if found.whole else math.nan
            rows.append((name, error, found.error_estimate, found.unknowns, found.seconds))
        lines = [",".join(map(str, row)) + "\n" for row in [COLUMNS, *rows]]
        with self.top.optional("comparison.csv"):
            write_text(self.path / "comparison.csv", "".join(lines))
        self.say("{:<12}{:>10}{:>10}{:>12}{:>10}".format(*COLUMNS))
        for row in rows:
            self.say("{:<12}{:>10.1e}{:>10.1e}{:>12}{:>10.2f}".format(*row))
        self.say("closed_form is the default solver: splines, and no network.")
        entries = [dict(zip(COLUMNS, row, strict=True)) for row in rows]
        if self.settings.problem.to_fit:
            self._set_fits_side_by_side(entries)
        return entries

    def _set_fits_side_by_side(self, rows: list[dict[str, Any]]) -> None:
        summaries = [solution.summary() for solution in self.solutions.values()]
        table = {"": list(self.solutions)}
        for label in (key for key in summaries[0] if key.startswith("found ")):
            table[label] = [summary.get(label, "") for summary in summaries]
        table["misfit"] = [f"{fit.misfit or math.nan:.4g}" for fit in self.solutions.values()]
        width = max(len(text) for texts in (table, *table.values()) for text in texts) + 2
        for label, texts in table.items():
            self.say("".join(text.ljust(width) for text in (label, *texts)).rstrip())
        for row, solution in zip(rows, self.solutions.values(), strict=True):
            fitted = {name: value for name, value in solution.fitted.items() if not callable(value)}
            row |= {"fitted": fitted, "misfit": solution.misfit}

    def audit(self) -> dict[str, float]:
        """The audit of the PINN, if it has a result; also drawn and printed."""
        pinn = self.solutions.get("pinn")
        if pinn is None or pinn.network is None or not pinn.whole or pinn.problem.to_fit:
            return {}
        report = audit_sampled(pinn.network, pinn.pieces, self.settings.references)
        self.top.picture("audit", report.plot, self.settings.clock.restarted(0).for_drawing())
        corrected = self.error_of(report.corrected)
        self.say(
            f"audit of the PINN: error {report.error_estimate:.1e}, corrected to "
            f"{corrected:.1e}; lower bound {report.lower_bound:.1e} in the W norm"
        )
        return {
            "lower_bound": report.lower_bound,
            "error_estimate": report.error_estimate,
            "corrected_error": corrected,
        }


def _same_size(trained: Solution, depth: int | None) -> dict[str, Any]:
    """The width and depth of a tanh network with about as many parameters as one trained slice."""
    problem, record = trained.problem, trained.networks[0]
    if depth is None and record["kind"] == "primal" and record["model"]["name"] == "mlp":
        return {key: record["model"][key] for key in ("width", "depth")}
    depth, wanted = depth or 2, trained.unknowns / len(trained.networks)
    inputs, outputs = len(problem.axes), len(problem.fields)

    def miss(width: int) -> float:
        return abs(width * (inputs + 1 + outputs + (depth - 1) * (width + 1)) + outputs - wanted)

    return {"width": min(range(1, int(wanted) + 2), key=miss), "depth": depth}


def compare(settings: Settings, top: RunFolder, say: Callable[[str], None]) -> Solution:
    """Run each method in a subfolder, write the table and the plot, and return the closed form."""
    top.bar.close()
    comparison = _Comparison(settings, top, say)
    if not settings.problem.to_fit:
        comparison.train("trained", settings.model, settings.solver)
    comparison.train("pinn", None, *comparison.matched_pinn())
    rows, seconds = comparison.table(), settings.clock.restarted(0).for_drawing()
    top.picture("comparison", partial(_plot, settings.problem.name, comparison.curves), seconds)
    audited = comparison.audit()
    with top.optional(FILE):
        comparison.default.save(top.path / FILE)
    top.record(comparison.default, seconds, comparison=rows, audit=audited)
    say(f"files       {top.path}")
    if top.left_out:
        say(f"left out    {', '.join(top.left_out)}, for lack of time")
    return comparison.default


def _plot(title: str, curves: dict[str, ErrorCurve], path: Path) -> None:
    figure, [[panel]] = panels(1, 1)
    figure.set_size_inches(6, 4)
    for name, curve in curves.items():
        if curve:
            panel.loglog(
                *zip(*curve, strict=True), "o-", markersize=3, label=LABELS.get(name, name)
            )
    panel.set(xlabel="wall time (s)", ylabel="relative L² error")
    panel.set_title(title, parse_math=False)
    panel.legend()
    with atomic(path) as file:
        figure.savefig(file, format="png")
