"""A solution on a uniform grid, for other programs."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

from dualnn.errors import ProblemError
from dualnn.results.fields import Fields

FORMATS = ("npz", "csv", "vtk")


def export_fields(fields: Fields, path: str | Path, points: int) -> None:
    """Write `points` values along each axis, in the format that the suffix names."""
    path, box = Path(path), fields.box
    if path.suffix[1:] not in FORMATS or points < 2:
        raise ProblemError(f"Export needs a suffix among {FORMATS} and at least two points.")
    lines = dict(zip(box.axes, np.linspace(box.lower, box.upper, points).T, strict=True))
    grid = dict(zip(box.axes, np.meshgrid(*lines.values(), indexing="ij"), strict=True))
    values = fields(**grid)
    if path.suffix == ".npz":
        arrays: dict[str, Any] = lines | values
        np.savez(path, **arrays)
        return
    with path.open("w", encoding="utf-8", newline="") as file:
        if path.suffix == ".csv":
            columns = grid | values
            csv.writer(file, lineterminator="\n").writerow(columns)
            np.savetxt(file, np.stack([c.ravel() for c in columns.values()], 1), "%.17g", ",")
            return
        padded = [*lines.values(), np.zeros(1), np.zeros(1)][:3]
        file.write("# vtk DataFile Version 3.0\ndualnn\nASCII\nDATASET RECTILINEAR_GRID\n")
        file.write(f"DIMENSIONS {' '.join(str(len(line)) for line in padded)}\n")
        for label, line in zip("XYZ", padded, strict=True):
            file.write(f"{label}_COORDINATES {len(line)} double\n")
            np.savetxt(file, line, "%.17g")
        file.write(f"POINT_DATA {points ** len(lines)}\n")
        for name, field in values.items():
            file.write(f"SCALARS {name.replace(' ', '')} double\nLOOKUP_TABLE default\n")
            np.savetxt(file, field.ravel(order="F"), "%.17g")
