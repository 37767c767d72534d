"""The result of any solver."""

from dataclasses import KW_ONLY, asdict, dataclass, field
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dualnn.analysis.problem import Problem
from dualnn.arrays import Array, grid_points
from dualnn.errors import CheckpointError, ProblemError
from dualnn.evaluation.fields import Fields
from dualnn.evaluation.outputs import Output
from dualnn.io import checkpoint
from dualnn.io.export import Points, export_fields
from dualnn.language.data.splines import Spline
from dualnn.language.listing import as_html, as_text
from dualnn.pieces.sampling import blank
from dualnn.pieces.storage import from_state, state_of
from dualnn.plots.animation import animate
from dualnn.plots.fields import plot_fields, plot_outputs
from dualnn.plots.fit import plot_fit
from dualnn.results.estimates import correlations, standard_errors
from dualnn.status import UNFINISHED, Status, Verdict

SUMMARY_POINTS = 21
STRONG = 0.9
"""The summary names the correlations beyond this."""
_SCALARS = {"unknowns": int, "loss": float, "seconds": float, "error_estimate": float}
"""The attributes that a checkpoint holds as plain Python values, with their types."""


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Fields):
    """The primal fields of a problem, and how far they can be trusted.

    Call it with the coordinates by name, as in `solution(x=0.5, t=[0.1, 1.0])["u"]`.

    Attributes:
        error_estimate: the largest relative L² error among the declared fields, and infinite
            where no estimate could be made.
        scheme: "dual" or "galerkin" for the default solver and its fits, and "dual" for every other
            solver but the PINN. It is None for a PINN, and where a checkpoint does not record it.
        unknowns: the dual coefficients, or a network's parameters, over all slices.
        loss: −S, or a PINN's mean squared residual.
        model: the network of the last slice, if any; it is not saved.
        network: of a trained run, a module from points (N, axes) to the fields (N, fields), with
            its base state and all slices.
        histories: each output's `times`, `values` and `errors`.
        misfit: of a fit, the root mean square of its residuals, in units of any stated noise.
        covariance: that of the fitted constants and spline coefficients, in their order.
        networks: each slice's weights and what rebuilds its network, as a checkpoint holds them.
    """

    _: KW_ONLY
    unknowns: int = 0
    loss: float = 0.0
    model: Any = field(default=None, repr=False)
    network: Any = field(default=None, repr=False)
    networks: tuple[dict[str, Any], ...] = field(default=(), repr=False)
    verdict: Verdict = UNFINISHED
    seconds: float = 0.0
    error_estimate: float = float("inf")
    tol: float | None = None
    histories: dict[str, Output] = field(default_factory=dict, repr=False)
    misfit: float | None = None
    covariance: Array | None = field(default=None, repr=False)
    scheme: str | None = None

    @classmethod
    def missing(cls, problem: Problem) -> "Solution":
        """What is left when nothing could be solved: NaN everywhere."""
        zero = blank(problem.system, 1)
        values = np.full((len(problem.system.fields), *zero.coefficients.shape[1:]), np.nan)
        return cls(problem, [zero.with_coefficients(values)])

    @property
    def status(self) -> Status:
        """Why the solve has ended."""
        return self.verdict.status

    @property
    def converged(self) -> bool:
        """Whether the tolerance `tol` was met."""
        return self.status is Status.CONVERGED

    @property
    def message(self) -> str:
        """Why it was not met, in words. If it was, there may be remarks on a fit or an output."""
        return self.verdict.message

    @property
    def stopped(self) -> Verdict | None:
        """Of a solution that has yet to be judged, why its solver ended early, if it did."""
        return None if self.status is Status.UNFINISHED else self.verdict

    @property
    def is_galerkin(self) -> bool:
        """Whether `scheme` is "galerkin"."""
        return self.scheme == "galerkin"

    @property
    def outputs(self) -> dict[str, float]:
        """The problem's outputs; of those that depend on time, the last values."""
        return {name: float(output.values[-1]) for name, output in self.histories.items()}

    @property
    def output_errors(self) -> dict[str, float]:
        """Their estimated absolute errors, which are infinite where they do not converge."""
        return {name: output.final_error for name, output in self.histories.items()}

    @property
    def fitted(self) -> dict[str, Any]:
        """The values found for the problem's unknowns. That of a function takes arrays."""
        found = {name: self.evaluate(name).item() for name in self.problem.specification.unknowns}
        return found | self._estimates

    @property
    def _estimates(self) -> dict[str, Any]:
        known = self.problem.values.estimates
        return {name: known[name] for name in self.problem.to_fit if name in known}

    @property
    def standard_errors(self) -> dict[str, Any]:
        """Those of the fitted unknowns. That of a function is a function too."""
        return {} if self.covariance is None else standard_errors(self._estimates, self.covariance)

    @property
    def correlations(self) -> dict[str, dict[str, float]]:
        """Those of the fitted constants, as in `correlations["k"]["h"]`."""
        return {} if self.covariance is None else correlations(self._estimates, self.covariance)

    def _found(self) -> dict[str, str]:
        """The summary's lines on the unknowns."""
        rows, errors = {}, self.standard_errors
        for name, value in self.fitted.items():
            error = errors.get(name)
            if isinstance(value, Spline):
                points = grid_points(value.lines(SUMMARY_POINTS)).T
                text = f"from {value(*points).min():.5g} to {value(*points).max():.5g}"
                error = error and np.median(error(*points))
                name = self.problem.to_fit[name].label
                text = text + (", typically" if error else "")
            else:
                text = f"{value:.10g}"
            rows[f"found {name}"] = text if error is None else f"{text} +- {error:.2g}"
        pairs = combinations(self.correlations, 2)
        strong = [(a, b, r) for a, b in pairs if abs(r := self.correlations[a][b]) > STRONG]
        if strong:
            rows["correlated"] = ", ".join(f"{a} with {b}: {r:.4f}" for a, b, r in strong)
        if self.misfit is not None:
            series = self.problem.series
            unit = "" if series[0].sigmas is None else " times the stated noise,"
            count = sum(len(quantity.values) for quantity in series)
            rows["misfit"] = f"{self.misfit:.3g}{unit} root mean square over {count} measurements"
        return rows

    def summary(self) -> dict[str, str]:
        """Labelled lines that say what was found."""
        outcome = "converged" if self.converged else "not converged"
        if self.converged and self.tol:
            outcome += f" to {self.tol:g}"
        if not set(self.problem.user_fields) <= set(self.problem.specification.tol_fields):
            outcome += f" in {', '.join(self.problem.specification.tol_fields)}"
        rows = {
            "problem": self.problem.name,
            **({"scheme": self.scheme} if self.scheme else {}),
            "unknowns": str(self.unknowns),
            "time": f"{self.seconds:.2f} s",
            "estimate": f"{self.error_estimate:.1e} relative L2; {outcome}",
        }
        if self.message:
            rows["note"] = self.message
        rows |= self._found()
        for name, output in self.histories.items():
            text = f"{output.values[-1]:.10g} +- {output.final_error:.1e}"
            if output.times is not None:
                (axis,) = self.problem.free_axes(self.problem.outputs[name])
                text += f" at {axis} = {output.times[-1]:g}"
            rows[f"output {name}"] = text
        return rows

    def __repr__(self) -> str:
        return as_text("Solution", self.summary())

    def _repr_html_(self) -> str:
        return as_html("Solution", self.summary())

    def state(self) -> dict[str, Any]:
        """What a checkpoint holds of this solution."""
        return {
            "problem": checkpoint.stored_problem(self.problem),
            "pieces": list(map(state_of, self.pieces)),
            "networks": list(self.networks),
            "outputs": {name: output.state() for name, output in self.histories.items()},
            "estimates": checkpoint.stored_estimates(self._estimates),
            "misfit": self.misfit,
            "covariance": None if self.covariance is None else torch.tensor(self.covariance),
            "names": list(self.names),
            "verdict": asdict(self.verdict) | {"status": self.status.value},
            "scheme": self.scheme,
            "tol": self.tol and float(self.tol),
            **{key: kind(getattr(self, key)) for key, kind in _SCALARS.items()},
        }

    def save(self, path: str | Path) -> None:
        """Write a self-contained checkpoint, which `dualnn.load` reads."""
        checkpoint.write(path, self.state())

    def _title(self) -> str:
        verdict = f"estimated error {self.error_estimate:.1e}"
        if not np.isfinite(self.error_estimate):
            verdict = "error unknown"
        if not self.converged:
            verdict += f", not converged ({self.status.value.replace('_', ' ')})"
        return f"{self.problem.name}: {verdict}"

    def plot(self, path: str | Path | None = None) -> Any:
        """A matplotlib figure of the user's fields and the mesh, saved if a path is given."""
        return plot_fields(self, self.real_values, self._title(), path, exact=True, mesh=True)

    def plot_outputs(self, path: str | Path | None = None) -> Any:
        """A figure of the outputs that depend on time, with their errors."""
        return plot_outputs(self.problem, self.histories, self._title(), path)

    def plot_fit(self, path: str | Path | None = None) -> Any:
        """A figure of the measurements over the fit, their residuals, and the fitted functions."""
        return plot_fit(self, self._estimates, self.standard_errors, self._title(), path)

    def animate(self, path: str | Path) -> None:
        """Write a GIF of a solution on two axes in space and one in time."""
        animate(self, self._title(), path)

    def export(self, path: str | Path, points: Points = None) -> None:
        """Write the fields on a grid, as .npz, .csv or .vtk.

        Args:
            path: the file. With time and space, a .vtk also gets a series of frames beside it.
            points: a number of even points along every axis; or for some axes by name, such a
                number or the coordinates, as in `{"x": 201, "t": [0, 0.5, 1]}`. The other axes
                follow the solution's own cells. On a region, a .vtk holds triangles, unless
                points in space are given.
        """
        export_fields(self, path, points)


def read_solution(path: str | Path) -> Solution:
    """The solution in a checkpoint file or a run's folder, with its networks not yet built."""
    content = checkpoint.read(path)
    try:
        stored = content["solution"]
        problem = checkpoint.restored_problem(stored["problem"])
        if stored["estimates"]:
            problem = problem.with_values(checkpoint.restored_estimates(stored["estimates"]))
        covariance = stored["covariance"]
        pieces = [from_state(state) for state in stored["pieces"]]
        if not pieces[0].mesh.is_rectilinear:
            problem = problem.on_triangles or problem
        return Solution(
            problem,
            pieces,
            histories={k: Output.from_state(v) for k, v in stored["outputs"].items()},
            verdict=Verdict(**stored["verdict"]),
            covariance=None if covariance is None else covariance.numpy(),
            networks=tuple(stored["networks"]),
            **{key: stored[key] for key in (*_SCALARS, "names", "tol", "misfit", "scheme")},
        )
    except ProblemError:
        raise
    except (LookupError, TypeError, AttributeError, ValueError):
        raise CheckpointError(f"{path} holds no complete solution; solve again.") from None
