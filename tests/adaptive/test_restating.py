"""The same problem, stated in another way, has the same answer."""

import re

import numpy as np
import pytest
from problems import state

import dualnn

TOL = 1e-6
WINDOWS = [
    "where(abs({0} - {1}) < {2}, 1, 0)",
    "where({1} - {2} < {0} < {1} + {2}, 1, 0)",
    "where(({0} > {1} - {2}) and ({0} <= {1} + {2}), 1, 0)",
    "where(max({0} - {1}, {1} - {0}) < {2}, 1, 0)",
    "(1 + sign({2}^2 - ({0} - {1})^2))/2",
]


def boundary_value_problem(a, b, window):
    return {
        "axes": "x",
        "equations": [f"d((1 + {a}*x)*u_x, x) - {b}*u^3 = -300*{window('x')}"],
        "conditions": [f"u = {a} at x = 0", f"u_x + {b}*u = 1 at x = 1"],
    }


def oscillator(a, b, window):
    return {
        "axes": "t",
        "equations": [f"u_t = 20*{a}*v", f"v_t = -20*sin(u) - {b}*v + 300*{window('t')}"],
        "conditions": ["u = 1 at t = 0", f"v = {b} at t = 0"],
    }


def reaction(a, b, window):
    return {
        "axes": "xt",
        "equations": [f"u_t + {a}*u_x = 0.3*u_xx + {b}*u*(1 - u) + 30*{window('x')}*t^3"],
        "conditions": ["u = 1 at t = 0", "u = 1 at x = 0", "u_x = 0 at x = 1"],
    }


def solved(text, maps, field_scale=1.0, names=None):
    """The solution at some points, with each axis s written as (S − shift)/scale, and u scaled."""
    names, lines = names or {}, [*text["equations"], *text["conditions"]]
    for axis, (shift, scale) in maps.items():
        lines = [_mapped(line, axis, shift, scale) for line in lines]
    lines = [re.sub(r"\bu(_\w+)?\b", rf"(\g<0>/{field_scale})", line) for line in lines]
    for old, new in names.items():
        lines = [
            re.sub(rf"\b{old}\b|(?<=_){old}+\b", lambda m, new=new: new * len(m[0]), s)
            for s in lines
        ]
    count = len(text["equations"])
    domain = {names.get(a, a): sorted([maps[a][0], sum(maps[a])]) for a in text["axes"]}
    fields = text.get("fields", " ".join("uv"[:count]))
    problem = state(domain, ";".join(lines[:count]), ";".join(lines[count:]), fields=fields)
    solution = dualnn.solve(problem, TOL)
    assert solution.converged
    grid = np.ix_(*[np.linspace(0.01, 0.99, 40)] * len(maps))
    points = {
        names.get(a, a): maps[a][0] + maps[a][1] * s
        for a, s in zip(text["axes"], grid, strict=True)
    }
    return solution(**points)["u"] / field_scale


def _mapped(line, axis, shift, scale):
    line, _, location = line.partition(" at ")
    line = re.sub(rf"\b[uv]_({axis}+)\b", lambda m: f"({m[0]}*({scale})^{len(m[1])})", line)
    line = re.sub(rf"(?<!, )\b{axis}\b|\b{axis}\b(?!\))", f"(({axis} - {shift})/{scale})", line)
    line = line.replace(f", {axis})", f", {axis})*({scale})")
    if location.startswith(axis):
        location = f"{axis} = {shift + scale * float(location[-1])}"
    return f"{line} at {location}" if location else line


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", [boundary_value_problem, oscillator, reaction])
def test_restating_changes_nothing(kind, seed):
    generator = np.random.default_rng(seed)
    a, b, centre = generator.uniform(0.2, 0.8, 3).round(3)
    width = 10 ** generator.uniform(-4, -2)

    def text(form):
        return kind(a, b, lambda axis: form.format(axis, centre, width))

    plain = text(WINDOWS[0])
    truth = solved(plain, dict.fromkeys(plain["axes"], (0.0, 1.0)))

    other = text(WINDOWS[1 + seed])
    first = other["axes"][0]
    left, right = other["equations"][0].split(" = ", 1)
    factor = f"{10 ** generator.uniform(-6, 6)}*(2 + sin(3*{first}))"
    other["equations"][0] = f"{factor}*({right}) = {factor}*({left})"
    other["equations"].reverse()
    other["conditions"].reverse()
    maps = {}
    for axis in other["axes"]:
        scale = 10 ** generator.uniform(-3, 3)
        mirrored = axis == "x" and seed % 2 == 1
        maps[axis] = scale * generator.uniform(-30, 30), -scale if mirrored else scale
    found = solved(other, maps, 10 ** generator.uniform(-6, 6), {first: "s"} if seed > 1 else {})
    assert np.linalg.norm(found - truth) < 2 * TOL * np.linalg.norm(truth)
