"""The problem that users hold: a specification, with the system derived from it."""

from functools import cached_property

from dualnn.problem.listing import as_html, as_text
from dualnn.problem.specification import Specification
from dualnn.system.derivation import derive
from dualnn.system.system import System


class Problem(Specification):
    """Differential equations on a box, with their conditions. The keys are a problem file's.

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

    def _listing(self) -> dict[str, str]:
        text = self.to_dict()
        ends = zip(self.box.axes, self.box.lower, self.box.upper, strict=True)
        values = {k: "a callable" if callable(v) else v for k, v in text["parameters"].items()}
        rows = {
            "domain": ", ".join(f"{axis} in [{low:g}, {high:g}]" for axis, low, high in ends),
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
