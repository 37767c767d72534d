"""A problem as its user states it: validated names, equations and conditions."""

import math
import re
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import sympy
from sympy import Expr, Symbol

from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.language.conditions import names_a_part, periodic_axes, read_conditions, residual_of
from dualnn.language.declarations import Declarations, is_scalar_tensor
from dualnn.language.evolution import evolution_axis
from dualnn.language.expressions import (
    NORMAL,
    D,
    Given,
    Where,
)
from dualnn.language.given import argument_names, is_array
from dualnn.language.keys import KEYS, as_lines, as_mapping, as_number, as_texts, field_lines
from dualnn.language.localisation import LocalProblem
from dualnn.language.measurements import SIGMA, Measurements, Series
from dualnn.language.parser import NAME, normalise, parse, parse_places
from dualnn.language.places import Domain
from dualnn.language.reading import read_problem_file
from dualnn.language.regions import Region, meshed
from dualnn.language.scope import suggestion
from dualnn.language.shapes import Shapes
from dualnn.language.sources import refuse_delta, with_marked_sources
from dualnn.language.statements import Placed, Statement, quoting
from dualnn.language.uniform import RegionProblem
from dualnn.language.unknowns import read_bounds
from dualnn.language.walls import Border


class Specification(Declarations):
    """Differential equations with their conditions, parsed but not yet derived.

    On a `region`, `box` is the one around it, `conditions` are the initial ones, and the `walls`
    hold the others. The `uniform` fields and equations, by their indices, are constant over it.
    """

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
        _estimates: Mapping[str, Any] | None = None,
    ) -> None:
        self.name = str(name)
        text: dict[str, Any] = {
            "fields": field_lines(as_lines(fields, "fields")),
            "equations": as_lines(equations, "equations"),
            "conditions": as_lines(conditions, "conditions"),
            "guess": as_texts(guess, "guess"),
            "exact": as_texts(exact, "exact"),
        }
        optional = {
            "outputs": as_texts(outputs, "outputs"),
            "tol_fields": as_lines(tol_fields, "tol_fields"),
            "unknowns": as_texts(unknowns, "unknowns"),
            "bounds": {
                key: [str(as_number(end)) for end in ends] if is_array(ends) else ends
                for key, ends in as_mapping(bounds, "bounds").items()
            },
            "shapes": as_texts(shapes, "shapes"),
            "region": "" if region is None else normalise(str(region)),
        }
        super().__init__(
            text | {key: value for key, value in optional.items() if value},
            as_mapping(domain, "domain"),
            as_mapping(parameters, "parameters"),
            as_mapping(tables, "tables"),
            None if data is None or (isinstance(data, str) and not data) else _estimates or {},
        )
        self.periodic = periodic_axes(self._text["conditions"], self.box)
        self.declared_box, self.shapes = self.box, Shapes(self, self._text.get("shapes", {}))
        self.region: Region | None = None
        self._read_statements()
        self._exact = self._known(self._text["exact"])
        unknowns = {name: self._text["unknowns"][name] for name in self.unknowns}
        guesses = self._known(unknowns | self._text["guess"])
        self.guess = {Symbol(key): expression for key, expression in guesses.items()}
        self.guess |= self._first_mode()
        self.tol_fields = self._covered(self._text.get("tol_fields", []))
        self.outputs = {
            k: self._output(k, text) for k, text in self._text.get("outputs", {}).items()
        }
        self.bounds = read_bounds(
            self._text.get("bounds", {}),
            self.to_fit,
            lambda end: self.number(self.real_expression(end)),
        )
        self.measurements: Measurements | None = None
        if self.to_fit:
            self.measurements = Measurements.of(data, self.box.axes, self._measurable)
            self._check_fit()

    @property
    def _measurable(self) -> list[str]:
        """The fields, their first derivatives, the parameters that hold them, and the outputs."""
        slopes = [f"{field}_{axis}" for field in self._declared for axis in self.box.axes]
        held = [k for k, own in self._scope.names.items() if own.has(*self._scope.fields)]
        return [*self.shown, *slopes, *held, *self.outputs]

    def measured(self, name: str) -> Expr:
        """What a column of the measurements holds."""
        if name in self.outputs:
            return self.outputs[name]
        real, imaginary = self.expression(name)
        if imaginary != 0:
            raise ProblemError(f"The measured '{name}' is complex; give re({name}) and im({name}).")
        return real

    @cached_property
    def series(self) -> list[Series]:
        """The measurements, by quantity."""
        assert self.measurements is not None
        columns, names = self.measurements.columns, self._measurable
        found = []
        for name in (own for own in dict.fromkeys(names) if own in columns):
            options = [f"{SIGMA}_{name}", *([] if SIGMA in (*names, *self.box.axes) else [SIGMA])]
            sigma = next((own for own in options if own in columns), None)
            axes = self.free_axes(self.measured(name))
            found.append(self.measurements.series(name, axes, self.declared_box, sigma))
        return [own for own in found if len(own.values)]

    def _check_fit(self) -> None:
        assert self.measurements is not None
        if not self.series:
            raise ProblemError(
                f"{self.measurements.source} holds no measurement; its cells are empty."
            )
        lacking = [own.name for own in self.series if own.sigmas is None]
        if 0 < len(lacking) < len(self.series):
            raise ProblemError(
                f"{self.measurements.source} gives the noise of some columns only; add "
                f"{SIGMA}_{lacking[0]}."
            )
        for own in self.series if self.region is not None else ():
            self._check_inside(own)
        expressions = [s.residual for s in self.statements] + [
            self.measured(s.name) for s in self.series
        ]
        used = self.origins(self.shaping.union(*(own.free_symbols for own in expressions)))
        for name, unknown in self.to_fit.items():
            if Symbol(name) not in used:
                raise ProblemError(
                    f"The unknown '{unknown.label}' appears in no equation and no condition, so "
                    "nothing can determine it; use it, or remove it."
                )

    def _check_inside(self, series: Series) -> None:
        assert self.region is not None and self.measurements is not None
        names = [axis.name for axis in self.shapes.axes]
        if set(names) <= series.points.keys():
            points = np.stack([series.points[name] for name in names], axis=1)
            for k in np.flatnonzero(self.region.roots.locate(points)[0] < 0)[:1]:
                where = ", ".join(f"{name} = {series.points[name][k]:.10g}" for name in names)
                text = f"{where} is outside the region; on a curved wall, give more digits"
                raise self.measurements.fault(self.measurements.rows_of(series.name)[k], text)

    @cached_property
    def shaping(self) -> set[Symbol]:
        """The constants that move a face, a shape, a source or a switch, which a mesh follows."""
        found = set(self.placing)
        for statement in self.statements:
            for node in statement.residual.atoms(Where, Given):
                places = node.args[:1]
                if isinstance(node, Given):
                    places = node.args[1:] if node.args[0].name in self.tables else ()
                for place in places:
                    if place.has(*self.axes, *NORMAL) and not place.has(*self._real.fields):
                        found |= place.free_symbols
            if isinstance(statement, Placed):
                found |= statement.place.part.free_symbols
        return self.origins(found) & self.constants.keys()

    @property
    def has_shapes(self) -> bool:
        """Whether it states any. A box may be meshed as a region too."""
        return "shapes" in self._text or "region" in self._text

    @cached_property
    def _is_region(self) -> bool:
        """Whether the domain is one for triangles: it has shapes, or a face has parts."""
        has_parts = len(self._scope.space) == 2 and names_a_part(self._text["conditions"])
        return has_parts or self.has_shapes

    def _domain(self, space: Sequence[Symbol]) -> Domain:
        periodic = tuple(self.axes[index] for index in self.periodic)
        return Domain(self.declared_box, tuple(space), periodic, self._is_region)

    def _read_statements(self) -> None:
        """Parse the equations and conditions, and restate them as real and local ones."""
        domain = self._domain(self._scope.space)
        if domain.is_region:
            self.shapes.require_plane()
        scope, equations = replace(self._scope, domain=domain), []
        for line in self._text["equations"]:
            with quoting(line):
                equations.append(Statement(line, residual_of(line, scope)))
        self._check_equations(equations)
        conditions = read_conditions(self._text["conditions"], scope, domain)
        equations = [self._with_sources(part, domain) for part in self._real_parts(equations)]
        conditions = self._real_parts(conditions)
        for condition in conditions:
            with quoting(condition.text):
                self._check_condition(condition)
        self.shapes.register([statement.residual for statement in (*equations, *conditions)])
        local = self._localised(domain, equations, conditions)
        self.equations, self.conditions = tuple(local.equations), tuple(local.conditions)
        self.gauges, self._real.fields = tuple(local.gauges), local.fields
        self.fields = tuple(field.name for field in local.fields)
        self.walls, self.uniform, self.totals = local.walls(), local.uniform(), local.totals

    def _localised(
        self, domain: Domain, equations: list[Statement], conditions: list[Statement]
    ) -> LocalProblem:
        arguments = self, domain, self._real, equations, conditions
        local = LocalProblem(*arguments)
        if domain.is_region:
            outputs = [self.expression(text)[0] for text in self._text.get("outputs", {}).values()]
            shape = self.shapes.region(self._text.get("region", "box"))
            self.region = meshed(
                self.shapes, shape, [*equations, *conditions], outputs, self.periodic
            )
            self.box = self.region.within(self.box)
            local = RegionProblem(self.region, *arguments)
        local.restate([Symbol(p) for name in self.unknowns for p in self._parts[name]])
        return local

    @property
    def placed_conditions(self) -> list[tuple[Statement, Border | None]]:
        """All conditions, each with its face or wall."""
        on_walls = [(condition, wall) for wall in self.walls for condition in wall.conditions]
        return [*((condition, condition.side) for condition in self.conditions), *on_walls]

    @property
    def statements(self) -> list[Statement]:
        """The equations and all conditions."""
        return [*self.equations, *dict.fromkeys(own for own, _ in self.placed_conditions)]

    @property
    def volume(self) -> float:
        """The measure of the domain, time included."""
        return self.box.volume * (1 if self.region is None else self.region.share)

    def boundary_at(self, text: str) -> Array:
        """Marks (roots, 3) for the edges of the region's boundary at a place, such as "on pipe"."""
        assert self.region is not None
        domain = self._domain(self._scope.space)
        with quoting(text):
            places = parse_places(normalise(str(text)), replace(self._scope, domain=domain), domain)
            if not all(map(domain.is_on_boundary, places)):
                raise ProblemError("name a part of the boundary, as in 'on pipe' or 'at x = 0'")
            self.shapes.register([place.part for place in places])
            return np.logical_or.reduce([self.region.whole_arcs_at(place) for place in places])

    def scattered(self, uniform: Array) -> Array:
        """Points (n, axes) spread evenly over the domain, from numbers (n, axes) in [0, 1)."""
        points = self.box.lower + uniform * self.box.lengths
        if self.region is not None:
            points[:, self.region.plane] = self.region.scattered(uniform[:, self.region.plane])
        return points

    def _check_equations(self, equations: Sequence[Statement]) -> None:
        if len(equations) != len(self._declared):
            raise ProblemError(
                f"There are {len(equations)} equations for {len(self._declared)} fields; "
                "give one equation for each field."
            )
        of_time = [field for field, axes in self._scope.narrow.items() if axes]
        own = [
            e
            for e in equations
            if not set(self._scope.free_axes(e.residual)) & set(self._scope.space)
        ]
        for field in of_time:
            if len(own) != len(of_time) or not any(e.residual.has(field) for e in own):
                raise ProblemError(
                    f"{field}(t) needs an equation of its own that holds it and depends on t only; "
                    "take other fields there by integral(...) or value(... at ...)."
                )

    def _check_condition(self, condition: Statement) -> None:
        refuse_delta(condition.residual)
        fields = condition.residual.free_symbols & set(self._real.fields)
        if fields and all(self._real.narrow.get(field) for field in fields):
            at_time = condition.side and self.box.axes[condition.side[0]] == "t"
            if not at_time or set(self._real.free_axes(condition.residual)) & set(self._real.space):
                raise ProblemError("a field of time only takes just an initial value, a constant")

    def _real_parts(self, statements: Sequence[Statement]) -> list[Statement]:
        found = []
        for statement in statements:
            with quoting(statement.text):
                parts = [part for part in self._split(statement.residual) if part != 0]
                if not all(part.has(*self._real.fields) for part in parts):
                    raise ProblemError("it sets a real quantity to a complex value")
            found += [replace(statement, residual=part) for part in parts]
        return found

    def _with_sources(self, equation: Statement, domain: Domain) -> Statement:
        with quoting(equation.text):
            residual, sources = with_marked_sources(
                equation.residual, self._real, domain, self.number
            )
        self.sources |= sources
        self.constants |= {mark: 1 / self.box.lengths[s.axis] for mark, s in sources.items()}
        return replace(equation, residual=residual)

    def _first_mode(self) -> dict[Symbol, Expr]:
        """A guess for an eigenproblem that has none, since Newton's method cannot start from zero.

        It is a lopsided bump, in which every mode has a share.
        """
        zero = dict.fromkeys(self._real.fields, sympy.S.Zero)
        stated = [e.residual for e in self.equations[: len(self.shown)]]
        left = [e.xreplace(dict.fromkeys(e.atoms(D), sympy.S.Zero)).xreplace(zero) for e in stated]
        values = [
            c.residual.xreplace(zero)
            for c, _ in self.placed_conditions
            if c.residual.free_symbols & set(zero) <= set(map(Symbol, self.shown))
            and not c.residual.has(D)
        ]
        if not self.unknowns or self._text["guess"] or any(own != 0 for own in (*left, *values)):
            return {}
        units = [
            (a - low) / n
            for a, low, n in zip(self.axes, self.box.lower, self.box.lengths, strict=True)
        ]
        bump = sympy.Mul(*(s * (1 - s) * (1 + 4 * s) for s in units))
        return dict.fromkeys(map(Symbol, self.shown), bump)

    @property
    def shown(self) -> tuple[str, ...]:
        """The real fields that stand for the declared ones. In `fields`, the unknown constants
        and the fields for integrals and values follow them."""
        return tuple(part for name in self._declared for part in self._parts[name])

    @property
    def complex_pairs(self) -> int:
        """So many pairs of a real and an imaginary part come first in `fields`."""
        return len(self._parts) if self._scope.is_complex else 0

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
        return {
            "name": self.name,
            "parameters": {key: as_number(value) for key, value in self.parameters.items()},
            "tables": {key: [row.tolist() for row in rows] for key, rows in self.tables.items()},
            **self._text,
            **({} if self.measurements is None else {"data": self.measurements.to_dict()}),
        }

    def _restated(self, values: Mapping[str, Any], **keys: Any) -> Self:
        """The problem read again, with other values of some parameters or unknowns."""
        parameters = self.parameters | {k: v for k, v in values.items() if k not in self.to_fit}
        estimates = self.estimates | {k: v for k, v in values.items() if k in self.to_fit}
        keys = {"parameters": parameters, "tables": self.tables, "data": self.measurements} | keys
        return type(self)(**{"name": self.name} | self._text | keys, _estimates=estimates)

    def _is_plain_change(self, key: str, value: Any) -> bool:
        """Whether a new value leaves all that was parsed as it is."""
        symbol, old = Symbol(key), self.parameters.get(key)
        if symbol in self.shaping or symbol in self.formulas or symbol not in self.constants:
            return False
        if key in self.to_fit:
            return True
        if callable(value) or callable(old):
            return (
                callable(value) and callable(old) and argument_names(value) == argument_names(old)
            )
        is_number = type(value) in (int, float) and math.isfinite(value)
        return (is_number or is_scalar_tensor(value)) and Symbol(f"im({key})") not in self.constants

    def _changed(self, values: Mapping[str, Any]) -> Self:
        """A copy with plain changes, which shares all that was parsed."""
        changed = copy(self)
        changed.parameters = self.parameters | {k: values[k] for k in values.keys() - self.to_fit}
        changed.estimates = self.estimates | {k: values[k] for k in values.keys() & self.to_fit}
        changed.constants, changed.placing = dict(self.constants), set(self.placing)
        changed._scope = replace(self._scope, number=changed.number)
        changed.shapes = self.shapes.of(changed)
        changed.set_constants(values)
        return changed

    @cached_property
    def time(self) -> int | None:
        """The axis to march along, all of whose conditions are initial ones: `t`, if it exists."""
        if self._is_region:
            return self.box.axes.index("t") if "t" in self.box.axes else None
        residuals = [equation.residual for equation in self.equations]
        sides = [condition.side for condition in self.conditions]
        return evolution_axis(self.axes, self._real.fields, residuals, sides, self._at_start)

    def _at_start(self, coefficient: Expr, axis: int) -> float:
        """A coefficient's value at a point of no special place on an axis's lower face."""
        point = self.plain_point()
        point[axis] = self.box.lower[axis]
        try:
            return float(self.evaluate([coefficient], dict(zip(self.axes, point, strict=True)))[0])
        except ProblemError:  # a callable that a checkpoint has not kept
            return 1.0

    def expression(self, text: str) -> tuple[Expr, Expr]:
        """The real and the imaginary part of a text, which may hold values and integrals."""
        time = self.box.axes.index("t") if "t" in self.box.axes else self.time
        space = tuple(axis for index, axis in enumerate(self.axes) if index != time)
        with quoting(text):
            expression = refuse_delta(parse(text, replace(self._scope, domain=self._domain(space))))
            self.shapes.register([expression])
            return self._split(expression)

    def free_axes(self, expression: Expr) -> list[str]:
        """The axes on which such an expression still depends."""
        return [axis.name for axis in self._real.free_axes(expression)]

    def _output(self, key: str, text: str) -> Expr:
        if not re.fullmatch(NAME, key):
            raise ProblemError(f"'{key}' cannot be an output's name; use letters, digits and '_'.")
        expression, imaginary = self.expression(text)
        if imaginary != 0:
            raise ProblemError(
                f"The output '{key}' is complex; take its re(...), im(...) or abs(...)."
            )
        times = ["t"] if self.time is None else [self.box.axes[self.time]]
        for axis in self.free_axes(expression):
            if axis not in times:
                raise ProblemError(
                    f"The output '{key}' still depends on {axis}; take its integral(...), or its "
                    f"value(... at {axis} = ...)."
                )
        if self.region is not None:
            with quoting(text):
                self.region.check_edges(expression)
        return expression

    def _covered(self, names: list[str]) -> tuple[str, ...]:
        for name in names:
            if name not in self._parts:
                raise ProblemError(
                    f"'{name}' in tol_fields is no field. {suggestion(name, self._parts)}"
                )
        return tuple(part for name in names or self._parts for part in self._parts[name])

    @property
    def has_exact(self) -> bool:
        return bool(self._exact)

    def exact_values(self, points: Array) -> dict[str, Array]:
        """The stated exact fields and their first derivatives at points (N, axes), each (N,)."""
        expressions = dict(self._exact)
        for key, expression in self._exact.items():
            if key in self.fields and not expression.has(Given):
                for axis in self.axes:
                    expressions.setdefault(f"{key}_{axis}", expression.diff(axis))
        values = self.evaluate(expressions.values(), dict(zip(self.axes, points.T, strict=True)))
        shape = np.zeros(len(points))
        return {key: value + shape for key, value in zip(expressions, values, strict=True)}

    def _known(self, texts: Mapping[str, str]) -> dict[str, Expr]:
        """Given fields or their derivatives, under the names of their real parts."""
        found: dict[str, Expr] = {}
        for key, text in texts.items():
            with quoting(f"{key}: {text}"):
                fields = self._scope.lookup(key).free_symbols & set(self._scope.fields)
                if len(fields) != 1:
                    raise ProblemError("the key must be a field or one of its derivatives")
                expression, name = refuse_delta(parse(text, self._scope)), fields.pop().name
                if expression.has(*self._scope.fields):
                    raise ProblemError("it cannot refer to a field")
                names = [part + key.removeprefix(name) for part in self._parts[name]]
                found |= dict(zip(names, self._split(expression), strict=False))
        return found
