"""Solve one problem, and judge what the solver says about its answer."""

import json
import time
from dataclasses import dataclass, replace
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
    SKIPPED = "skipped"


@dataclass(frozen=True)
class Finding:
    """An examiner's verdict, with the number of outputs and of those within the tolerance."""

    verdict: Verdict
    message: str = ""
    outputs: int = 0
    within: int = 0


class Examiner:
    """Judges what a converged solution claims beyond its fields. As text, it is the truth."""

    measures_fields = True

    def prepare(self, problem: dualnn.Problem) -> dualnn.Problem:
        return problem

    def examine(self, case: Case, solution: dualnn.Solution) -> Finding:
        raise NotImplementedError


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
    outputs: int = 0
    within: int = 0

    @property
    def family(self) -> str:
        return self.name.partition("/")[0]

    def as_json(self) -> str:
        """One line. JSON has no NaN or infinity, so such figures are null."""
        record = {"name": self.name, "tol": self.tol, "verdict": self.verdict}
        figures = {"seconds": self.seconds, "estimate": self.estimate, "error": self.error}
        record |= {key: value if np.isfinite(value) else None for key, value in figures.items()}
        return json.dumps(
            record | {"outputs": self.outputs, "within": self.within, "message": self.message}
        )

    def __str__(self) -> str:
        figures = {"tol": self.tol, "estimate": self.estimate, "true error": self.error}
        known = [f"{label} {value:.1e}" for label, value in figures.items() if not np.isnan(value)]
        line = f"{self.verdict}: `{self.name}`, {', '.join(known)}, {self.seconds:.1f} s."
        return " ".join([line, *self.message.split()])


def judge(case: Case, seconds: float, scheme: str = "auto") -> Outcome:
    """The true solution is computed only if the solver claims convergence."""
    scheme = case.scheme if scheme == "auto" else scheme
    start = time.perf_counter()
    try:
        solution = _solve(case, seconds, scheme)
    except dualnn.ProblemError as refusal:
        verdict = _refused(case, refusal, scheme)
        return Outcome(case.name, case.tol, verdict, time.perf_counter() - start, str(refusal))
    except Exception as crash:
        elapsed = time.perf_counter() - start
        return Outcome(case.name, case.tol, Verdict.CRASHED, elapsed, repr(crash))
    elapsed = time.perf_counter() - start
    message, error, finding = solution.message, nan, Finding(Verdict.RIGHT)
    if not solution.converged:
        verdict = Verdict.FAILED
    elif case.truth is None:
        verdict, message = Verdict.FALSE, "The problem is ill posed."
    elif not solution.whole:
        verdict, message = Verdict.FALSE, "The solution does not cover the domain."
    else:
        try:
            error, finding = _examine(case, case.truth, solution)
            verdict, message = finding.verdict, f"{finding.message} {message}"
        except Exception as crash:
            verdict, message = Verdict.CRASHED, f"The claim could not be checked: {crash!r}"
    figures = solution.error_estimate, error, finding.outputs, finding.within
    return Outcome(case.name, case.tol, verdict, elapsed, message, *figures)


def _examine(case: Case, truth: Truth, solution: dualnn.Solution) -> tuple[float, Finding]:
    """The fields' true error, and the verdict on all claims."""
    finding = case.examiner.examine(case, solution) if case.examiner else Finding(Verdict.RIGHT)
    if case.examiner and not case.examiner.measures_fields:
        return nan, finding
    error = _true_error(case, truth, solution)
    return error, finding if error <= case.tol else replace(finding, verdict=Verdict.FALSE)


def _refused(case: Case, refusal: dualnn.ProblemError, scheme: str) -> Verdict:
    # By its text, since a fit passes the refusal on as a plain ProblemError.
    if f"The scheme '{scheme}' cannot take" in str(refusal):
        return Verdict.SKIPPED
    return Verdict.RIGHT if case.truth is None or case.may_refuse else Verdict.REFUSED


def _solve(case: Case, seconds: float, scheme: str) -> dualnn.Solution:
    solver = None if scheme == "auto" else dualnn.Adaptive(scheme=scheme)
    keys = case.keys()
    with TemporaryDirectory() as folder:
        for name, content in case.files().items():
            Path(folder, name).write_text(content, encoding="utf-8")
        for name in case.tables:
            keys["tables"][name] = str(Path(folder, keys["tables"][name]))
        if case.data:
            keys["data"] = str(Path(folder, keys["data"]))
        problem = dualnn.Problem(**keys)
        if case.examiner:
            problem = case.examiner.prepare(problem)
        budget = dualnn.Budget(seconds=seconds)
        return dualnn.solve(problem, tol=case.tol, solver=solver, budget=budget)


def _true_error(case: Case, truth: Truth, solution: dualnn.Solution) -> float:
    def values(*lines: Array) -> list[Array]:
        found = solution(**dict(zip(case.domain, case.grid(*lines), strict=True)))
        return [found[name] for name in case.fields]

    axes = [] if case.is_scattered else case.domain
    edges = {axis: solution.edges(solution.box.axes.index(axis)) for axis in axes}
    return distance(case, values, edges, truth.reference(case))
