"""The problem that users hold: a specification, its values, its domain and its system."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from sympy import Symbol
from torch import Tensor, nn

from dualnn.analysis.first_order.reuse import system_of
from dualnn.analysis.local.evolution import evolution_axis
from dualnn.analysis.local.posing import posed
from dualnn.analysis.local.problem import LocalProblem, parts_of
from dualnn.analysis.local.reversal import backward_axis, reversed_along
from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.domain.regions import is_slanted
from dualnn.domain.shapes import Shapes
from dualnn.errors import ProblemError
from dualnn.language.data.files import read_problem_file
from dualnn.language.declarations import Unknown
from dualnn.language.expressions import Given
from dualnn.language.listing import as_html, as_text
from dualnn.language.parsing.keys import as_mapping, as_number, as_parameter
from dualnn.language.parsing.scope import suggestion
from dualnn.language.reading import read_problem
from dualnn.language.specification import Specification
from dualnn.language.values import Values

InitialState = Callable[[Array], Array]


@dataclass(frozen=True, eq=False, init=False, repr=False, kw_only=True)
class Problem(LocalProblem):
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

    _systems: list[System]  # shared by problems that differ only in constants which move nothing
    _reversals: list[Self]  # likewise the reversed problem, once it is made
    _taken: System | None  # the expressions of its system, if they are not to be derived

    def __init__(
        self,
        *,
        domain: Mapping[str, Sequence[Any]] | None = None,
        fields: Sequence[str] = (),
        equations: Sequence[str] = (),
        conditions: Sequence[str] = (),
        parameters: Mapping[str, Any] | None = None,
        tables: Mapping[str, Any] | None = None,
        guess: Mapping[str, Any] | None = None,
        exact: Mapping[str, Any] | None = None,
        outputs: Mapping[str, Any] | None = None,
        tol_fields: Sequence[str] | None = None,
        unknowns: Mapping[str, Any] | None = None,
        shapes: Mapping[str, Any] | None = None,
        region: str | None = None,
        data: Any = None,
        bounds: Mapping[str, Any] | None = None,
        name: str = "problem",
    ) -> None:
        keys = {key: value for key, value in locals().items() if key in KEYS}
        vars(self).update(_parts(*read_problem(keys, estimates={})))

    @classmethod
    def from_file(cls, path: str | Path) -> Self:
        """Read a YAML problem file; tables are found relative to it."""
        path = Path(path)
        return cls.from_dict(read_problem_file(path), folder=path.parent, name=path.stem)

    @classmethod
    def from_dict(
        cls, mapping: Mapping[str, Any], folder: Path | None = None, name: str | None = None
    ) -> Self:
        """Build a problem from a problem file's keys."""
        for key in mapping:
            if key not in KEYS:
                raise ProblemError(f"Unknown key '{key}'. {suggestion(str(key), KEYS)}")
        tables = {
            key: Path(folder or ".") / rows if isinstance(rows, str) else rows
            for key, rows in as_mapping(mapping.get("tables"), "tables").items()
        }
        data = mapping.get("data")
        data = Path(folder or ".") / data if isinstance(data, str) and data else data
        return cls(**{"name": name or "problem", **mapping, "tables": tables, "data": data})

    def to_dict(self) -> dict[str, Any]:
        """The problem as plain data, tables included. Callables are kept as they are."""
        tables, measurements = self.values.tables, self.values.measurements
        return {
            "name": self.name,
            "parameters": {key: as_number(value) for key, value in self.parameters.items()},
            "tables": {key: [row.tolist() for row in rows] for key, rows in tables.items()},
            **deepcopy(self.specification.text),
            **({} if measurements is None else {"data": measurements.to_dict()}),
        }

    @property
    def name(self) -> str:
        return self.specification.name

    @property
    def parameters(self) -> Mapping[str, Any]:
        return self.values.parameters

    @property
    def to_fit(self) -> Mapping[str, Unknown]:
        return self.specification.to_fit

    @cached_property
    def system(self) -> System:
        """The first-order system, derived and checked on first use."""
        if self._taken is not None:
            return replace(self._taken, problem=self)
        return system_of(self, self._systems)

    def restated(self, **parts: Any) -> Self:
        """A `variant` with other equations or conditions, whose system is derived anew."""
        return self.variant(**parts, **_nothing_derived())

    @cached_property
    def reversed(self) -> Self | None:
        """If its conditions along an axis are final values, the problem that is marched for it."""
        if (axis := backward_axis(self)) is None:
            return None
        if not self._reversals:
            self._reversals.append(reversed_along(self, axis).restated())
        return self._reversals[0].variant(values=self.values, reverses=self)

    @property
    def sliced_axis(self) -> int | None:
        """The axis along which the default solver's slices follow each other."""
        return (self.reversed or self).time

    def with_parameters(self, **values: Any) -> Self:
        """The same problem with some parameters changed. If they are numbers that move nothing,
        it is not parsed or derived again."""
        for key in values:
            if key not in self.parameters:
                raise ProblemError(f"Unknown parameter '{key}'. {suggestion(key, self.parameters)}")
        return self.with_values({key: as_parameter(value) for key, value in values.items()})

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """The same for parameters and unknowns alike. Tensors and modules are read anew."""
        tracked = {k: v for k, v in self.parameters.items() if isinstance(v, Tensor | nn.Module)}
        values = tracked | dict(values)
        if not all(self.values.is_of_same_kind(*item) for item in values.items()):
            return self._read_again(values)
        if self.shaping.isdisjoint(map(Symbol, values)):
            changed = self.variant(values=self._changed(values), _taken=None)
            if evolution_axis(changed) == self.time:
                return changed
        return self._moved(values) or self._read_again(values)

    def nudged(self, values: Mapping[str, Any]) -> Self:
        """With constants that are so near their values that the system is taken as it is."""
        system = replace(self.system, derived=self.system.origin)
        return self.variant(values=self._changed(values), _taken=system)

    def _changed(self, values: Mapping[str, Any]) -> Values:
        return Shapes(self.specification, self.values.changed(values), self.domain.shapes).values

    def _moved(self, values: Mapping[str, Any]) -> Self | None:
        """The same specification on a new domain, if it serves the new values."""
        if self.to_fit and values.keys() - self.to_fit:
            return None  # the guesses follow the parameters only as they are read
        kept = {k: v for k, v in self.constants.items() if k not in self.domain.sources}
        try:
            changed = replace(self.values, constants=kept).changed(values)
            is_served = self.specification.serves(changed)
        except ProblemError:  # reading names the line at fault
            return None
        return self.variant(**_parts(self.specification, changed)) if is_served else None

    def _read_again(self, values: Mapping[str, Any], as_region: bool = False) -> Self:
        parameters = {key: values.get(key, value) for key, value in self.parameters.items()}
        estimates = {**self.values.estimates, **{k: values[k] for k in values.keys() & self.to_fit}}
        keys = {"name": self.name, **self.specification.text, "parameters": parameters}
        keys |= {"tables": self.values.tables, "data": self.values.measurements}
        problem = self.variant(**_parts(*read_problem(keys, estimates, as_region)))
        return problem if self.region is None else problem.on_triangles or problem

    @cached_property
    def on_triangles(self) -> Self | None:
        """The same problem as a region, if its data jump along a curve which a tensor mesh cannot
        follow, and if a region takes all that it states."""
        space, axis = self.scope.space, self.sliced_axis
        initial = [line for line in self.conditions if line.face and line.face[0] == axis]
        if self.region is not None or len(space) != 2:
            return None
        if is_slanted(space, self.values, [line.residual for line in (*self.equations, *initial)]):
            with suppress(ProblemError):
                meshed = self._read_again({}, as_region=True)
                if meshed.sliced_axis == axis and meshed.system:  # deriving it may refuse
                    return meshed
        return None

    @property
    def has_exact(self) -> bool:
        return bool(self.specification.exact)

    def exact_values(self, points: Array) -> dict[str, Array]:
        """The stated exact fields and their first derivatives at points (N, axes), each (N,)."""
        expressions = dict(self.specification.exact)
        for key, expression in self.specification.exact.items():
            if key in self.fields and not expression.has(Given):
                for axis in self.axes:
                    expressions.setdefault(f"{key}_{axis}", expression.diff(axis))
        values = self.evaluate(expressions.values(), dict(zip(self.axes, points.T, strict=True)))
        shape = np.zeros(len(points))
        return {key: value + shape for key, value in zip(expressions, values, strict=True)}

    def refuse_four_axes(self, solver: str) -> None:
        if len(self.axes) > 3:
            raise ProblemError(
                f"{solver} takes at most three axes, time included; use the default solver."
            )

    def refuse_final_values_on_region(self, solver: str) -> None:
        if self.region is not None and self.reversed is not None:
            raise ProblemError(
                f"{solver} takes no final values on a region; use the default solver, or reverse "
                "time by hand."
            )

    def refuse_uniform_fields(self, solver: str) -> None:
        """For a solver that has no field which is constant over a region."""
        if self.uniform.fields:
            raise ProblemError(
                f"{solver} takes no unknown constant, field of time or integral(...) in the "
                "equations and conditions of a region; use the default solver."
            )

    def _listing(self) -> dict[str, str]:
        text, box = self.specification.text, self.specification.box(self.values)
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
            "data": ", ".join(f"{len(s.values)} of {s.name}" for s in self.series),
            "parameters": ", ".join(f"{key} = {value}" for key, value in values.items()),
            "tables": ", ".join(self.values.tables),
            "equations": "\n".join(text["equations"]),
            "conditions": "\n".join(text["conditions"]),
            "outputs": "\n".join(f"{k}: {v}" for k, v in text.get("outputs", {}).items()),
        }
        return {label: row for label, row in rows.items() if row}

    def __repr__(self) -> str:
        return as_text(f"Problem '{self.name}'", self._listing())

    def _repr_html_(self) -> str:
        return as_html(f"Problem '{self.name}'", self._listing())


KEYS = tuple(inspect.signature(Problem).parameters)
"""Those that a problem file may have."""


def _parts(specification: Specification, values: Values) -> dict[str, Any]:
    """Those of a problem that shares neither its domain nor its system with another."""
    return parts_of(posed(specification, values)) | _nothing_derived()


def _nothing_derived() -> dict[str, Any]:
    return {"_systems": [], "_reversals": [], "_taken": None}


def _component(before: InitialState, index: int, *coordinates: Array) -> Array:
    points = np.stack([line.ravel() for line in coordinates], axis=1)
    return before(points)[:, index].reshape(coordinates[0].shape)


def window(
    problem: Problem, start: float, end: float, before: InitialState | None = None, fading: int = 0
) -> Problem:
    """The problem on a slice of time, which may have a buffer beyond it.

    `before` gives the fields (N, primal) at `start`.
    """
    system, time = problem.system, problem.time
    if time is None:
        return problem
    values, parts, breaks = problem.values, dict(system.boundaries), list(system.breaks)
    domain = replace(problem.domain, box=problem.box.with_interval(time, start, end))
    breaks[time] = tuple(position for position in breaks[time] if start < position < end)
    if before is not None:
        # The brackets keep these names apart from any that a user can declare.
        names = [Symbol(f"[{name} before]") for name in system.names]
        callables = {name: partial(_component, before, m) for m, name in enumerate(names)}
        values = values.with_constants(callables)
        state = {f: Given(n, *problem.axes) for f, n in zip(system.fields, names, strict=True)}
        fluxes = {i: row[time] for i, row in enumerate(system.flux) if row[time] != 0}
        parts[time, 0] = {i: flux.xreplace(state) for i, flux in fluxes.items()}
    system = replace(system, boundaries=parts, breaks=tuple(breaks), fading=fading, derived=None)
    return problem.variant(values=values, domain=domain, _taken=system)
