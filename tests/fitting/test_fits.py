"""Fits, against least squares on closed forms."""

import numpy as np
import pytest
from problems import DISC, LINE, PLANE, Recorder, rod, state
from scipy.optimize import curve_fit

import dualnn

T = np.linspace(0.1, 3, 30)


def noisy(values, noise):
    return values + noise * np.random.default_rng(0).normal(size=np.shape(values))


def decay(unknowns, equation="u_t = -k*u", start="a", **keys):
    data = {"t": T, "u": noisy(2 * np.exp(-1.5 * T), 0.01)} | keys.pop("data", {})
    return state(
        {"t": [0, 3]}, equation, f"u = {start} at t = 0", unknowns=unknowns, data=data, **keys
    )


def by_scipy(sigma=None):
    measured = noisy(2 * np.exp(-1.5 * T), 0.01)
    keys = {} if sigma is None else {"sigma": sigma, "absolute_sigma": True}
    return curve_fit(lambda t, k, a: a * np.exp(-k * t), T, measured, (1, 1), **keys)


@pytest.mark.parametrize("guesses", [(15, 0.2), (0.15, 20), (0, 0), (-1, -1)])
def test_values_errors_and_correlation_from_poor_guesses(guesses):
    solution = dualnn.solve(decay(dict(zip("ka", guesses, strict=True))))
    values, covariance = by_scipy()
    errors = np.sqrt(np.diag(covariance))
    assert solution.converged
    assert list(solution.fitted.values()) == pytest.approx(values, abs=0.01 * errors.min())
    assert list(solution.standard_errors.values()) == pytest.approx(errors, rel=1e-2)
    assert solution.correlations["k"]["a"] == pytest.approx(covariance[0, 1] / errors.prod(), 1e-2)


def test_stated_noise_weighs_the_rows_and_spreads_to_the_outputs():
    sigma, outputs = 0.01 * (1 + T), {"start": "value(u at t = 0)"}
    solution = dualnn.solve(decay({"k": 1, "a": 1}, data={"sigma": sigma}, outputs=outputs))
    values, covariance = by_scipy(sigma)
    assert solution.fitted["k"] == pytest.approx(values[0], rel=1e-4)
    assert solution.standard_errors["k"] == pytest.approx(covariance[0, 0] ** 0.5, rel=1e-2)
    assert solution.output_errors["start"] == pytest.approx(covariance[1, 1] ** 0.5, rel=1e-2)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"data": {"sigma": 1e-3}}, "times the stated noise"),
        ({"equation": "u_t = -k"}, "has a pattern"),
    ],
)
def test_a_misfit_is_reported(keys, words):
    with pytest.warns(dualnn.ConvergenceWarning, match=words):
        assert not dualnn.solve(decay({"k": 1, "a": 1}, **keys)).converged


def test_bounds():
    solution = dualnn.solve(decay({"k": 5, "a": 1}, bounds={"k": [0, 1.49], "a": [0, "inf"]}))
    shape = np.exp(-1.49 * T)
    best = shape @ noisy(2 * np.exp(-1.5 * T), 0.01) / (shape @ shape)
    assert solution.fitted == pytest.approx({"k": 1.49, "a": best}, rel=1e-4)
    assert "'k' lies on a bound" in solution.message


def test_a_frequency_ten_times_too_low():
    t = np.linspace(0.05, 8, 80)
    data, conditions = {"t": t, "u": noisy(np.cos(3 * t), 0.01)}, "u = 1 at t = 0; u_t = 0 at t = 0"
    problem = state({"t": [0, 8]}, "u_tt = -w^2*u", conditions, unknowns={"w": 0.3}, data=data)
    assert abs(dualnn.solve(problem, 1e-4).fitted["w"]) == pytest.approx(3, abs=2e-3)


def test_a_measured_flux_and_a_derived_constant():
    t = np.linspace(0.05, 0.5, 10)
    problem = state(
        rod(0.5),
        "u_t = D*u_xx",
        "u = sin(pi*x) at t = 0; u = 0 on boundary",
        parameters={"D": "exp(-E)", "q": "-D*u_x"},
        unknowns={"E": 0},
        data={"x": 0, "t": t, "q": -0.4 * np.pi * np.exp(-0.4 * np.pi**2 * t)},
    )
    assert dualnn.solve(problem).fitted["E"] == pytest.approx(-np.log(0.4), rel=1e-5)


def test_the_place_of_a_load():
    x = np.linspace(0.03, 0.97, 20)
    data = {"x": x, "u": 2 * np.minimum(0.3 * x, 0.7 * (1 - x))}
    unknowns = {"q": 20, "s": 0.4}
    problem = state(
        LINE, "-u_xx = q*delta(x - s)", "u = 0 on boundary", unknowns=unknowns, data=data
    )
    assert dualnn.solve(problem).fitted == pytest.approx({"q": 2, "s": 0.7}, rel=1e-5)


def test_on_a_region():
    x, y = np.random.default_rng(0).uniform(-0.7, 0.7, (2, 10))
    keys = {"region": DISC, "unknowns": {"h": 30}}
    stated = PLANE, "-laplacian(u) = 4", "-u_n = h*u on boundary"
    problem = state(*stated, data={"x": x, "y": y, "u": 5 / 3 - x**2 - y**2}, **keys)
    assert dualnn.solve(problem, 1e-4).fitted["h"] == pytest.approx(3, rel=1e-4)
    with pytest.raises(dualnn.ProblemError, match="row 2: x = 0.9, y = 0.9 is outside the region"):
        state(*stated, data={"x": [0, 0.9], "y": [0, 0.9], "u": 1}, **keys)


def test_a_function_of_an_axis_with_its_band(tmp_path):
    solution = dualnn.solve(dualnn.built_in("conductivity_profile"), 1e-4)
    solution.save(tmp_path / "fit.pt")
    loaded, x = dualnn.load(tmp_path / "fit.pt"), np.linspace(0.05, 0.95, 50)
    misses = np.abs(loaded.evaluate("k(x)", x=x) - 1 - np.sin(2 * np.pi * x) / 2)
    band = loaded.standard_errors["k"](x)
    assert solution.converged and band.max() < 0.02 and np.mean(misses < 2 * band) > 0.8
    assert "95 % band" in loaded.plot_fit().axes[2].get_title()


def test_a_function_of_the_field():
    t = np.linspace(0.1, 6, 40)
    data = {"t": t, "u": noisy(1 / (1 + 9 * np.exp(-t)), 1e-3)}
    problem = state(
        {"t": [0, 6]}, "u_t = f(u)", "u = 0.1 at t = 0", unknowns={"f(u)": 0}, data=data
    )
    u = np.linspace(0.2, 0.9, 8)
    assert dualnn.solve(problem, 1e-4).fitted["f"](u) == pytest.approx(u * (1 - u), abs=5e-3)


def test_equal_guesses_for_like_parts():
    data = {"t": T, "s": np.exp(-2 * T) + np.exp(-0.3 * T)}
    keys = {
        "fields": "u v",
        "parameters": {"s": "u + v"},
        "unknowns": {"a": 1, "b": 1},
        "data": data,
    }
    problem = state(
        {"t": [0, 3]}, "u_t = -a*u; v_t = -b*v", "u = 1 at t = 0; v = 1 at t = 0", **keys
    )
    assert sorted(dualnn.solve(problem, 1e-4).fitted.values()) == pytest.approx([0.3, 2], rel=1e-3)


def test_an_interrupted_fit_resumes(tmp_path):
    problem, file, watched = decay({"k": 15, "a": 0.2}), tmp_path / "fit.pt", Recorder()
    with pytest.raises(KeyboardInterrupt):
        dualnn.solve(problem, checkpoint=file, monitor=Recorder(stop=3))
    solution = dualnn.solve(problem, resume=file, monitor=watched)
    assert watched.curves[0]["unknowns/k"] != 15
    assert solution.fitted["k"] == pytest.approx(by_scipy()[0][0], rel=1e-4)


def test_a_pinn_fits_the_same_problem():
    solution = dualnn.solve(decay({"k": 1, "a": 1}), solver=dualnn.PINN(6, 1, steps=40))
    assert list(solution.fitted.values()) == pytest.approx(by_scipy()[0], rel=1e-2)
    assert not solution.standard_errors and solution.error_estimate < 1e-2


@pytest.mark.parametrize(
    ("words", "unknowns", "keys"),
    [
        ("'k' and 'c' apart", {"k": 1, "c": 2, "a": 1}, {"equation": "c*u_t = -k*u"}),
        (
            r"'k\(t\)' and 'c' apart",
            {"k(t)": 1, "c": 2},
            {"equation": "u_t = -c*k(t)*u", "start": 2},
        ),
        (
            "not determine the unknown 'c'",
            {"k": 1, "c": 2},
            {"equation": "u_t = -k*u + c*(t > 5)", "start": 2},
        ),
        ("'c' appears in no equation", {"k": 1, "a": 1, "c": 2}, {}),
        ("too few", {"k": 1, "a": 1}, {"data": {"t": [1, 2], "u": 1}}),
        ("t = 30 is outside", {"k": 1, "a": 1}, {"data": {"t": [1, 2, 30], "u": 1}}),
        ("Did you mean 'sigma'", {"k": 1, "a": 1}, {"data": {"sigmaa": 1}}),
        ("positive number", {"k": 1, "a": 1}, {"data": {"sigma": 0}}),
        ("no unknown of a fit", {"k": 1, "a": 1}, {"bounds": {"u": [0, 1]}}),
        ("no axis and no real field", {"k(z)": 1, "a": 1}, {}),
    ],
)
def test_refused(words, unknowns, keys):
    with pytest.raises(dualnn.ProblemError, match=words):
        dualnn.solve(decay(unknowns, **keys), budget=dualnn.Budget(seconds=20))


def test_networks_refuse_measurements():
    with pytest.raises(dualnn.ProblemError, match="Only the default solver and the PINN"):
        dualnn.solve(decay({"k": 1, "a": 1}), model="mlp")
