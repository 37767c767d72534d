"""What counts against the memory of a budget."""

import ctypes
import os
import re
from types import SimpleNamespace

import numpy as np
import pytest
from problems import SQUARE, state

import dualnn
from dualnn.linalg.cache import FactorCache
from dualnn.linalg.memory import Living, work_bytes
from dualnn.solving import budget

CUBE = state(SQUARE | {"z": [0, 1]}, "laplacian(u) = -1", "u = 0 on boundary")


def test_a_thing_counts_once_and_while_it_lives():
    living, array = Living(), np.zeros(3)
    living.add(array, 24)
    living.add(array, 24)
    assert living.nbytes == 24
    del array
    assert living.nbytes == 0


def test_an_iteration_and_its_vectors_stay_within_the_budget(monkeypatch):
    seen = []

    def counted(cache, inverse, plain=FactorCache.counted):
        form = inverse.jacobian.form
        vectors = inverse.restart * form.base(None).nbytes
        assert vectors < inverse.nbytes < 0.1 * 2**30 - work_bytes(form.discretisation, 4)
        seen.append(inverse.restart)
        return plain(cache, inverse)

    monkeypatch.setattr(FactorCache, "counted", counted)
    solution = dualnn.solve(CUBE, 1e-10, budget=dualnn.Budget(memory_gib=0.1))
    assert seen and solution.status == "out_of_memory"
    assert solution.whole and solution.error_estimate < 1e-2
    assert float(re.search(r"about (\S+) GiB", solution.message)[1]) > 0.1


@pytest.mark.parametrize("scheme", ["dual", "galerkin"])
def test_the_slices_of_a_long_march_count(scheme):
    string = state(
        {"x": [0, 1], "t": [0, 1000]},
        "u_t + u_x = 1e-4*u_xx",
        "u = sin(2*pi*x) at t = 0; periodic in x",
    )
    limit = dualnn.Budget(memory_gib=1e-3)
    solution = dualnn.solve(string, 1e-4, solver=dualnn.Adaptive(scheme), budget=limit)
    assert solution.status == "out_of_memory"
    assert 0 < sum(piece.coefficients.nbytes for piece in solution.pieces) < limit.memory


def test_a_model_leaves_room_for_the_libraries():
    with pytest.raises(dualnn.ProblemError, match="0.175 GiB"):
        dualnn.Budget(memory_gib=0.15).require(0.1 * 2**30, "use a smaller model")


def test_windows_is_asked_for_its_memory(monkeypatch):
    def answer(status):
        assert status.contents.length == 64
        status.contents.amounts[0] = 2**30
        return 1

    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=answer))
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    monkeypatch.setattr(budget, "_machine_bytes", budget._machine_bytes.__wrapped__)
    assert dualnn.Budget().memory == 0.8 * 2**30
