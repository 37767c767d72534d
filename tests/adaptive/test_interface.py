"""The loops use nothing of a mesh but its interface."""

import numpy as np
import pytest

import dualnn
from dualnn.adaptive import interface
from dualnn.adaptive.solver import solve_adaptively
from dualnn.adaptive.tensor import discretisation
from dualnn.app.gallery import built_in
from dualnn.solving.job import Job

KINDS = interface.Discretisation, interface.Mesh, interface.Form, interface.Factors


class Sealed:
    """An object of which only the names of its interface can be reached."""

    def __init__(self, inner, kind):
        self._inner, self._names = inner, {*vars(kind), *kind.__annotations__}

    def __getattr__(self, name):
        assert name in self._names, f"{name} is not part of the interface"
        found = getattr(self._inner, name)
        if not callable(found):
            return sealed(found)
        return lambda *values, **keys: sealed(found(*map(opened, values), **keys))


def sealed(value):
    if isinstance(value, interface.Plan):
        return interface.Plan(**{key: sealed(part) for key, part in vars(value).items()})
    return next((Sealed(value, kind) for kind in KINDS if isinstance(value, kind)), value)


def opened(value):
    return value._inner if isinstance(value, Sealed) else value


@pytest.mark.parametrize("name", ["helmholtz", "bratu", "burgers", "convective_end", "rigid_body"])
def test_a_sealed_mesh_gives_the_same_solution(name):
    problem = built_in(name)
    tensor = discretisation.TensorDiscretisation(Job(problem))
    found, plain = (
        solve_adaptively(Job(problem, tol=1e-4), sealed(tensor)),
        dualnn.solve(problem, 1e-4),
    )
    assert found.converged
    for one, other in zip(found.pieces, plain.pieces, strict=True):
        assert np.array_equal(one.coefficients, other.coefficients)


def test_a_slab_finds_its_indicators_once(monkeypatch):
    forms, plain = [], discretisation.indicators

    def counted(form, *rest):
        forms.append(form)
        return plain(form, *rest)

    monkeypatch.setattr(discretisation, "indicators", counted)
    dualnn.solve(built_in("steady_convection"))
    assert len(forms) == len(set(map(id, forms))) > 2
