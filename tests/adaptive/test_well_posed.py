"""Problems with one solution that are easy to refuse, to give up on, or to get wrong."""

import numpy as np
import pytest
from problems import DISC, LINE, PLANE, SQUARE, error, rod, state
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import brentq

import dualnn
from dualnn.analysis.relative import counts_as_zero

RADIUS = {"r": [0, 1]}
LAYERS = "(min(x, 0.3) + min(max(x - 0.3, 0), 0.4)/K + max(x - 0.7, 0))"


def beam(length, stiffness):
    """Only the conditions on u drive M."""
    return state(
        {"x": [0, "L"]},
        "EI*u_xx = M; M_xx = 0",
        "u = 0 at x = 0; u_x = 0 at x = 0; u = 1 at x = L; u_x = 0 at x = L",
        {"u": "3*(x/L)^2 - 2*(x/L)^3", "M": "EI*(6 - 12*x/L)/L^2"},
        "u M",
        parameters={"L": length, "EI": stiffness},
    )


def layered(contrast, equations, conditions, exact, fields="u"):
    parameters = {"K": contrast, "k": "where(0.3 < x < 0.7, K, 1)", "R": "0.6 + 0.4/K"}
    return state(LINE, equations, conditions, exact, fields, parameters=parameters)


def stiff_floor(stiffness):
    """u is a parabola outside the contact |x| < a, and a hyperbolic cosine inside it."""
    k = stiffness**0.5
    a = brentq(lambda a: (1 - a) ** 2 + 2 / k * np.tanh(k * a) * (1 - a) - 0.25, 0, 1, xtol=1e-15)
    return state(
        {"x": [-1, 1]},
        "-u_xx + 2 = k^2*max(-u, 0)",
        "u = 0.25 on boundary",
        "where(abs(x) < a, 2/k^2*(cosh(k*x)/cosh(k*a) - 1), s^2 + 2/k*tanh(k*a)*s)",
        parameters={"k": k, "a": a, "s": "abs(x) - a"},
    )


SOLVED = {
    "a clamped beam": beam(1, 1),
    "a stiff beam": beam(10, 2e7),
    "a tiny beam": beam(1e-4, 1e-9),
    "a clamped plate": state(
        SQUARE,
        "laplacian(u) = M; laplacian(M) = 0",
        "u = x^3*y on boundary; u_n = 3*x^2*y*n_x + x^3*n_y on boundary",
        {"u": "x^3*y", "M": "6*x*y"},
        "u M",
    ),
    "a shot": state({"t": [0, 1]}, "u' = v; v' = 0", "u(0) = 0; u(1) = 2", {"v": "2"}, "u v"),
    "Darcy's law": state(
        LINE, "q_x = 0; q = -1e-9*p_x", "p(0) = 1e5; p(1) = 0", {"q": "1e-4"}, "q p"
    ),
    "a given integral, far from the guess": state(
        {"x": [0, 1e-3]},
        "-u_xx = q + 1e6*pi^2*sin(1e3*pi*x)",
        "u = 0 on boundary; integral(u) = 1e-3*(2/pi + 1/6)",
        "sin(1e3*pi*x) + 1e3*x*(1 - 1e3*x)",
        unknowns={"q": 1},
    ),
    "the same in a plane": state(
        {"x": [0, 1e-3], "y": [0, 1e-3]},
        "-laplacian(u) = q",
        "u = 0 at x = 0; u = 0 at x = 1e-3; u_n = 0 elsewhere; integral(u) = 1e-6/6",
        "1e3*x*(1 - 1e3*x)",
        unknowns={"q": 1},
    ),
    **{
        f"a pipe with {extra}": state(
            RADIUS, "u_rr + u_r/r = G", f"u(1) = 0; {extra}", "2*(1 - r^2)", unknowns={"G": -1}
        )
        for extra in ("integral(2*r*u) = 1", "u'(1) = -4", "u(0) = 2", "u(0.5) = 1.5")
    },
    "a mode of a drum": state(
        RADIUS,
        "u_rr + u_r/r = -E*u",
        "u(1) = 0; u(0) = 1",
        "J0(2.4048255576957724*r)",
        unknowns={"E": 5},
    ),
    **{
        f"a 1/r potential with {second}": state(
            {"r": [0, 3]}, "u_rr + (1/r - 1/4)*u = 0", f"u(0) = 0; {second}", "r*exp(-r/2)"
        )
        for second in ("u(3) = 3*exp(-1.5)", "u'(0) = 1")
    },
    "a 1/r potential along a face": state(
        {"r": [0, 3], "z": [0, 1]},
        "u_rr + u_zz + (1/r + 3/4)*u = 0",
        "u = r*exp(-r/2)*cos(z) on boundary",
        "r*exp(-r/2)*cos(z)",
    ),
    **{
        f"layers of {contrast:g}, {name}": layered(contrast, *statement)
        for contrast in (1e8, 1e-8)
        for name, statement in {
            "held": ("d(k*u_x, x) = 0", "u(0) = 0; u(1) = 1", f"{LAYERS}/R"),
            "heated": ("d(k*u_x, x) = 0", "u(0) = 0; u'(1) = 1", LAYERS),
            "mixed": ("q_x = 0; q = -k*u_x", "u(0) = 0; u(1) = 1", {"q": "-1/R"}, "u q"),
        }.items()
    },
    "a stepped beam with a free end": layered(
        100,
        "d(d(k*u_xx, x), x) = 0",
        "u(0) = 0; u'(0) = 0; u_xx = 1 at x = 1; d(k*u_xx, x) = 0 at x = 1",
        "x^2/2 + (1/K - 1)*(max(x - 0.3, 0)^2 - max(x - 0.7, 0)^2)/2",
    ),
    "a factor that vanishes on faces": state(
        SQUARE, "x*y*laplacian(u) = 0", "u = exp(x)*sin(y) on boundary", "exp(x)*sin(y)"
    ),
    "a factor of the derivatives alone": state(
        LINE, "x*u_xx = u", "u(0) = 1; u(1) = 2*K1(2)", "2*sqrt(x)*K1(2*sqrt(x))"
    ),
    "a weak pole beside a zero": state(
        LINE, "u_xx = (1 - 9e-5/x)*u - x + 9e-5", "u(0) = 0; u(1) = 1", "x"
    ),
    "a sphere by colatitude": state(
        rod(high=np.pi), "u_t = u_xx + u_x/tan(x)", "u = cos(x) at t = 0", "cos(x)*exp(-2*t)"
    ),
    "a sphere by latitude": state(
        rod(1, -np.pi / 2, np.pi / 2),
        "u_t = u_xx - tan(x)*u_x",
        "u = sin(x) at t = 0",
        "sin(x)*exp(-2*t)",
    ),
    "a nonlinear flux as a field": state(
        LINE, "q = u_x + u_x^3; q_x = 0", "u(0) = 0; q(1) = 10", {"u": "2*x"}, "u q"
    ),
    "a stiff floor": stiff_floor(100),
    "a stiffer floor": stiff_floor(1e4),
}


@pytest.mark.parametrize("name", SOLVED)
def test_solved(name):
    solution = dualnn.solve(SOLVED[name], 1e-7)
    assert solution.converged and error(solution) < 1e-7


def test_a_factor_that_is_zero_throughout_a_part_leaves_no_equation():
    with pytest.raises(dualnn.ProblemError, match="no unique one"):
        dualnn.solve(state(LINE, "max(x - 0.5, 0)*u_xx = 0", "u(0) = 0; u(1) = 1"))


def test_a_source_that_no_sample_meets():
    """By reciprocity, the integral is the torsion function at the source."""
    source = "exp(-((x - 0.37)^2 + (y - 0.61)^2)/1e-6)/(pi*1e-6)"
    equations = f"-laplacian(u) = {source}; laplacian(v) = u"
    problem = state(SQUARE, equations, "u = 0 on boundary; v = 1 on boundary", fields="u v")
    solution, k = dualnn.solve(problem, 1e-3), np.pi * np.arange(1, 200, 2)
    torsion = np.sum(4 / k**3 * np.sin(0.37 * k) * (1 - np.cosh(0.11 * k) / np.cosh(k / 2)))
    assert solution.converged
    assert solution.evaluate("integral(u)") == pytest.approx(torsion, rel=1e-3)


def test_a_flower_in_microns():
    rim = "sqrt((x/L)^2 + (y/L)^2) < 0.8 + 0.1*cos(3*atan2(y/L, x/L))"
    keys = {"shapes": {"rim": rim}, "region": "rim", "parameters": {"L": 2e-6}}
    problem = state(
        {axis: ["-L", "L"] for axis in "xy"}, "laplacian(u) = 0", "u = 1 on rim", **keys
    )
    assert problem.volume / 4e-12 == pytest.approx(np.pi * (0.8**2 + 0.1**2 / 2))


def test_a_nonlinear_layer_that_the_budget_cuts_short():
    """The layer is that of a half line, to rounding."""
    truth = "sqrt(2)/sinh(100*x + log(sqrt(2) + sqrt(3)))"
    problem = state(LINE, "1e-4*u_xx = u + u^3", "u(0) = 1; u(1) = 0", truth)
    solution = dualnn.solve(problem, 1e-9, budget=dualnn.Budget(unknowns=160))
    assert solution.status == "too_many_unknowns"
    assert error(solution) < 3 * solution.error_estimate < 1e-2


def test_a_point_pole_in_a_plane():
    potential, truth = "(1/sqrt(x^2 + y^2) - 1)", "exp(-sqrt(x^2 + y^2))"
    equation, condition = f"laplacian(u) + {potential}*u = 0", "u = 1/e on boundary"
    solution = dualnn.solve(state(PLANE, equation, condition, truth, region=DISC), 1e-3)
    assert solution.converged and error(solution) < 1e-3


@pytest.mark.parametrize("voltage", [100, -100])
def test_a_space_charge_behind_an_oxide(voltage):
    """Far from the surface the field is zero, so the field at the surface follows from its
    potential. In units of the thermal voltage, the first guess has charges of e¹⁰⁰."""
    problem = state(
        {"x": [0, 41]},
        "u_xx = where(x < 40, sinh(u), 0)",
        f"u(0) = 0; u(41) = {voltage}",
    )
    surface = brentq(lambda u: u + 2 * np.sinh(u / 2) - voltage, -20, 20)
    solution = dualnn.solve(problem, 1e-7)
    assert solution.converged and solution(x=40)["u"] == pytest.approx(surface, rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_kinks_of_a_table_of_the_field_are_in_the_estimate(seed):
    generator = np.random.default_rng(seed)
    rows = np.array([200, *np.sort(generator.uniform(300, 330, 3)), 700])
    capacities = 2 + 10 * generator.random(5)
    problem = state(
        {"t": [0, 50]}, "c(u)*u_t = 6", "u = 290 at t = 0", tables={"c": (rows, capacities)}
    )
    solution, times = dualnn.solve(problem, 1e-6), np.linspace(0, 50, 501)
    found = solution(t=times)["u"]
    fine = np.union1d(np.union1d(rows, found), [290])
    values = np.interp(fine, rows, capacities)
    heat = np.append(0, np.cumsum(np.diff(fine) * (values[1:] + values[:-1]) / 2))
    misses = np.interp(found, fine, heat) - np.interp(290, fine, heat) - 6 * times
    errors = misses / np.interp(found, rows, capacities)
    assert solution.converged
    assert np.linalg.norm(errors) < 1.5 * solution.error_estimate * np.linalg.norm(found)


def test_a_conductivity_that_leaps_with_the_field():
    """Kirchhoff's transform, the integral of k, is linear in x."""
    table = np.array([[250, 400, 401, 600, 900], [1, 1, 50, 10, 80]], float)
    problem = state(LINE, "d(k(u)*u_x, x) = 0", "u(0) = 300; u(1) = 850", tables={"k": (*table,)})
    solution, values = dualnn.solve(problem, 1e-5), np.linspace(300, 850, 1101)
    transform = cumulative_trapezoid(np.interp(values, *table), values, initial=0)
    assert solution.converged
    assert solution(x=transform / transform[-1])["u"] == pytest.approx(values, rel=1e-4)


def test_an_idle_field_is_not_sized_by_an_integral_in_other_units():
    equations = "-9e6*u_xx + 6*u + 0.5*v + 2e-3*integral(200*u)/200 = 0.012; v = 9e6*v_xx"
    problem = state({"x": [0, 3000]}, equations, "periodic in x", {"u": "0.001"}, "u v")
    assert error(dualnn.solve(problem, 1e-9)) < 1e-9


@pytest.mark.parametrize(
    "problem",
    [
        state(
            {"x": [0, 1]},
            "-d(exp(-200*u)*u_x, x) = 1e-3*pi^2*sin(pi*x)",
            "u = 0 on boundary",
            "-log(1 - 0.2*sin(pi*x))/200",
        ),
        state(
            {"x": [0, 1], "t": [0, 1]},
            "u_tt = u_xx + 1 - exp(20*(u - 293)); v_tt = v_xx + u - 293",
            "u = 293 at t = 0; u_t = 0 at t = 0; v = sin(2*pi*x) at t = 0; v_t = 0 at t = 0;"
            "periodic in x",
            {"u": "293", "v": "sin(2*pi*x)*cos(2*pi*t)"},
            "u v",
        ),
    ],
)
def test_a_steep_exponential_is_sized_near_the_data(problem):
    solution = dualnn.solve(problem, 1e-6, solver=dualnn.Adaptive("dual"))
    assert solution.converged and error(solution) < 1e-6


def test_a_field_that_an_unknown_constant_cancels():
    conditions = "u = 0 on boundary; value(u - 1 at x = 0.45) = -1"
    problem = state({"x": [0, 1]}, "-u_xx + 2*u + 10*q = 17", conditions, unknowns={"q": -1})
    solution = dualnn.solve(problem, 1e-8)
    assert solution.converged and solution.fitted["q"] == pytest.approx(1.7, rel=1e-10)


def test_resets_that_creep_count_in_the_errors():
    """Two fields stand for u_x here. In the tiny cells at the pole, that spoils the factors."""
    problem = state(
        {"x": [0, 1]},
        "-u_xx + 1.8*(u - 293) + 0.75*(u - 293)/x + 10*q = 17",
        "u = 293 on boundary; value(u - 293 at x = 0.45) = 0",
        unknowns={"q": -1},
        outputs={"mean": "integral(u)"},
    )
    solution = dualnn.solve(problem, 1e-3)
    assert abs(solution.fitted["q"] / 1.7 - 1) < solution.error_estimate < 1e-3
    assert abs(solution.outputs["mean"] - 293) < solution.output_errors["mean"] < 0.3


def test_an_integral_without_any_data_is_sized_in_its_own_units():
    equation = "-16e10*u_xx + u + 16*integral(u)/4e5 = 0"
    solution = dualnn.solve(state({"x": [0, 4e5]}, equation, "periodic in x"))
    assert solution.converged and solution(x=1)["u"] == 0


def test_a_clamped_plate_at_a_high_level_under_the_load_that_gives_it_a_volume():
    equations = "laplacian(v) + q = 0; laplacian(u) = 0.1*v"
    conditions = "u = 293 on boundary; u_n = 0 on boundary; integral(u - 293) = pi/30"
    keys = {"region": DISC, "unknowns": {"q": -1}}
    solution = dualnn.solve(state(PLANE, equations, conditions, fields="u v", **keys), 1e-6)
    assert solution.converged and solution.fitted["q"] == pytest.approx(-64, rel=1e-6)


def test_a_good_conductor_that_floats_is_as_large_as_its_reaction_makes_it():
    problem = state(
        {"x": [0, 1]},
        "2*u + v/4 - d(k*u_x, x) - 2*k*u_x/x = 1 + cos(3*x^2)/4;"
        "v - u/4 - v_xx - 2*v_x/x = (1 + 36*x^2)*cos(3*x^2) + 18*sin(3*x^2) - 1/8",
        "u_x = 0 at x = 1; v = cos(3) at x = 1",
        {"u": "0.5", "v": "cos(3*x^2)"},
        "u v",
        parameters={"k": "where(x < 0.54, 4e6, 1)"},
        outputs={"flux": "value(k*u_x at x = 1)", "edge": "v(1)"},
    )
    solution = dualnn.solve(problem, 1e-3)
    assert solution.converged and error(solution) < 1e-3


@pytest.mark.parametrize(("width", "level", "tol"), [(1e-6, 3e-6, 1e-3), (1e-7, 1e-8, 1e-6)])
def test_a_low_level_upstream_of_a_thin_layer_is_not_left_at_zero(width, level, tol):
    truth = f"{level} + (1 - {level})*exp((x - 1)/{width})"
    problem = state(LINE, f"{width}*u_xx = u_x", f"u(0) = {level}; u(1) = 1", truth)
    solution = dualnn.solve(problem, tol)
    assert solution.converged and error(solution) < tol


def test_a_low_level_that_flows_in_is_not_left_in_a_layer():
    conditions = "u = exp((x - 1)/1e-6) at t = 0; u = 1.4e-6 at x = 0; u = 1 at x = 1"
    problem = state(rod(3), "u_t + u_x = 1e-6*u_xx", conditions)
    solution = dualnn.solve(problem, 1e-3)
    assert solution.converged and solution(x=0.5, t=2.7)["u"] == pytest.approx(1.4e-6, rel=0.2)


def test_an_unknown_source_that_acts_through_the_poorer_conductor():
    problem = state(
        LINE,
        "(1.4 + 2.6*i - 0.06/x)*(u - w) - d(k*u_x, x) + 12*integral(u) + q = "
        "(where(x < 0.6, 2.4 - 6*x, 0) + 0.6^4)/100 + 3",
        "u = 0 on boundary; value(u at x = 0.5) = 5e-5",
        parameters={"k": "where(x < 0.6, 1, 1e5)", "w": "where(x < 0.6, x*(0.6 - x)^2/100, 0)"},
        unknowns={"q": 1},
    )
    solution = dualnn.solve(problem, 1e-3)
    assert solution.converged and solution.fitted["q"] == pytest.approx(3, rel=1e-3)
    assert solution(x=0.2)["u"] == pytest.approx(3.2e-4, rel=1e-3)


def test_both_parts_of_an_idle_complex_field_count_as_zero():
    problem = state({"t": [0, 1]}, "u' = i*u + v; v' = -v", "u(0) = 1; v(0) = 0", fields="u v")
    norms = np.array([1, 1, 1e-22, 1e-25])
    assert counts_as_zero(problem, norms, norms).tolist() == [False, False, True, True]


def test_integrals_that_are_lost_in_rounding_are_no_kernel():
    faces = [("x", 0, "-"), ("x", 1, ""), ("y", 0, "-"), ("y", 0.6, "")]
    rest = "2*(u - 293) + 0.2*integral(u - 293) = 2.12"
    conditions = [f"{sign}k*u_{axis} + {rest} at {axis} = {end}" for axis, end, sign in faces]
    problem = state(
        {"x": [0, 1], "y": [0, 0.6]},
        "3*(u - 293) - d(k*u_x, x) - d(k*u_y, y) + q = 2",
        "; ".join([*conditions, "integral(u - 293) = 0.6"]),
        parameters={"k": "where(x < 0.46, 1, 1e8)"},
        unknowns={"q": 1},
    )
    solution = dualnn.solve(problem, 1e-3)
    assert solution.converged and solution.fitted["q"] == pytest.approx(-1, rel=1e-3)
