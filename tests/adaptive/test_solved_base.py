"""The default scheme on the user's mesh."""

import math

import pytest
from problems import error

import dualnn
from dualnn.app.gallery import built_in


@pytest.mark.parametrize("solver", ["solved_base", "closed_form"])
def test_a_request_too_large_is_refused_with_its_size(solver):
    with pytest.raises(dualnn.ProblemError, match="GiB"):
        dualnn.solve(
            built_in("helmholtz"),
            model=dualnn.BSpline(10**5),
            solver=solver,
            budget=dualnn.Budget(memory_gib=1e9),
        )


def test_a_solved_base_state_converges_at_its_order():
    errors = [error(dualnn.solve(built_in("heat"), model=dualnn.BSpline(n, 4, 5))) for n in (4, 8)]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.3)


def test_a_given_mesh_solved_to_round_off_is_converged():
    solution = dualnn.solve(built_in("steady_convection"), model=dualnn.BSpline(2000, 7))
    assert solution.converged and error(solution) < 1e-11
