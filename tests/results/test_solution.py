import numpy as np
import pytest
import torch

import dualnn
from dualnn.app.gallery import built_in


def test_callables_are_dropped_but_the_solution_evaluates(tmp_path):
    problem = built_in("heat").to_dict() | {
        "parameters": {"kappa": lambda x: 1 + 0 * x},
        "exact": {},
    }
    solution = dualnn.solve(dualnn.Problem.from_dict(problem))
    solution.save(tmp_path / "a.pt")
    loaded = dualnn.load(tmp_path / "a.pt")
    assert loaded(x=0.3, t=0.9) == solution(x=0.3, t=0.9)
    with pytest.raises(dualnn.ProblemError, match="not kept"):
        dualnn.solve(loaded.problem)


def test_damaged_and_foreign_files(tmp_path):
    path = tmp_path / "a.pt"
    dualnn.solve(built_in("ivp")).save(path)
    path.write_bytes(path.read_bytes()[:500])
    torch.save({"weight": torch.ones(2)}, tmp_path / "b.pt")
    for file in path, tmp_path / "b.pt":
        with pytest.raises(dualnn.CheckpointError, match="truncated or is not"):
            dualnn.load(file)


def test_outside_and_export(tmp_path):
    solution = dualnn.solve(built_in("heat"))
    with pytest.raises(dualnn.ProblemError, match="outside"):
        solution(x=1.1, t=0)
    for suffix in "npz", "csv":
        solution.export(tmp_path / f"u.{suffix}", 3)
    assert np.load(tmp_path / "u.npz")["u"][2, 0] == pytest.approx(2, abs=1e-5)
    assert np.loadtxt(tmp_path / "u.csv", delimiter=",", skiprows=1)[6, :3] == pytest.approx(
        [1, 0, 2], abs=1e-5
    )
