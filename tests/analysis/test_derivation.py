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


DISC = {"domain": {"x": [-1, 1], "y": [-1, 1]}, "region": "circle(0, 0, 1)", "fields": ["u"]}


def test_a_switch_on_a_region_may_hold_a_derivative():
    problem = dualnn.Problem(
        **DISC,
        equations=["laplacian(u) + abs(u_x) = 2*abs(x) - 4"],
        conditions=["u = 0 on boundary"],
    )
    assert dualnn.solve(problem, tol=1e-3)(x=0.3, y=0.2)["u"] == pytest.approx(0.87, rel=1e-3)


def test_a_region_is_derived_again_if_a_coefficient_comes_to_vanish_at_the_start():
    problem = dualnn.Problem(
        **DISC | {"domain": DISC["domain"] | {"t": [0, 1]}},
        equations=["(t + a)*u_t = laplacian(u)"],
        conditions=["u = 0 on boundary", "u = x at t = 0"],
        parameters={"a": 1.0},
    )
    problem.system.describe()
    with pytest.raises(dualnn.ProblemError, match="cannot be imposed"):
        problem.with_parameters(a=0.0).system.describe()
