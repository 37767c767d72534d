"""dualnn, from the problem's file to its solution."""

from functools import partial

import numpy as np
import sympy
import torch
from cases import CASES, Ladder, Result

import dualnn
from dualnn.analysis import chain_rule, sampling, system
from dualnn.app.gallery import built_in

torch.optim.Adam([torch.zeros(1)])  # the first optimiser sets off imports


def _run(name: str, **options: object) -> Result:
    # Nothing derived for an earlier run of the same text may help this one.
    sympy.core.cache.clear_cache()
    for cached in sampling._terms, system._jacobian, chain_rule.partials:
        cached.cache_clear()
    case = CASES[name]
    problem = built_in(case.built_in)
    if case.parameters:
        problem = problem.with_parameters(**case.parameters)
    solution = dualnn.solve(problem, **options)
    if problem.region is not None:
        return lambda x, y: solution(x=x, y=y)[problem.fields[0]]
    return lambda *lines: solution(**dict(zip(problem.box.axes, np.ix_(*lines), strict=False)))["u"]


def _default(name: str) -> Ladder:
    for digits in range(1, 12):
        yield f"tol 1e-{digits}", partial(_run, name, tol=10.0**-digits)


def _trained(name: str) -> Ladder:
    for steps in (1, 10, 30, 150):
        solver = dualnn.VariableProjection(steps=steps)
        yield f"{steps} steps", partial(_run, name, model="mlp", solver=solver)


def ladders(name: str) -> dict[str, Ladder]:
    return {"dualnn": _default(name)} | (
        {"dualnn, mlp by `varpro`": _trained(name)} if name == "heat" else {}
    )
