"""Solve one problem, and judge what the solver says about its answer."""

import time
from dataclasses import dataclass
from enum import StrEnum
from math import nan
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import dualnn
from hard.case import Array, Case, Truth
from hard.measure import distance


class Verdict(StrEnum):
    RIGHT = "right"
    FAILED = "honestly failed"
    FALSE = "falsely claimed"
    REFUSED = "wrongly refused"
    CRASHED = "crashed"


@dataclass(frozen=True)
class Outcome:
    """`seconds` run from the text to the answer. `error` is NaN where it was not measured."""

    name: str
    tol: float
    verdict: Verdict
    seconds: float
    message: str
    estimate: float = nan
    error: float = nan

    @property
    def family(self) -> str:
        return self.name.partition("/")[0]

    def __str__(self) -> str:
        figures = {"tol": self.tol, "estimate": self.estimate, "true error": self.error}
        known = [f"{label} {value:.1e}" for label, value in figures.items() if not np.isnan(value)]
        line = f"{self.verdict}: `{self.name}`, {', '.join(known)}, {self.seconds:.1f} s."
        return " ".join([line, *self.message.split()])


def judge(case: Case, seconds: float) -> Outcome:
    """The true solution is computed only if the solver claims convergence."""
    start = time.perf_counter()
    try:
        solution = _solve(case, seconds)
    except dualnn.ProblemError as refusal:
        verdict = Verdict.RIGHT if case.truth is None or case.may_refuse else Verdict.REFUSED
        return Outcome(case.name, case.tol, verdict, time.perf_counter() - start, str(refusal))
    except Exception as crash:
        elapsed = time.perf_counter() - start
        return Outcome(case.name, case.tol, Verdict.CRASHED, elapsed, repr(crash))
    elapsed = time.perf_counter() - start
    message, error = solution.message, nan
    if not solution.converged:
        verdict = Verdict.FAILED
    elif case.truth is None:
        verdict, message = Verdict.FALSE, "The problem is ill posed."
    elif not solution.whole:
        verdict, message = Verdict.FALSE, "The solution does not cover the domain."
    else:
        try:
            error = _true_error(case, case.truth, solution)
            verdict = Verdict.RIGHT if error <= case.tol else Verdict.FALSE
        except Exception as crash:
            verdict, message = Verdict.CRASHED, f"The claim could not be checked: {crash!r}"
    return Outcome(case.name, case.tol, verdict, elapsed, message, solution.error_estimate, error)


def _solve(case: Case, seconds: float) -> dualnn.Solution:
    keys = case.keys()
    with TemporaryDirectory() as folder:
        for name, content in case.tables.items():
            path = Path(folder, keys["tables"][name])
            path.write_text(content, encoding="utf-8")
            keys["tables"][name] = str(path)
        problem = dualnn.Problem(**keys)
        return dualnn.solve(problem, tol=case.tol, budget=dualnn.Budget(seconds=seconds))


def _true_error(case: Case, truth: Truth, solution: dualnn.Solution) -> float:
    def values(*lines: Array) -> list[Array]:
        found = solution(**dict(zip(case.domain, np.ix_(*lines), strict=True)))
        return [found[name] for name in case.fields]

    edges = {axis: solution.edges(solution.box.axes.index(axis)) for axis in case.domain}
    return distance(case, values, edges, truth.reference(case))
