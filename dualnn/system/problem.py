"""The problem that users hold: a specification, with the system derived from it."""

from contextlib import suppress
from functools import cached_property
from typing import Self

from dualnn.errors import ProblemError
from dualnn.problem.listing import as_html, as_text
from dualnn.problem.regions import is_slanted
from dualnn.problem.specification import Specification
from dualnn.system.derivation import derive
from dualnn.system.system import System


class Problem(Specification):
    """Differential equations, with their conditions. The keys are a problem file's.

    Args:
        domain: each axis's two ends; the axis named `t` is time.
        fields: the names of the unknown functions; `R(t)` depends on time only.
        equations: one line `left = right` for each field.
        conditions: lines such as `u = 0 at x = 1` or `periodic in x`.
        parameters: numbers, expressions, 0-d tensors or NumPy callables.
        tables: files or arrays of values, used as `k(x)`.
        guess: a nonlinear problem's first base state.
        exact: known fields, used only to report errors.
        outputs: named values and integrals, such as `{"heat": "integral(u)"}`.
        tol_fields: the fields that the tolerance covers; all by default.
        unknowns: constants that extra conditions fix, with first guesses.
        shapes: named sets in the two axes of space, such as `{"hole": "circle(0, 0, 0.3)"}`.
        region: where the equations hold, such as `"box - hole"`; all of the box by default.
        name: a title for pictures and run folders.

    Example:
        >>> problem = Problem(
        ...     domain={"t": [0, 1]}, fields=["u"], equations=["u_t = -u"],
        ...     conditions=["u = 1 at t = 0"],
        ... )
        >>> problem.system.names
        ('u',)
    """

    @cached_property
    def system(self) -> System:
        """The first-order system, derived and checked on first use."""
        return derive(self)

    @cached_property
    def on_triangles(self) -> Self | None:
        """The same problem as a region, if its data jump along a curve which a tensor mesh cannot
        follow, and if a region takes all that it states."""
        shapes, initial = self.shapes, [c for c in self.conditions if c.side == (self.time, 0)]
        if self.region is not None or len(shapes.axes) != 2:
            return None
        if not is_slanted(shapes, [own.residual for own in (*self.equations, *initial)]):
            return None
        with suppress(ProblemError):
            meshed = self.from_dict(
                self.to_dict() | {"parameters": self.parameters, "region": "box"}
            )
            del meshed._text["region"]  # it is still the problem that was stated
            if meshed.time == self.time and meshed.system.walls is not None:
                return meshed
        return None

    def refuse_uniform_fields(self, solver: str) -> None:
        """For a solver that has no field which is constant over a region."""
        if self.uniform.fields:
            raise ProblemError(
                f"{solver} takes no unknown constant, field of time or integral(...) in the "
                "equations and conditions of a region; use the default solver."
            )

    def _listing(self) -> dict[str, str]:
        text = self.to_dict()
        box = self.declared_box
        ends = zip(box.axes, box.lower, box.upper, strict=True)
        values = {k: "a callable" if callable(v) else v for k, v in text["parameters"].items()}
        rows = {
            "domain": ", ".join(f"{axis} in [{low:g}, {high:g}]" for axis, low, high in ends),
            "shapes": "\n".join(f"{k}: {v}" for k, v in text.get("shapes", {}).items()),
            "region": text.get("region", ""),
            "fields": ", ".join(text["fields"]),
            "unknowns": ", ".join(self.unknowns),
            "parameters": ", ".join(f"{key} = {value}" for key, value in values.items()),
            "tables": ", ".join(self.tables),
            "equations": "\n".join(text["equations"]),
            "conditions": "\n".join(text["conditions"]),
            "outputs": "\n".join(f"{k}: {v}" for k, v in text.get("outputs", {}).items()),
        }
        return {label: row for label, row in rows.items() if row}

    def __repr__(self) -> str:
        return as_text(f"Problem '{self.name}'", self._listing())

    def _repr_html_(self) -> str:
        return as_html(f"Problem '{self.name}'", self._listing())
