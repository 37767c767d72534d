"""Values, integrals, pictures and files of a solution on a region."""

import numpy as np
import pytest
import torch
from problems import DISC, PLANE, harmonic, state

import dualnn


@pytest.fixture(scope="module")
def ring():
    shapes = {"hole": "circle(0, 0, 0.5)"}
    return dualnn.solve(harmonic(f"{DISC} - hole", shapes=shapes), 1e-6)


def test_points_outside(ring):
    with pytest.raises(dualnn.ProblemError, match='outside the region.*outside="nan"'):
        ring(x=0.1, y=0.1)
    values = ring(x=[0.1, 0.6, 3], y=[0.1, 0.8, 0], outside="nan")["u"]
    assert values == pytest.approx([np.nan, np.exp(0.6) * np.sin(0.8), np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("integral(1)", 0.75 * np.pi),
        ("integral(1 on hole)", np.pi),
        ("integral(x*n_x on hole)", -np.pi / 4),
        ("integral(1 on boundary where y > 0)", 1.5 * np.pi),
        ("integral(u_y)", 0.75 * np.pi),
        ("integral(y*u_n on hole)", -np.pi / 4),
        ("integral(u_y at y = 0)", 2 * (np.sinh(1) - np.sinh(0.5))),
        ("integral(x^2 + y^2 < 0.49)", 0.24 * np.pi),
        ("value(u_n at x = 1, y = 0) + value(u_y at x = 0.5, y = 0)", np.exp(0.5)),
    ],
)
def test_integrals_and_values(ring, text, value):
    assert ring.evaluate(text) == pytest.approx(value, rel=1e-4)


def test_autograd_in_a_curved_cell(ring):
    y = torch.tensor(0.79, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(ring(x=0.6, y=y)["u"], y, create_graph=True)
    (bend,) = torch.autograd.grad(slope, y)
    truth = np.exp(0.6) * np.array([np.cos(0.79), -np.sin(0.79)])
    assert [slope.item(), bend.item()] == pytest.approx(truth, rel=1e-3)


def numbers_after(header, data, count, kind):
    start = data.index(b"\n", data.index(header)) + 1
    return np.frombuffer(data, kind, count, start)


def test_exports(ring, tmp_path):
    for suffix in "vtk", "csv", "npz":
        ring.export(tmp_path / f"u.{suffix}")
    data = (tmp_path / "u.vtk").read_bytes()
    count, triangles = (int(data.split(key)[1].split()[0]) for key in (b"POINTS", b"CELLS"))
    x, y, _ = numbers_after(b"POINTS", data, 3 * count, ">f8").reshape(-1, 3).T
    cells = numbers_after(b"CELLS", data, 4 * triangles, ">i4").reshape(-1, 4)[:, 1:]
    sides = np.diff((x + 1j * y)[cells], axis=1)
    assert (sides[:, 0].conj() * sides[:, 1]).imag.sum() / 2 == pytest.approx(0.75 * np.pi, 1e-3)
    values = numbers_after(b"LOOKUP_TABLE", data, count, ">f8")
    assert values == pytest.approx(np.exp(x) * np.sin(y), abs=1e-4)
    x, y, u = np.loadtxt(tmp_path / "u.csv", delimiter=",", skiprows=1).T[:3]
    assert u == pytest.approx(np.exp(x) * np.sin(y), abs=1e-4)
    assert np.isfinite(np.load(tmp_path / "u.npz")["u"]).sum() == len(u)


def test_pictures(ring):
    figure = ring.plot()
    assert {"u", "error in u", "mesh"} <= {panel.get_title() for panel in figure.axes}
    lacking = harmonic("box - hole", "u = 0 on hole", shapes={"hole": DISC.replace("1", "0.5")})
    labels = {text.get_text() for text in dualnn.plot_region(lacking).legends[0].texts}
    assert labels == {"u = 0 on hole", "no condition"}


def test_frames_in_time(tmp_path):
    domain, conditions = PLANE | {"t": [0, 1]}, "u = x at t = 0; u_n = n_x on boundary"
    solution = dualnn.solve(state(domain, "u_t = laplacian(u) + 1", conditions, region=DISC), 1e-3)
    solution.export(tmp_path / "u.vtk", {"t": [0, 0.5]})
    frames = [file.read_bytes() for file in sorted((tmp_path / "u_frames").iterdir())]
    first, second = (numbers_after(b"LOOKUP_TABLE", data, 100, ">f8") for data in frames)
    assert second - first == pytest.approx(0.5, abs=1e-3)
