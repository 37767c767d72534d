"""Whether the outputs need a finer solution, and what two solutions say of their errors."""

from dataclasses import dataclass, field, replace

import numpy as np
from sympy import Expr, Function, Pow

from dualnn.analysis.features import is_function
from dualnn.analysis.problem import Problem
from dualnn.evaluation.hidden import is_whole_power
from dualnn.evaluation.outputs import Output, natural_size
from dualnn.language.expressions import NONLOCAL, D, EdgeIntegral, LineIntegral, Value
from dualnn.results.solution import Solution

INDISTINCT = 10
"""An output below so many times its error may be zero, and is judged by its natural size."""
SMALLEST = 1e-4
"""Any other is judged by no less than this share of that size."""
SHRINKING = 0.7
"""An output converges if its distance from the companion's falls below this share of the last."""
DRIFT = 2
"""If it does not, and has moved by so many times that distance, it may be infinite. …"""
NOISE = 1e-9
"""… But below this share of its size, that is rounding."""
FEW_DIGITS, BEYOND_FIELDS = 1e-2, 30
"""A relative error above this, and so many times the fields' own, means nothing unless a finer
solution has shown it to shrink."""
CAUTION = 2
"""Until a finer solution shows more, the companion's value may have half the error."""
UNDERFLOW = 1e-150
"""Fields below this have no norm in float64, and are zero for all purposes."""
PATIENCE = 2
"""An output is given up after so many solutions in a row on which it has not converged."""


@dataclass
class OutputControl:
    """Follows the outputs of ever finer solutions, of which `solution` is the last."""

    solution: Solution
    tol: float
    _failures: dict[str, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        histories = {
            name: output.with_error(CAUTION * output.change)
            for name, output in self.solution.histories.items()
        }
        self.solution = replace(self.solution, histories=histories)

    def _relative_error(self, name: str) -> float:
        output = self.solution.histories[name]
        size, error = abs(output.values[-1]), output.final_error
        if size + error < UNDERFLOW:
            return 0.0
        if self.tol * size < error < np.inf and output.change > output.quadrature_error:
            share = 1 if size < INDISTINCT * error else SMALLEST
            size = max(size, share * natural_size(self.solution, name))
        return float(error / size if size else error and np.inf)

    def excess(self) -> float:
        """The largest error over the one allowed, among the outputs that refinement may help."""
        found = [0.0]
        for name, output in self.solution.histories.items():
            is_open = self._failures.get(name, 0) < PATIENCE and output.final_error < np.inf
            if is_open and output.change > output.quadrature_error:
                found.append(self._relative_error(name) / self.tol)
        return max(found)

    def follow(self, finer: Solution) -> None:
        """Go on to a finer solution, and correct its outputs' errors by how far they have moved."""
        histories = {}
        for name, output in finer.histories.items():
            earlier = self.solution.histories[name]
            is_shrinking = output.change <= SHRINKING * earlier.change
            self._failures[name] = 0 if is_shrinking else self._failures.get(name, 0) + 1
            if earlier.final_error == np.inf:  # only another output has asked for this solution
                output = output.with_error(np.inf)
            may_drift = _may_be_infinite(finer.problem, finer.problem.outputs[name])
            histories[name] = _corrected(
                output, earlier, is_shrinking, self.tol if may_drift else np.inf
            )
        self.solution = replace(finer, histories=histories)

    def _doubt(self, name: str) -> str:
        """Why an output's stated error cannot be relied on, if it cannot."""
        output, relative = self.solution.histories[name], self._relative_error(name)
        if output.quadrature_error == np.inf:
            return "The time ran out in its quadrature (budget.seconds)."
        is_rough = output.quadrature_error > FEW_DIGITS * np.abs(output.values).max()
        if is_rough and _may_have_pole(self.solution.problem.outputs[name]):
            return "Its integrand has a pole, or is too rough for the quadrature."
        doubtful = max(FEW_DIGITS, self.tol, BEYOND_FIELDS * self.solution.error_estimate)
        is_explained = self._failures.get(name) == 0 or output.quadrature_error > output.change
        if output.final_error == np.inf or relative > max(doubtful, 1 if is_explained else 0):
            return "It may be infinite, as a flux is where a given value jumps."
        return ""

    def concluded(self) -> Solution:
        """The last solution, with a note on each output that misses the tolerance."""
        solution, histories, notes = self.solution, dict(self.solution.histories), []
        if not (solution.whole and np.isfinite(solution.error_estimate)):
            return solution
        for name, output in solution.histories.items():
            if doubt := self._doubt(name):
                histories[name] = output.with_error(np.inf)
                unknown = f"The output '{name}' was not seen to converge, so its error is unknown."
                notes.append(f"{unknown} {doubt}")
            elif self._relative_error(name) > self.tol and solution.converged:
                value = f"{output.values[-1]:.6g} +- {output.final_error:.1e}"
                notes.append(f"The output '{name}' misses the tolerance: it is {value}.")
        return replace(solution, histories=histories, verdict=solution.verdict.with_notes(*notes))


def _may_have_pole(output: Expr) -> bool:
    """Whether it holds more than sums, products and switches."""
    nodes = (node for node in output.atoms(Function, Pow) if not isinstance(node, NONLOCAL))
    return any(is_function(node) and not is_whole_power(node) for node in nodes)


def _may_be_infinite(problem: Problem, output: Expr) -> bool:
    """One that is made of integrals of the fields over all of space is finite, as their norm is."""
    in_space = any(node.args[1] in problem.scope.space for node in output.atoms(Value))
    return in_space or output.has(D, EdgeIntegral, LineIntegral) or _may_have_pole(output)


def _corrected(output: Output, earlier: Output, is_shrinking: bool, tol: float) -> Output:
    """Near a singularity, the errors of successive solutions are a geometric series, of which the
    distance from the companion is only a fixed share. A drift beyond `tol` has no end."""
    moved, size = abs(output.values[-1] - earlier.values[-1]), abs(output.values[-1])
    if is_shrinking:
        ratio = output.change / (earlier.change or 1)
        return output.with_error(moved * ratio / (1 - ratio))
    had_digits = earlier.change < abs(earlier.values[-1])
    drifts = had_digits and moved > DRIFT * output.change and output.change > NOISE * size
    is_settled = moved + output.final_error < tol * size
    return output.with_error(np.inf if drifts and not is_settled else moved)
