"""A solution on a grid, for other programs."""

import math
import zipfile
from collections.abc import Iterable, Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.evaluation.fields import Fields
from dualnn.evaluation.lattice import Lattice
from dualnn.io.files import atomic
from dualnn.io.vectors import Vector, vectors
from dualnn.io.vtk import Vectors, write_grid, write_series, write_triangles
from dualnn.language.parsing.scope import suggestion

FORMATS = ("npz", "csv", "vtk")
LEAST_POINTS = (101, 101, 41, 21)
"""Along each axis by default, by the number of axes."""
DEFAULT_SIZE = 1_000_000
"""A default grid is thinned to about so many points, …"""
LARGEST_SIZE = 100_000_000
"""… and no grid may have more than these."""
CSV_ROWS = 10_000
"""So many are formatted at once, which is faster than one by one."""

Points = int | Mapping[str, Any] | None


def export_fields(fields: Fields, path: str | Path, points: Points) -> None:
    """Write the fields in the format that the suffix names."""
    path = Path(path)
    if path.suffix[1:] not in FORMATS:
        raise ProblemError(
            f"Export needs a suffix among {', '.join(FORMATS)}, not '{path.suffix}'."
        )
    lines = grid_lines(fields, points)
    asks_for_grid = checked_points(fields.box.axes, points).keys() - {"t"}
    if path.suffix == ".vtk" and fields.problem.specification.has_shapes and not asks_for_grid:
        _export_cells(fields, path, lines.get("t"))
        return
    grid = dict(zip(lines, np.ix_(*lines.values()), strict=True))
    values = fields.real_values(**grid, **fields.nan_outside)
    if path.suffix == ".npz":
        _write_npz(path, lines | values)
    elif path.suffix == ".csv":
        columns = dict(zip(lines, np.broadcast_arrays(*grid.values()), strict=True)) | values
        inside = ~np.isnan(values[fields.names[0]]) | (fields.problem.region is None)
        write_csv(path, {name: column[inside] for name, column in columns.items()})
    else:
        time = fields.box.axes.index("t") if len(lines) == 4 else fields.problem.time
        _export_grid(path, lines, values, vectors(fields.problem), time)


def _along(found: Mapping[str, Vector], axes: Iterable[str]) -> Vectors:
    """Some vectors in a file that has these axes."""
    position = {axis: index for index, axis in enumerate(axes)}
    return {
        name: {position[axis]: field for axis, field in vector.items()}
        for name, vector in found.items()
        if vector.keys() <= position.keys()
    }


def _export_grid(
    path: Path,
    lines: Mapping[str, Array],
    values: Mapping[str, Array],
    found: Mapping[str, Vector],
    time: int | None,
) -> None:
    """With four axes, the file itself holds the last time."""
    if len(lines) < 4:
        write_grid(path, list(lines.values()), values, _along(found, lines))
    if time is None or len(lines) == 1:
        return
    space = dict(lines)
    times = space.pop(list(lines)[time])

    def write_frame(file: Path, index: int) -> None:
        frame = {name: array.take(index, time) for name, array in values.items()}
        write_grid(file, list(space.values()), frame, _along(found, space))

    if len(lines) == 4:
        write_frame(path, -1)
    write_series(path, times, write_frame)


def _export_cells(fields: Fields, path: Path, times: Array | None) -> None:
    """With time, the file itself holds the last time."""
    lattice = Lattice.of(fields)
    in_plane = _along(vectors(fields.problem), lattice.axes)
    if times is None:
        write_triangles(path, lattice, lattice.values(fields.real_values), in_plane)
        return

    def write_frame(file: Path, index: int) -> None:
        values = lattice.values(fields.real_values, t=times[[index]])
        write_triangles(file, lattice, values, in_plane)

    write_frame(path, -1)
    write_series(path, times, write_frame)


def checked_points(axes: tuple[str, ...], points: Points) -> dict[str, int | Array]:
    """For the axes that are given any, a number of points or their ascending coordinates."""
    given: Mapping[str, Any] = (
        points if isinstance(points, Mapping) else dict.fromkeys(axes, points)
    )
    found: dict[str, int | Array] = {}
    for axis, entry in given.items():
        if axis not in axes:
            raise ProblemError(f"Export has no axis '{axis}'. {suggestion(str(axis), axes)}")
        if isinstance(entry, Integral) and int(entry) >= 2:
            found[axis] = int(entry)
        elif np.ndim(entry) == 1 and len(entry) and np.asarray(entry).dtype.kind in "fiu":
            found[axis] = np.unique(entry)
        elif entry is not None:
            raise ProblemError(
                f"Export needs at least two points or a list along {axis}, not {entry!r}."
            )
    size = math.prod(entry if isinstance(entry, int) else len(entry) for entry in found.values())
    if size > LARGEST_SIZE:
        raise ProblemError(f"Export is limited to {LARGEST_SIZE} points, not {size}; give fewer.")
    return found


def grid_lines(fields: Fields, points: Points) -> dict[str, Array]:
    box, lines = fields.box, {}
    for axis, entry in checked_points(fields.box.axes, points).items():
        index = box.axes.index(axis)
        low, high = box.lower[index], box.upper[index]
        lines[axis] = np.linspace(low, high, entry) if isinstance(entry, int) else entry
    least = LEAST_POINTS[len(box.axes) - 1]
    room = DEFAULT_SIZE / math.prod(map(len, lines.values()))
    wanted = {
        index: len(fields.line(index, least, DEFAULT_SIZE))
        for index, axis in enumerate(box.axes)
        if axis not in lines
    }
    # The axes that need few points leave their share to the others.
    for done, index in enumerate(sorted(wanted, key=lambda index: wanted[index])):
        most = max(least, int(room ** (1 / (len(wanted) - done))))
        lines[box.axes[index]] = fields.line(index, least, most)
        room /= len(lines[box.axes[index]])
    return {axis: lines[axis] for axis in box.axes}


def _write_npz(path: Path, arrays: Mapping[str, Array]) -> None:
    """`np.savez` would take a field named `file` for its own argument."""
    with atomic(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array))


def write_csv(path: Path, columns: Mapping[str, Any]) -> None:
    header = ",".join(f'"{name}"' if "," in name else name for name in columns)
    with atomic(path) as file:
        file.write(f"{header}\n".encode())
        table = np.stack([np.ravel(column) for column in columns.values()], 1)
        line = ",".join(["%.17g"] * len(columns)) + "\n"
        for rows in np.split(table, range(CSV_ROWS, len(table), CSV_ROWS)):
            file.write((line * len(rows) % tuple(rows.ravel().tolist())).encode())
