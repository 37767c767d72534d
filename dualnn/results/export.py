"""A solution on a grid, for other programs."""

import json
import math
import zipfile
from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from dualnn.errors import ProblemError
from dualnn.geometry.polynomials import Array
from dualnn.problem.scope import suggestion
from dualnn.results.fields import Fields
from dualnn.results.files import atomic, cannot_write, write_text

FORMATS = ("npz", "csv", "vtk")
LEAST_POINTS = (101, 101, 41)
"""Along each axis by default, by the number of axes."""
DEFAULT_SIZE = 1_000_000
"""A default grid is thinned to about so many points, …"""
LARGEST_SIZE = 100_000_000
"""… and no grid may have more than these."""
MOST_FRAMES = 2000

Points = int | Mapping[str, Any] | None


def export_fields(fields: Fields, path: str | Path, points: Points) -> None:
    """Write the fields in the format that the suffix names."""
    path = Path(path)
    if path.suffix[1:] not in FORMATS:
        raise ProblemError(
            f"Export needs a suffix among {', '.join(FORMATS)}, not '{path.suffix}'."
        )
    lines = grid_lines(fields, points)
    values = fields.shown(**dict(zip(lines, np.ix_(*lines.values()), strict=True)))
    if path.suffix == ".npz":
        _write_npz(path, lines | values)
    elif path.suffix == ".csv":
        grid = dict(zip(lines, np.meshgrid(*lines.values(), indexing="ij"), strict=True))
        write_csv(path, grid | values)
    else:
        _write_vtk(path, list(lines.values()), values)
        if fields.problem.time is not None and len(lines) > 1:
            _write_series(path, list(lines.values()), values, fields.problem.time)


def checked_points(axes: tuple[str, ...], points: Points) -> dict[str, int | Array]:
    """For the axes that are given any, a number of points or their ascending coordinates."""
    given: Mapping[str, Any] = (
        points if isinstance(points, Mapping) else dict.fromkeys(axes, points)
    )
    found: dict[str, int | Array] = {}
    for axis, own in given.items():
        if axis not in axes:
            raise ProblemError(f"Export has no axis '{axis}'. {suggestion(str(axis), axes)}")
        if isinstance(own, Integral) and int(own) >= 2:
            found[axis] = int(own)
        elif np.ndim(own) == 1 and len(own) and np.asarray(own).dtype.kind in "fiu":
            found[axis] = np.unique(own)
        elif own is not None:
            raise ProblemError(
                f"Export needs at least two points or a list along {axis}, not {own!r}."
            )
    size = math.prod(own if isinstance(own, int) else len(own) for own in found.values())
    if size > LARGEST_SIZE:
        raise ProblemError(f"Export is limited to {LARGEST_SIZE} points, not {size}; give fewer.")
    return found


def grid_lines(fields: Fields, points: Points) -> dict[str, Array]:
    box, lines = fields.box, {}
    for axis, own in checked_points(fields.box.axes, points).items():
        index = box.axes.index(axis)
        lines[axis] = (
            np.linspace(box.lower[index], box.upper[index], own) if isinstance(own, int) else own
        )
    least, room = (
        LEAST_POINTS[len(box.axes) - 1],
        DEFAULT_SIZE / math.prod(map(len, lines.values())),
    )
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


def write_csv(path: Path, columns: Mapping[str, Array]) -> None:
    header = ",".join(f'"{name}"' if "," in name else name for name in columns)
    with atomic(path) as file:
        file.write(f"{header}\n".encode())
        np.savetxt(file, np.stack([np.ravel(c) for c in columns.values()], 1), "%.17g", ",")


def _write_vtk(path: Path, lines: list[Array], values: Mapping[str, Array]) -> None:
    """A rectilinear grid in VTK's legacy binary format, which is big-endian."""
    padded = [*lines, np.zeros(1), np.zeros(1)][:3]
    with atomic(path) as file:

        def write(header: str, array: Array) -> None:
            file.write(f"{header}\n".encode() + array.astype(">f8").tobytes(order="F") + b"\n")

        file.write(b"# vtk DataFile Version 3.0\ndualnn\nBINARY\nDATASET RECTILINEAR_GRID\n")
        file.write(f"DIMENSIONS {' '.join(str(len(line)) for line in padded)}\n".encode())
        for label, line in zip("XYZ", padded, strict=True):
            write(f"{label}_COORDINATES {len(line)} double", line)
        file.write(f"POINT_DATA {math.prod(map(len, lines))}\n".encode())
        for name, field in values.items():
            label = quote(name.replace(" ", ""), safe="()*,+-/")
            write(f"SCALARS {label} double\nLOOKUP_TABLE default", field)


def _write_series(path: Path, lines: list[Array], values: Mapping[str, Array], time: int) -> None:
    """One file for each moment, in a folder, and the list of them that ParaView opens."""
    folder, space = path.with_name(f"{path.stem}_frames"), [*lines[:time], *lines[time + 1 :]]
    count = len(lines[time])
    chosen, entries = np.linspace(0, count - 1, min(count, MOST_FRAMES)).round().astype(int), []
    try:
        folder.mkdir(exist_ok=True)
        for earlier in folder.glob("frame_[0-9][0-9][0-9][0-9].vtk"):
            earlier.unlink()
    except OSError as cause:
        raise ProblemError(cannot_write(folder, cause)) from None
    for number, index in enumerate(chosen):
        name = f"frame_{number:04}.vtk"
        _write_vtk(
            folder / name, space, {key: own.take(index, time) for key, own in values.items()}
        )
        entries.append({"name": f"{folder.name}/{name}", "time": float(lines[time][index])})
    series = {"file-series-version": "1.0", "files": entries}
    write_text(path.with_name(f"{path.name}.series"), json.dumps(series, indent=1))
