"""The default solver on regions, against closed forms."""

import numpy as np
import pytest
from problems import DISC, HARMONIC, PLANE, SQUARE, Recorder, error, harmonic, on_faces, state
from scipy.special import ive, jn_zeros

import dualnn

R2 = "(x^2 + y^2)"
STOKES = "p_x = laplacian(u); p_y = laplacian(v); u_x + v_y = 0"


def during(end):
    return PLANE | {"t": [0, end]}


def on_disc(equations, conditions, exact=None, domain=PLANE, **keys):
    return state(domain, equations, conditions, exact, region=DISC, **keys)


SOLVED = {
    "cusps": lambda: harmonic("box - circle(0, 0.5, 0.5)"),
    "two parts": lambda: harmonic("circle(-0.5, 0, 0.3) + rectangle(0, 0, 1, 1)"),
    "a flux on a part": lambda: harmonic(
        "circle(-0.4, 0, 0.8) * circle(0.4, 0, 0.8)",
        f"u = {HARMONIC} on boundary where x < 0; u_n = exp(x)*(sin(y)*n_x + cos(y)*n_y) elsewhere",
    ),
    "a traced Robin wall": lambda: dualnn.built_in("wavy_wall"),
    "two materials": lambda: dualnn.built_in("inclusion"),
    "a free constant": lambda: on_disc(
        "laplacian(u) = 4", "u_n = 2 on boundary; u = 0 at x = 0, y = 0", R2
    ),
    "periodic": lambda: state(
        SQUARE,
        "laplacian(u) = -4*pi^2*u",
        "periodic in x; u = sin(2*pi*x)*(1 + y) elsewhere",
        "sin(2*pi*x)*(1 + y)",
        region="box - circle(0.5, 0.5, 0.2)",
    ),
    "transport": lambda: on_disc(
        "u_x + u_y/2 = 0", "u = sin(y - x/2) on boundary where n_x + n_y/2 < 0", "sin(y - x/2)"
    ),
    "an axis": lambda: state(
        {"r": [0, 1], "z": [-1, 1]},
        "u_rr + u_r/r + u_zz = 6",
        "u = 1 on ball",
        "r^2 + z^2",
        shapes={"ball": DISC},
        region="ball",
    ),
    "a clamped plate": lambda: on_disc(
        "laplacian(laplacian(u)) = 64", "u = 0 on boundary; u_n = 0 on boundary", f"(1 - {R2})^2"
    ),
    "a nonlinear flux": lambda: on_disc(
        "div((1 + u^2)*grad(u)) = 2*x",
        "(1 + u^2)*u_n = (1 + x^2)*n_x on boundary where x > 0; u = x elsewhere",
        "x",
    ),
    "slip": lambda: state(
        PLANE,
        STOKES,
        "u = -y on core; v = x on core; u*n_x + v*n_y = 0 elsewhere; integral(p - 1) = 0;"
        "2*(v_y - u_x)*n_x*n_y + (u_y + v_x)*(n_x^2 - n_y^2) = 0 elsewhere",
        {"u": "-y", "v": "x", "p": "1"},
        fields="u v p",
        shapes={"core": "circle(0, 0, 0.5)"},
        region=f"{DISC} - core",
    ),
    "a line source": lambda: state(
        PLANE,
        "-laplacian(u) = delta(x - 0.2)",
        "u = -abs(x - 0.2)/2 on boundary",
        "-abs(x - 0.2)/2",
        region="box",
    ),
    "a change of condition": lambda: state(
        {"x": [-1, 1], "y": [0, 1]},
        "laplacian(u) = 0",
        "u = 0 at y = 0 where x < 0; u_y = 0 at y = 0 and x > 0; u = s elsewhere",
        "s",
        parameters={"s": f"sqrt((sqrt({R2}) + x)/2)"},
    ),
    "a nonlinear front": lambda: state(
        during(1),
        "u_t = laplacian(u) + 6*u*(1 - u)",
        "u = front on boundary; u = front at t = 0",
        "front",
        parameters={"front": "1/(1 + exp(x - 5*t))^2"},
        region="polygon((-1, -1), (1, -1), (0, 1))",
    ),
    "a source that ends": lambda: on_disc(
        "u_t = laplacian(u) + (t < 0.5)",
        "u_n = 0 on boundary; u = 0 at t = 0",
        "min(t, 0.5)",
        during(1),
    ),
    "a field of time": lambda: on_disc(
        "u_t = laplacian(u); R_t = integral(u_n on boundary)/pi",
        f"u = R + 1 on boundary; u = {R2} at t = 0; R = 0 at t = 0",
        {"u": f"{R2} + 4*t", "R": "4*t"},
        during(1),
        fields="u R(t)",
    ),
}


@pytest.mark.parametrize(
    ("name", "scheme"), [(name, s) for name in SOLVED for s in ("auto", "dual")]
)
def test_solved_and_estimated(name, scheme):
    solution = dualnn.solve(SOLVED[name](), 1e-4, solver=dualnn.Adaptive(scheme))
    assert solution.converged
    assert error(solution) < max(2 * solution.error_estimate, 1e-11)


def wire(condition):
    """One of radius 1e-7, off the centre, with the potential 1."""
    potential = "log((x - 0.3)^2 + (y - 0.4)^2)/log(1e-14)"
    return state(
        PLANE,
        "laplacian(u) = 0",
        f"{condition} on wire; u = {potential} elsewhere",
        potential,
        shapes={"wire": "circle(0.3, 0.4, 1e-7)"},
        region="box - wire",
    )


def notch(slope, in_time=False):
    """A value on one wall and no flux on the other. They meet at the origin, on y = ±slope x."""
    half = np.pi - np.arctan(slope)
    power = np.pi / (4 * half)
    mode = f"{R2}^{power / 2}*sin({power}*(atan2(y, x) + {half}))"
    walls = "u = 0 on cut where n_y > 0; u_n = 0 on cut where n_y < 0; u = e elsewhere"
    return state(
        during(1) if in_time else PLANE,
        f"u_t = laplacian(u) + {mode}" if in_time else "laplacian(u) = 0",
        f"{walls}; u = 0 at t = 0" if in_time else walls,
        "e",
        parameters={"e": f"t*{mode}" if in_time else mode},
        shapes={"cut": f"polygon((0, 0), (-2, {2 * slope}), (-2, {-2 * slope}))"},
        region="box - cut",
    )


def ring(width):
    exact = f"log({R2})/log((1 - {width})^2)"
    shapes = {"core": f"circle(0, 0, 1 - {width})"}
    conditions = "u = 1 on core; u = 0 elsewhere"
    return state(
        PLANE, "laplacian(u) = 0", conditions, exact, shapes=shapes, region=f"{DISC} - core"
    )


def checkerboard(contrast):
    """Kellogg's solution, where four squares of two materials meet."""
    power = 4 / np.pi * np.arctan(contrast**-0.5)
    phase = f"{power}*(atan2(abs(y), abs(x)) - pi/4)"
    around = f"where(x*y > 0, sign(x)*cos({phase}), sign(y)*{contrast**0.5}*sin({phase}))"
    exact = f"{R2}^{power / 2}*{around}"
    equation = f"div(where(x*y > 0, {contrast}, 1)*grad(u)) = 0"
    return state(PLANE, equation, f"u = {exact} on boundary", exact, region="box")


def cardioid():
    """The torsion of a bar with an inward cusp. The map (1 + w)²/4 takes the disc to it."""
    radius = f"sqrt({R2})"
    real = f"(sqrt(2*({radius} + x)) - 1)"
    square = f"(4*{radius} - 2*{real} - 1)"
    exact = f"(1 - {square})*(5 + {square} + 4*{real})/64"
    region = f"({R2} - x/2)^2 < {R2}/4"
    return state(PLANE, "-laplacian(u) = 1", "u = 0 on boundary", exact, region=region)


SINGULAR = {
    "a value on a wire": (lambda: wire("u = 1"), 1e-4),
    "a flux on a wire": (lambda: wire("u_n = -2e7/log(1e-14)"), 1e-4),
    "a change at a re-entrant corner": (lambda: notch(1), 1e-4),
    "a change at a slit": (lambda: notch(1e-6), 1e-3),
    "a change at a corner, in time": (lambda: notch(1, in_time=True), 1e-2),
    "unequal materials at a corner": (lambda: checkerboard(160), 1e-2),
    "an inward cusp": (cardioid, 1e-4),
    "a thin ring": (lambda: ring(1e-4), 1e-6),
}


@pytest.mark.parametrize("scheme", ["dual", "galerkin"])
@pytest.mark.parametrize("name", SINGULAR)
def test_singularities_are_solved_and_estimated(name, scheme):
    problem, tol = SINGULAR[name]
    solution = dualnn.solve(problem(), tol, solver=dualnn.Adaptive(scheme))
    assert solution.converged and error(solution) < 1.5 * solution.error_estimate


def test_a_very_deep_mesh_is_stored(tmp_path):
    solution = dualnn.solve(notch(1e-6), 1e-6, checkpoint=tmp_path / "run.pt")
    assert (
        solution.converged
        and solution.pieces[0].mesh.factors[0].triangles.bisection.depth.max() > 62
    )
    stored, points = dualnn.load(tmp_path / "run.pt"), {"x": np.geomspace(1e-9, 1, 9), "y": 0}
    assert np.array_equal(stored(**points)["u"], solution(**points)["u"])
    assert stored(x=0.5, y=0)["u"] == pytest.approx(0.5**0.75, rel=2e-6)


def test_an_eigenvalue():
    drum = on_disc("-laplacian(u) = E*u", "u = 0 on boundary; integral(u^2) = 1", unknowns={"E": 5})
    assert dualnn.solve(drum, 1e-4).fitted["E"] == pytest.approx(jn_zeros(0, 1)[0] ** 2, rel=1e-7)


@pytest.mark.parametrize("radius", [1e-6, 1e6])
def test_an_unknown_constant_in_any_units(radius):
    problem = state(
        {"x": [-radius, radius], "y": [-radius, radius]},
        "R^2*laplacian(u) + q = 0",
        "u = 0 on boundary; integral(u)/R^2 = pi",
        region="circle(0, 0, R)",
        unknowns={"q": 0},
        parameters={"R": radius},
    )
    solution = dualnn.solve(problem, 1e-6, solver=dualnn.Adaptive("dual"))
    assert solution.converged and solution.fitted["q"] == pytest.approx(8, rel=1e-6)


def test_a_thin_layer_gets_thin_cells():
    solution = dualnn.solve(on_disc("1e-5*laplacian(u) = u", "u = 1 on boundary"), 1e-3)
    k, r = 1e-5**-0.5, 1 - np.geomspace(1e-4, 1e-2, 5)
    truth = ive(0, k * r) / ive(0, k) * np.exp(k * (r - 1))
    assert solution(x=0.6 * r, y=0.8 * r)["u"] == pytest.approx(truth, abs=1e-3)
    assert len(solution.pieces[0].mesh) < 120


def test_a_source_across_the_axes_of_a_box():
    inside = f"{R2} < 0.25"
    exact = f"where({inside}, (0.25 - {R2})/4 - log(0.25)/16, -log({R2})/16)"
    problem = state(
        PLANE,
        f"-laplacian(u) = where({inside}, 1, 0)",
        "u = e on boundary",
        "e",
        parameters={"e": exact},
    )
    solution = dualnn.solve(problem, 1e-5)
    assert solution.converged and error(solution) < 1e-5
    assert solution.problem.to_dict() == problem.to_dict()


def test_a_traction_on_a_curve():
    assert dualnn.solve(dualnn.built_in("elliptic_membrane"), 1e-4).outputs["stress"] == (
        pytest.approx(92.7e6, rel=2e-3)
    )


def test_an_interrupted_run_resumes(tmp_path):
    problem, file = SOLVED["a source that ends"](), tmp_path / "run.pt"
    with pytest.raises(KeyboardInterrupt):
        dualnn.solve(problem, 1e-4, checkpoint=file, monitor=Recorder(stop=1))
    assert not dualnn.load(file).whole
    assert error(dualnn.solve(problem, 1e-4, resume=file)) < 1e-11


BOUND = "u = 0 on boundary"
REFUSED = [
    ("is empty", lambda: harmonic("circle(5, 5, 1)")),
    ("at least 1e-08 wide", lambda: harmonic("box - circle(0, 0, 1e-9)")),
    ("about 1e-10 wide", lambda: harmonic("box - rectangle(0, 0, 1, 1e-10)")),
    ("crosses itself", lambda: harmonic("polygon((0, 0), (1, 1), (1, 0), (0, 1))")),
    ("unknown shape 'hol'", lambda: harmonic("box - hol", shapes={"hole": DISC})),
    ("defined by itself", lambda: harmonic("a", shapes={"a": "box - a"})),
    ("two axes", lambda: on_disc("laplacian(u) = 0", BOUND, domain=PLANE | {"z": [0, 1]})),
    ("Too many", lambda: harmonic(DISC, f"{BOUND}; u_n = 1 on boundary where x > 0")),
    (
        "missing on hole",
        lambda: harmonic(
            "box - hole", on_faces(0).replace("= 0;", "= -1;"), shapes={"hole": "circle(0, 0, 0.5)"}
        ),
    ),
    (
        "lies on far",
        lambda: harmonic("box", f"{BOUND}; u = 1 on far", shapes={"far": "circle(5, 0, 1)"}),
    ),
    ("free constant", lambda: harmonic(DISC, "u_n = 0 on boundary")),
    (
        "no unique",
        lambda: harmonic(
            "a + circle(0.5, 0, 0.3)",
            "u = 0 on a; u_n = 0 elsewhere",
            shapes={"a": "circle(-0.5, 0, 0.3)"},
        ),
    ),
    (
        "ill-posed",
        lambda: on_disc("u_t = -laplacian(u)", f"{BOUND}; u = 1 - {R2} at t = 0", domain=during(1)),
    ),
]


@pytest.mark.parametrize(("words", "problem"), REFUSED, ids=[words for words, _ in REFUSED])
def test_refused(words, problem):
    with pytest.raises(dualnn.ProblemError, match=words):
        dualnn.solve(problem(), 1e-2)


def test_a_surplus_initial_value_is_checked_on_triangles():
    equations = "u_t = laplacian(u) + 1 + v; v = 2*u"
    conditions = "u = 0 on boundary; u = 0 at t = 0; v = 0 at t = 0"
    problem = on_disc(equations, conditions, domain=during(0.2), fields="u v")
    assert dualnn.solve(problem, 1e-2).converged


@pytest.mark.parametrize("scheme", ["dual", "galerkin"])
def test_a_flux_may_be_stated_by_its_components(scheme):
    problem = on_disc("laplacian(u) = u", "x*u_x + y*u_y = 1 on boundary")
    solution = dualnn.solve(problem, 1e-5, solver=dualnn.Adaptive(scheme))
    assert solution(x=0.5, y=0)["u"] == pytest.approx(ive(0, 0.5) / ive(1, 1) / np.e**0.5, 1e-5)
