"""The problem that users hold: a specification, with the system derived from it."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import starmap
from typing import Any, Self

from torch import Tensor, nn

from dualnn.analysis.checks import check_data
from dualnn.analysis.derivation import derive
from dualnn.analysis.posedness import check_posedness
from dualnn.analysis.reuse import is_judged_by_signs, pattern
from dualnn.analysis.system import System
from dualnn.errors import ProblemError
from dualnn.language.keys import as_number, as_parameter
from dualnn.language.listing import as_html, as_text
from dualnn.language.regions import is_slanted
from dualnn.language.scope import suggestion
from dualnn.language.specification import Specification


class Problem(Specification):
    """Differential equations, with their conditions. The keys are a problem file's.

    Args:
        domain: each axis's two ends; the axis named `t` is time.
        fields: the names of the unknown functions; `R(t)` depends on time only.
        equations: one line `left = right` for each field.
        conditions: lines such as `u = 0 at x = 1` or `periodic in x`.
        parameters: numbers, expressions, 0-d tensors, NumPy callables or torch modules.
        tables: files or arrays of values, used as `k(x)`.
        guess: a nonlinear problem's first base state.
        exact: known fields, used only to report errors.
        outputs: named values and integrals, such as `{"heat": "integral(u)"}`.
        tol_fields: the fields that the tolerance covers; all by default.
        unknowns: constants that extra conditions fix, with first guesses. With `data`, they are
            fitted instead, and may be functions such as `k(x)`.
        data: measurements, as a file or as arrays by column name.
        bounds: the least and the greatest value of some fitted unknowns.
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
        for earlier in self._derivations:
            if pattern(self) == pattern(earlier.problem):
                check_data(self)
                if not is_judged_by_signs(self):
                    check_posedness(self)
                return replace(earlier, problem=self, derived=earlier)
        self._derivations.append(derive(self))
        return self._derivations[-1]

    @cached_property
    def _derivations(self) -> list[System]:
        """The systems of this problem and of its copies with other constants, which share it."""
        return []

    def with_parameters(self, **values: Any) -> Self:
        """The same problem with some parameters changed. If they are numbers that move nothing,
        it is not parsed or derived again."""
        for key in values:
            if key not in self.parameters:
                raise ProblemError(f"Unknown parameter '{key}'. {suggestion(key, self.parameters)}")
        return self.with_values({key: as_parameter(value) for key, value in values.items()})

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """The same for parameters and unknowns alike. Tensors and modules are read anew."""
        live = {k: v for k, v in self.parameters.items() if isinstance(v, Tensor | nn.Module)}
        values = live | dict(values)
        if not all(starmap(self._is_plain_change, values.items())):
            restated = self._restated(values)
            return restated if self.region is None else restated.on_triangles or restated
        changed = self._changed(values)
        for name in "system", "on_triangles":
            vars(changed).pop(name, None)
        changed._derivations = self._derivations
        return changed

    def nudged(self, values: Mapping[str, Any]) -> Self:
        """With constants that are so near their values that the system is taken as it is."""
        changed = self._changed(values)
        changed.system = replace(self.system, problem=changed, derived=self.system.origin)
        return changed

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
            meshed = self._restated({}, region="box")
            del meshed._text["region"]  # it is still the problem that was stated
            if meshed.time == self.time and meshed.system.walls is not None:
                return meshed
        return None

    def refuse_four_axes(self, solver: str) -> None:
        if len(self.axes) > 3:
            raise ProblemError(
                f"{solver} takes at most three axes, time included; use the default solver."
            )

    def refuse_uniform_fields(self, solver: str) -> None:
        """For a solver that has no field which is constant over a region."""
        if self.uniform.fields:
            raise ProblemError(
                f"{solver} takes no unknown constant, field of time or integral(...) in the "
                "equations and conditions of a region; use the default solver."
            )

    def _listing(self) -> dict[str, str]:
        text = self._text
        box = self.declared_box
        ends = zip(box.axes, box.lower, box.upper, strict=True)
        values = {
            k: "a callable" if callable(v) else as_number(v) for k, v in self.parameters.items()
        }
        rows = {
            "domain": ", ".join(f"{axis} in [{low:g}, {high:g}]" for axis, low, high in ends),
            "shapes": "\n".join(f"{k}: {v}" for k, v in text.get("shapes", {}).items()),
            "region": text.get("region", ""),
            "fields": ", ".join(text["fields"]),
            "unknowns": ", ".join(text.get("unknowns", ())),
            "data": ", ".join(f"{len(s.values)} of {s.name}" for s in self.series)
            if self.to_fit
            else "",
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
