"""VTK's legacy binary format, which is big-endian, and ParaView's series of such files."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from urllib.parse import quote

import numpy as np

from dualnn.arrays import Array
from dualnn.evaluation.lattice import Lattice
from dualnn.io.files import WriteError, atomic, cannot_write, patiently, write_text

MOST_FRAMES = 2000
TRIANGLE = 5
"""VTK's number for that kind of cell."""

Section = tuple[str, Array]
"""A header, and the numbers that follow it, with the first index running fastest."""
Vectors = Mapping[str, Mapping[int, str]]
"""For each vector, the fields that lie along some of the file's three axes."""


def _label(name: str) -> str:
    return quote(name.replace(" ", ""), safe="()*,+-/")


def _point_data(values: Mapping[str, Array], vectors: Vectors) -> Iterator[Section]:
    """By default VTK's reader takes only the first SCALARS and VECTORS, but all of a FIELD."""
    (name, first), *others = values.items()
    yield f"POINT_DATA {first.size}\nSCALARS {_label(name)} double\nLOOKUP_TABLE default", first
    arrays = [(name, field[None]) for name, field in others]
    for number, (name, fields) in enumerate(vectors.items()):
        vector = np.zeros((3, *first.shape))
        for axis, field in fields.items():
            vector[axis] = values[field]
        if number == 0:
            yield f"VECTORS {_label(name)} double", vector
        else:
            arrays.append((name, vector))
    for number, (name, array) in enumerate(arrays):
        start = "" if number else f"FIELD fields {len(arrays)}\n"
        yield f"{start}{_label(name)} {len(array)} {first.size} double", array


def _write(path: Path, sections: Iterable[Section]) -> None:
    with atomic(path) as file:
        file.write(b"# vtk DataFile Version 3.0\ndualnn\nBINARY\nDATASET ")
        for header, array in sections:
            numbers = array.astype(">i4" if array.dtype.kind == "i" else ">f8")
            file.write(f"{header}\n".encode() + numbers.tobytes(order="F") + b"\n")


def write_grid(
    path: Path, lines: list[Array], values: Mapping[str, Array], vectors: Vectors
) -> None:
    """Values on the grid of up to three lines."""
    x, y, z = (line.astype(float) for line in [*lines, np.zeros(1), np.zeros(1)][:3])
    first = f"RECTILINEAR_GRID\nDIMENSIONS {len(x)} {len(y)} {len(z)}\n"
    dataset = [
        (f"{first}X_COORDINATES {len(x)} double", x),
        (f"Y_COORDINATES {len(y)} double", y),
        (f"Z_COORDINATES {len(z)} double", z),
    ]
    _write(path, [*dataset, *_point_data(values, vectors)])


def write_triangles(
    path: Path, lattice: Lattice, values: Mapping[str, Array], vectors: Vectors
) -> None:
    """Values at the points of a lattice."""
    points, cells = np.pad(lattice.points, ((0, 0), (0, 1))), np.insert(lattice.triangles, 0, 3, 1)
    dataset = [
        (f"UNSTRUCTURED_GRID\nPOINTS {len(points)} double", points.T),
        (f"CELLS {len(cells)} {cells.size}", cells.T),
        (f"CELL_TYPES {len(cells)}", np.full(len(cells), TRIANGLE)),
    ]
    _write(path, [*dataset, *_point_data(values, vectors)])


def write_series(path: Path, times: Array, write_frame: Callable[[Path, int], None]) -> None:
    """One file for each time, in a folder, and the list of them that ParaView opens."""
    folder, entries = path.with_name(f"{path.stem}_frames"), []
    listing = path.with_name(f"{path.name}.series")
    chosen = np.linspace(0, len(times) - 1, min(len(times), MOST_FRAMES)).round().astype(int)
    try:
        folder.mkdir(exist_ok=True)
        for earlier in [listing, *folder.glob("frame_[0-9][0-9][0-9][0-9].vtk")]:
            patiently(partial(earlier.unlink, missing_ok=True))
    except OSError as cause:
        raise WriteError(cannot_write(folder, cause)) from None
    for number, index in enumerate(chosen):
        name = f"frame_{number:04}.vtk"
        write_frame(folder / name, index)
        entries.append({"name": f"{folder.name}/{name}", "time": float(times[index])})
    series = {"file-series-version": "1.0", "files": entries}
    write_text(listing, json.dumps(series, indent=1))
