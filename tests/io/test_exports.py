"""Exports, and files that are written whole or not at all."""

import json

import numpy as np
import pytest
from problems import DRUM, LINE, on_faces, state

import dualnn


def test_a_default_export_sees_every_oscillation(tmp_path):
    spring = state({"t": [0, 100]}, "u_tt = -pi^2*u", "u = 0 at t = 0; u_t = pi at t = 0")
    dualnn.solve(spring).export(tmp_path / "u.csv")
    t, u = np.loadtxt(tmp_path / "u.csv", delimiter=",", skiprows=1).T[:2]
    between = np.linspace(0, 100, 5001)
    assert np.interp(between, t, u) == pytest.approx(np.sin(np.pi * between), abs=0.15)


def test_a_field_named_file(tmp_path):
    solution = dualnn.solve(state(LINE, "file_xx = 0", on_faces("x", "x", "file"), fields="file"))
    solution.export(tmp_path / "u.npz", {"x": [0.25, 1]})
    assert np.load(tmp_path / "u.npz")["file"] == pytest.approx([0.25, 1])


def test_vtk_is_a_binary_time_series(tmp_path):
    dualnn.solve(DRUM).export(tmp_path / "u.vtk", {"x": 3, "y": 2, "t": [0.1, 0.2]})
    frames = json.loads((tmp_path / "u.vtk.series").read_text())["files"]
    assert [frame["time"] for frame in frames] == [0.1, 0.2]
    content = (tmp_path / frames[1]["name"]).read_bytes()
    assert b"BINARY" in content and b"DIMENSIONS 3 2 1" in content
    values = np.frombuffer(content.split(b"LOOKUP_TABLE default\n")[1][:48], ">f8")
    assert values == pytest.approx(0.2 * np.array([0, 1, 2, -1, 0, 1]), abs=1e-7)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    solution, path = dualnn.solve(dualnn.built_in("ivp")), tmp_path / "u.csv"
    path.write_text("old")

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(dualnn.ProblemError, match="No space"):
        solution.export(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
