"""The loops use nothing of a mesh but its interface."""

import sys

import numpy as np
import pytest

import dualnn
from dualnn.adaptive import planning, slab
from dualnn.app.gallery import built_in
from dualnn.mesh.intervals import IntervalMesh
from dualnn.mesh.simplicial import SimplicialMesh

INTERFACE = {*dir(SimplicialMesh), *SimplicialMesh.__annotations__}
INSIDERS = ("dualnn.mesh.intervals", "dataclasses", "functools")


class Sealed(IntervalMesh):
    """Outside its own module, only the names of the interface can be reached."""

    def __getattribute__(self, name):
        caller = sys._getframe(1).f_globals["__name__"]
        assert name in INTERFACE or caller in INSIDERS, f"{name} is not part of the interface"
        return super().__getattribute__(name)


@pytest.mark.parametrize("name", ["helmholtz", "bratu", "burgers", "convective_end", "rigid_body"])
def test_a_sealed_mesh_gives_the_same_solution(name, monkeypatch):
    plain = dualnn.solve(built_in(name), 1e-4)
    monkeypatch.setattr(planning, "IntervalMesh", Sealed)
    found = dualnn.solve(built_in(name), 1e-4)
    assert found.converged
    for one, other in zip(found.pieces, plain.pieces, strict=True):
        assert np.array_equal(one.coefficients, other.coefficients)


def test_a_slab_finds_its_indicators_once(monkeypatch):
    forms, plain = [], slab.indicators

    def counted(fields, *rest, **keys):
        forms.append(fields.form)
        return plain(fields, *rest, **keys)

    monkeypatch.setattr(slab, "indicators", counted)
    dualnn.solve(built_in("steady_convection"))
    assert len(forms) == len(set(map(id, forms))) > 2
