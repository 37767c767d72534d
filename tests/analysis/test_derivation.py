import pytest

import dualnn
from dualnn.app.gallery import built_in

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


def test_the_papers_dual_boundary_conditions():
    system = built_in("heat").system
    assert [set(system.vanishing(i)) for i in (0, 1)] == [{(0, 0), (1, 1)}, {(0, 1)}]
