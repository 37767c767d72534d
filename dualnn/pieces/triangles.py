"""Piecewise polynomials on curved triangles, times polynomials in time."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from dualnn.arrays import Array, resized
from dualnn.mesh.bisection import Bisection
from dualnn.mesh.coarse import CoarseMesh, inverses
from dualnn.mesh.curved import TriangleMesh
from dualnn.mesh.discretisation import Discretisation
from dualnn.mesh.product import Mesh
from dualnn.mesh.reference import Rule
from dualnn.mesh.tags import Tags
from dualnn.mesh.triangles import Triangles
from dualnn.mesh.triangulation import Triangulation
from dualnn.pieces.piece import RESOLVED, Function, Piece, tracked_legendre
from dualnn.pieces.tensor import grid_mesh
from dualnn.polynomials.dubiner import (
    degree_of,
    dubiner,
    mode_analysis,
    mode_count,
    mode_gradients,
    mode_values,
    triangle_rule,
)
from dualnn.polynomials.legendre import analysis, gauss, legendre, legendre_derivative

SPARE_POINTS = 3
"""A cell's rule has so many more points along each edge than the degree, for its curved map."""
BATCH = 20_000
"""Scattered points are evaluated so many at a time."""
TRACKED_STEPS = 3
"""Each Newton step from the exact inverse of a map gives autograd one more order of it."""
SAMPLED_DEGREE, SAMPLED_TIME_MODES = 12, 12
MOST_SAMPLED_TIME_MODES = 48
SAMPLED_BULK = 1e3
"""Cells within this factor of the worst one's squared last modes are bisected with it."""


def prism_mesh(cells: Triangulation, plane: list[int], edges: dict[int, Array], tags: Tags) -> Mesh:
    """Triangles, times the intervals between the edges along any other axis."""
    return Mesh((TriangleMesh(cells, tuple(plane), tags), *grid_mesh(edges).factors))


@dataclass(frozen=True, eq=False)
class TrianglePiece(Piece):
    """Coefficients (fields, cells, Dubiner modes, Legendre modes in time).

    If there is an axis `time`, they hold over its `span`. Otherwise they have one mode in time.
    """

    cells: Triangulation
    coefficients: Array
    time: int | None = None
    span: tuple[float, float] = (0.0, 1.0)

    @classmethod
    def zero(
        cls, cells: Triangulation, modes: tuple[int, int], time: int | None, span: Sequence[float]
    ) -> "TrianglePiece":
        """One field that is zero, with the `modes` along a cell's edge and in time."""
        shape = 1, len(cells), mode_count(modes[0] - 1), 1 if time is None else modes[1]
        return cls(cells, np.zeros(shape), time, (float(span[0]), float(span[-1])))

    @property
    def degree(self) -> int:
        return degree_of(self.coefficients.shape[2])

    @property
    def plane(self) -> list[int]:
        """The two axes in space."""
        return [axis for axis in range(3) if axis != self.time][:2]

    def by_axis(self, in_space: Any, in_time: Any) -> list[Any]:
        """Two things for the axes in space and one for time, in the order of the axes."""
        found = list(in_space)
        if self.time is not None:
            found.insert(self.time, in_time)
        return found

    @cached_property
    def edges(self) -> tuple[Array, ...]:  # type: ignore[override]
        return tuple(self.by_axis(list(self.cells.coarse.bounds.T), np.array(self.span)))

    @property
    def mesh(self) -> Mesh:
        in_time = {} if self.time is None else {self.time: np.array(self.span)}
        return prism_mesh(self.cells, self.plane, in_time, Tags())

    @property
    def modes(self) -> tuple[int, ...]:
        return tuple(self.by_axis([self.degree + 1] * 2, self.coefficients.shape[3]))

    @property
    def duration(self) -> float:
        return self.span[1] - self.span[0]

    def in_time(self, times: Any) -> Any:
        """The modes in time (n, modes) at times (n,), which may be a tensor."""
        basis = tracked_legendre if isinstance(times, Tensor) else legendre
        return basis((times - self.span[0]) / self.duration, self.coefficients.shape[3])

    def located(self, points: Array) -> tuple[Array, Array, Array]:
        """Marks (N,) for the points (N, 2) in the region, their cells (n,) and unit points."""
        cells, unit = _in_coarse(self.cells.coarse, np.ascontiguousarray(points, float).tobytes())
        return cells >= 0, *self.cells.descend(cells[cells >= 0], unit[cells >= 0])

    def in_cells(self, cells: Array, unit: Array) -> Array:
        """The coefficients in time (fields, n, modes) at unit points (n, 2) of cells (n,)."""
        found = np.empty((len(self.coefficients), len(cells), self.coefficients.shape[3]))
        order = np.argsort(cells, kind="stable")
        for start in range(0, len(cells), BATCH):
            batch = order[start : start + BATCH]
            basis = dubiner(unit[batch], self.degree)
            labels, firsts = np.unique(cells[batch], return_index=True)
            for cell, first, last in zip(labels, firsts, [*firsts[1:], len(batch)], strict=True):
                found[:, batch[first:last]] = basis[first:last] @ self.coefficients[:, cell]
        return found

    def __call__(self, points: Array) -> Array:
        if self.time is None:
            return self._in_plane(points)[..., 0].T
        # The same points often recur at many times.
        distinct, index = np.unique(points[:, self.plane] @ [1, 1j], return_inverse=True)
        found = self._in_plane(np.stack([distinct.real, distinct.imag], axis=1))
        basis = self.in_time(points[:, self.time])
        return np.stack([np.einsum("nm,nm->n", field[index], basis) for field in found], axis=1)

    def _in_plane(self, points: Array) -> Array:
        """The coefficients in time (fields, N, modes) at points (N, 2) of the plane."""
        inside, cells, unit = self.located(points)
        found = np.full((len(self.coefficients), len(points), self.coefficients.shape[3]), np.nan)
        found[:, inside] = self.in_cells(cells, unit)
        return found

    def at(self, points: Tensor, tracked: Tensor | None = None) -> Tensor:
        inside, cells, plain = self.located(points[:, self.plane].numpy(force=True))
        within, owners = points[torch.as_tensor(inside)], self.cells.only(cells)
        unit, corners = points.new_tensor(plain), points.new_tensor(self.cells.corners[cells])
        if points.requires_grad:
            with np.errstate(all="ignore"):  # the map is singular in the tip of a cusp
                inverse = inverses(owners.mapped(plain[:, None]).jacobians[:, 0])
            metric = points.new_tensor(np.nan_to_num(inverse, posinf=0, neginf=0))
            for _ in range(TRACKED_STEPS):
                mapped = corners[:, 0] + (unit[:, None] @ (corners[:, 1:] - corners[:, :1]))[:, 0]
                miss = within[:, self.plane] - owners.coarse.tracked(owners.coarse_cell, mapped)
                unit = unit + (metric @ (miss - miss.detach())[..., None])[..., 0]
        in_time = self.in_time(0 * unit[:, 0] if self.time is None else within[:, self.time])
        in_space = dubiner(unit, self.degree, torch.stack)
        gathered = (
            torch.tensor(self.coefficients[:, cells]) if tracked is None else tracked[:, cells]
        )
        coefficients = gathered.to(points)
        values = points.new_full((len(points), len(coefficients)), torch.nan)
        values[torch.as_tensor(inside)] = torch.einsum(
            "fnmt,nm,nt->nf", coefficients, in_space, in_time
        )
        return values

    def on_cells(self, cells: Triangles, unit: Array) -> Array:
        """The coefficients in time (fields, cells, n, modes) at unit points (n, 2) of any cells,
        or at those (cells, n, 2) of each."""
        count, shape = len(self.coefficients), (unit.shape[-2], self.coefficients.shape[3])
        if not cells.coarse.equals(self.cells.coarse):
            points = cells.mapped(unit).points.reshape(-1, 2)
            return self._in_plane(points).reshape(count, len(cells), *shape)
        found, index = np.empty((count, len(cells), *shape)), self.cells.index(cells)
        same = index >= 0
        basis = (
            dubiner(unit[same], self.degree)
            if unit.ndim == 3
            else _table(unit.tobytes(), self.degree)
        )
        found[:, same] = basis @ self.coefficients[:, index[same]]
        if not same.all():
            in_coarse = cells.in_coarse(unit)[~same].reshape(-1, 2)
            located = self.cells.descend(np.repeat(cells.coarse_cell[~same], shape[0]), in_coarse)
            found[:, ~same] = self.in_cells(*located).reshape(count, -1, *shape)
        return found

    def energy(self) -> Array:
        order = self.degree + SPARE_POINTS
        weights = self.cells.geometry(order).areas * triangle_rule(order)[1]
        values = mode_values(order, self.degree) @ self.coefficients
        return self.duration * np.einsum("fcqt,fcqt,cq->f", values, values, weights)

    def derivative(self, axis: int) -> "TrianglePiece":
        """In curved cells, it has two more degrees."""
        if axis == self.time:
            matrix = legendre_derivative(self.coefficients.shape[3]) / self.duration
            return self.with_coefficients(self.coefficients @ matrix.T)
        degree = self.degree + (2 if self.cells.coarse.is_curved.any() else 0)
        order = degree + 1
        metric = inverses(self.cells.geometry(order).jacobians)[..., self.plane.index(axis)]
        derivatives = sum(
            metric[..., k, None] * (table @ self.coefficients)
            for k, table in enumerate(mode_gradients(order, self.degree))
        )
        return self.with_coefficients(mode_analysis(order, degree) @ derivatives)

    def with_modes(self, modes: Sequence[int]) -> "TrianglePiece":
        in_time = 1 if self.time is None else modes[self.time]
        return self.with_coefficients(
            resized(self.coefficients, (mode_count(modes[self.plane[0]] - 1), in_time))
        )

    def _aligned(self, other: Piece) -> Array:
        """It is held constant beyond its own span."""
        if not isinstance(other, TrianglePiece):
            ends = np.array([line[[0, -1]] for line in other.edges]).T
            return self.interpolating(lambda points: other(points.clip(*ends))).coefficients
        in_space, in_time = self.coefficients.shape[2:]
        if other.span != self.span:
            times = np.clip(self.span[0] + self.duration * gauss(in_time)[0], *other.span)
            other = other.with_coefficients(
                other.coefficients @ (analysis(in_time, in_time) @ other.in_time(times)).T
            )
        if self.cells.equals(other.cells):
            return resized(other.coefficients, (in_space, in_time))
        order = max(self.degree, other.degree) + 1
        values = other.on_cells(self.cells, triangle_rule(order)[0])
        return resized(mode_analysis(order, self.degree) @ values, (in_space, in_time))

    def _zero_on(self, cells: Triangulation) -> "TrianglePiece":
        shape = 1, len(cells), *self.coefficients.shape[2:]
        return replace(self, cells=cells, coefficients=np.zeros(shape))

    def bisected_at(self, points: Array) -> "TrianglePiece":
        marks = np.zeros(len(self.cells), bool)
        marks[self.located(points[:, self.plane])[1]] = True
        return self._zero_on(self.cells.refined(marks))

    def resolving(self, function: Function, points: int) -> "TrianglePiece":
        """Each cell is sampled once, unless time needs more modes."""
        modes = SAMPLED_DEGREE + 1, SAMPLED_TIME_MODES
        piece = self.zero(self.cells, modes, self.time, self.span).interpolating(function)
        while True:
            squares = piece.coefficients**2 * piece.cells.areas[:, None, None]
            squares /= squares.sum(axis=(1, 2, 3), keepdims=True) + np.finfo(float).tiny
            in_space = squares[:, :, mode_count(piece.degree - 2) :].sum(axis=(2, 3)).max(axis=0)
            in_time = 0 if self.time is None else squares[..., -2:].sum(axis=(1, 2, 3)).max()
            time_modes = piece.coefficients.shape[3]
            if in_time > max(RESOLVED, in_space.sum()) and time_modes < MOST_SAMPLED_TIME_MODES:
                piece = piece.with_coefficients(resized(piece.coefficients, [2 * time_modes]))
                piece, points = piece.interpolating(function), points - piece.coefficients[0].size
                continue
            least = max(in_space.max() / SAMPLED_BULK, RESOLVED / len(in_space))
            cells = piece.cells.refined(in_space > least)
            index = piece.cells.index(cells)
            points -= np.sum(index < 0) * (piece.degree + 1) ** 2 * time_modes
            if cells is piece.cells or points < 0:
                return piece
            coefficients = piece.coefficients[:, index]
            # Interpolation does not ask how cells are joined, so the new ones will do on their own.
            new = piece._zero_on(cast(Triangulation, cells.only(index < 0)))
            coefficients[:, index < 0] = new.interpolating(function).coefficients
            piece = replace(piece, cells=cells, coefficients=coefficients)

    @classmethod
    def of_modes(cls, discretisation: Discretisation, modes: Array) -> "TrianglePiece":
        coefficients = np.ascontiguousarray(modes.transpose(0, 3, 2, 1))
        triangles = _sole_factor(discretisation.mesh).triangles
        return cls(triangles, coefficients, discretisation.time, discretisation.span)

    def cell_modes(self, time: int | None) -> Array:
        return np.ascontiguousarray(self.coefficients.transpose(0, 3, 2, 1))

    def discretisation(self, like: Discretisation) -> Discretisation:
        mesh = Mesh((_sole_factor(like.mesh).on(self.cells),))
        found = replace(like, mesh=mesh, degrees=(self.degree,))
        return replace(found, time_modes=self.coefficients.shape[3], span=self.span)

    def at_instant(self, time: int, instant: float, mesh: Mesh, rules: Sequence[Rule]) -> Array:
        frozen = self.with_coefficients(self.coefficients @ self.in_time(np.array([instant])).T)
        return frozen.on_cells(_sole_factor(mesh).triangles, rules[0].points)[..., 0].swapaxes(1, 2)

    def state(self) -> dict[str, Any]:
        tree = self.cells.bisection
        arrays = {"coarse_cell": tree.coarse_cell, "path": tree.path, "layers": self.cells.layers}
        cells = {key: torch.tensor(array) for key, array in arrays.items()}
        more = {"time": self.time, "span": self.span, "coarse": _stored(self.cells.coarse)}
        return cells | more | {"coefficients": torch.tensor(self.coefficients)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "TrianglePiece":
        coarse = CoarseMesh(**{key: value.numpy() for key, value in state["coarse"].items()})
        bisection = Bisection(coarse, state["coarse_cell"].numpy(), state["path"].numpy())
        cells = Triangulation(bisection, state["layers"].numpy())
        return cls(cells, state["coefficients"].numpy(), state["time"], tuple(state["span"]))


def _sole_factor(mesh: Mesh) -> TriangleMesh:
    (factor,) = mesh.factors
    assert isinstance(factor, TriangleMesh)
    return factor


@lru_cache(maxsize=4)
def _stored(coarse: CoarseMesh) -> dict[str, Tensor]:
    """The same tensors for every slice, so that a checkpoint holds them once."""
    return {part.name: torch.tensor(getattr(coarse, part.name)) for part in fields(coarse)}


@lru_cache(maxsize=2)
def _in_coarse(coarse: CoarseMesh, points: bytes) -> tuple[Array, Array]:
    """An expression takes each of its fields at the same points."""
    return coarse.locate(np.frombuffer(points).reshape(-1, 2))


@lru_cache(maxsize=32)
def _table(unit: bytes, degree: int) -> Array:
    return dubiner(np.frombuffer(unit).reshape(-1, 2), degree)
