"""VTK files as another program reads them."""

import json
import re

import meshio
import numpy as np
import pytest
from problems import DISC, PLANE, SQUARE, state

import dualnn
from dualnn.io.vectors import vectors

CUBE = SQUARE | {"z": [0, 1]}
STOKES = "laplacian(u) = p_x; laplacian(v) = p_y; u_x + v_y = 0"
WALLS = "u = 0 on boundary; v = 0 on boundary"


def turning(**keys):
    """A solid rotation that speeds up, with time as the first axis."""
    return state(
        {"t": [0, 1], **PLANE},
        "ax_t = laplacian(ax) - y; ay_t = laplacian(ay) + x",
        "ax = 0 at t = 0; ay = 0 at t = 0; ax = -t*y on boundary; ay = t*x on boundary",
        fields="ax ay",
        **keys,
    )


@pytest.mark.parametrize("region", [None, DISC])
def test_a_flow_has_all_its_fields_and_its_velocity(region, tmp_path):
    conditions = "u = y on boundary; v = 2*x on boundary; integral(p) = 0"
    solution = dualnn.solve(state(PLANE, STOKES, conditions, fields="u v p", region=region), 1e-3)
    solution.export(path := tmp_path / "flow.vtk", None if region else {"x": 4, "y": 3})
    mesh = meshio.read(path)
    x, y, z = mesh.points.T
    assert mesh.point_data.keys() == {*solution(x=0, y=0), "velocity"}
    assert mesh.point_data["velocity"] == pytest.approx(np.c_[y, 2 * x, z], abs=1e-3)
    assert mesh.point_data["v_x"].ravel() == pytest.approx(2, abs=1e-2)
    # VTK's own reader would skip any further ones.
    assert re.findall(rb"\n(SCALARS|VECTORS) ", path.read_bytes()) == [b"SCALARS", b"VECTORS"]


@pytest.mark.parametrize("region", [None, DISC])
def test_each_frame_has_its_vector(region, tmp_path):
    points = {"t": [0.5, 1]} | ({} if region else {"x": 4, "y": 3})
    dualnn.solve(turning(region=region), 1e-3).export(tmp_path / "a.vtk", points)
    for frame in json.loads((tmp_path / "a.vtk.series").read_text("utf-8"))["files"]:
        mesh = meshio.read(tmp_path / frame["name"])
        x, y, z = frame["time"] * mesh.points.T
        assert mesh.point_data["a"] == pytest.approx(np.c_[-y, x, z], abs=1e-3)
    if region is None:
        mesh = meshio.read(tmp_path / "a.vtk")
        t, x, y = mesh.points.T
        assert mesh.point_data["a"] == pytest.approx(np.c_[0 * t, -t * y, t * x], abs=1e-3)


def test_two_vectors_of_complex_parts(tmp_path):
    conditions = "Ex = x + 2*i*y on boundary; Ey = 3*i on boundary"
    problem = state(SQUARE, "laplacian(Ex) = 0; laplacian(Ey) = 0", conditions, fields="Ex Ey")
    dualnn.solve(problem).export(tmp_path / "E.vtk", 3)
    mesh = meshio.read(tmp_path / "E.vtk")
    x, y, z = mesh.points.T
    assert mesh.point_data["re(E)"] == pytest.approx(np.c_[x, z, z], abs=1e-6)
    assert mesh.point_data["im(E)"] == pytest.approx(np.c_[2 * y, 3 + z, z], abs=1e-6)


@pytest.mark.parametrize(
    ("domain", "fields", "equations", "expected"),
    [
        (SQUARE, "v p u", STOKES, {"velocity": "u v"}),
        (
            SQUARE,
            "v u",
            "u*u_x + v*u_y = laplacian(u); u*v_x + v*v_y = laplacian(v)",
            {"velocity": "u v"},
        ),
        (
            SQUARE,
            "v u",
            "laplacian(v) + 2*d(u_x + v_y, y) = 1; laplacian(u) + 2*d(u_x + v_y, x) = 0",
            {"displacement": "u v"},
        ),
        (
            CUBE,
            "u v w",
            ";".join(
                f"laplacian({f}) + d(u_x + v_y + w_z, {a}) = 1" for f, a in ("ux", "vy", "wz")
            ),
            {"displacement": "u v w"},
        ),
        (
            SQUARE | {"t": [0, 1]},
            "u v h",
            "h_t + d(h*u, x) + d(h*v, y) = 0; u_t + h_x = 0; v_t + h_y = 0",
            {"(u,v)": "u v"},
        ),
        (SQUARE, "u v velocity", STOKES.replace("p_", "velocity_"), {"(u,v)": "u v"}),
        (SQUARE, "u v", "laplacian(u) = u*v^2; laplacian(v) = 1 - u*v^2", {}),
        (SQUARE, "u v", "laplacian(u) + v*u_x + v*u_y = 1; laplacian(v) = u", {}),
        (SQUARE, "u v", "v_x - u_y = 1; laplacian(u) = 0", {}),
    ],
)
def test_vectors_are_found_by_their_equations(domain, fields, equations, expected):
    found = vectors(state(domain, equations, WALLS, fields=fields))
    assert {name: " ".join(vector.values()) for name, vector in found.items()} == expected
