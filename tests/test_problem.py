import math
import random

import numpy as np
import pytest

import dualnn
from dualnn.app.gallery import built_in
from dualnn.problem.reading import read_table

HEAT = built_in("heat").to_dict()
START, LEFT, RIGHT = HEAT["conditions"]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"conditions": [START, LEFT]}, "missing at x = 1"),
        ({"conditions": [LEFT, RIGHT]}, "missing at t = 0"),
        ({"conditions": [START, LEFT, RIGHT, "u = 2 at x = 0"]}, "Too many conditions at x = 0"),
        ({"conditions": [START, LEFT, "u = 0 at x = 0.9"]}, "0.9"),
        ({"conditions": ["u = log(x - 2) at t = 0", LEFT, RIGHT]}, "not finite"),
        ({"equations": ["u_t = kapa*u_xx"]}, "'kappa'"),
        ({"equations": ["u_t = u_xx + 9^9^9^9"]}, "not finite"),
        ({"equations": ["u_t = u_xx + open('f')"]}, "open"),
        ({"equations": ["u_t = " + "(" * 99 + "u_xx" + ")" * 99]}, "nested"),
        ({"equations": ["u_t = k(x)*u_xx"], "tables": {"k": [[0, 0.5], [1, 2]]}}, "covers"),
        ({"tables": {"k": "absent.csv"}}, "absent.csv"),
        ({"paramters": {}}, "'parameters'"),
        ({"domain": {"x": [1, 0], "t": [0, 1]}}, "lower end"),
    ],
)
def test_refusals(change, named):
    with pytest.raises(dualnn.ProblemError, match=named):
        dualnn.Problem.from_dict(HEAT | change).system.describe()


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3**2", 512),
        ("1/2/4", 0.125),
        ("\u2212.5e-3", -5e-4),
        ("2^-1", 0.5),
        ("where(0 < x <= 0.5 or x > 3, 1, 2)", 1),
        ("max(x, 0.2) + abs(-x)", 1),
        ("sin(pi*x)*lambda*E", 6),
        ("erf(x)", math.erf(0.5)),
    ],
)
def test_expressions(text, value):
    problem = dualnn.Problem.from_dict(
        HEAT | {"parameters": {"kappa": 1, "lambda": 2, "E": 3}, "exact": {"u": text}}
    )
    assert problem.exact_values(np.array([[0.5, 0.0]]))["u"] == pytest.approx([value])


def test_any_text_gives_a_problem_or_a_problem_error():
    generator, accepted = random.Random(0), 0
    atoms = [
        "u",
        "u_x",
        "u_xx",
        "x",
        "t",
        "0",
        "2",
        "1e308",
        "-1",
        ".5",
        "kappa",
        "'",
        "é",
        "",
        "(",
        "=",
    ]
    forms = [
        "{}+{}",
        "{}*{}",
        "{}/({})",
        "({})^({})",
        "d({}, x)-{}",
        "log({})*{}",
        "sqrt({})+{}",
        "where(x<{}, {}, 1)",
    ]

    def text(depth):
        if not depth or generator.random() < 0.3:
            return generator.choice(atoms)
        return generator.choice(forms).format(text(depth - 1), text(depth - 1))

    for _ in range(600):
        try:
            problem = dualnn.Problem.from_dict(HEAT | {"equations": [f"u_t = u_xx + {text(3)}"]})
            accepted += "Dual functional" in problem.system.describe()
        except dualnn.ProblemError as error:
            assert str(error)
    assert 30 < accepted < 600


def test_the_papers_dual_boundary_conditions():
    system = built_in("heat").system
    assert [set(system.vanishing(i)) for i in (0, 1)] == [{(0, 0), (1, 1)}, {(0, 1)}]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text", ["x,k\n0,1.5\n1,-2", "Wärme\r\nx;k\r\n1;-2\r\n\r\n0;1,5", "0\t1.5\n1\t-2e0"]
)
def test_tables_as_people_save_them(tmp_path, encoding, text):
    (tmp_path / "k.csv").write_bytes(text.encode(encoding))
    assert np.array(read_table(tmp_path / "k.csv", "k")).tolist() == [[0, 1], [1.5, -2]]


@pytest.mark.parametrize("text", ["x,k\nn/a,1\n0.5,2\n1,3", "k,x\n1,0\n2,1", "0,1\n0,2\n1,3"])
def test_doubtful_tables_are_refused(tmp_path, text):
    (tmp_path / "k.csv").write_text(text)
    with pytest.raises(dualnn.ProblemError, match="line [12]"):
        read_table(tmp_path / "k.csv", "k")
