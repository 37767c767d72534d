"""The noise of each quantity, the verdict on few rows, and errors that are true or infinite."""

import numpy as np
import pytest
from problems import Recorder, state
from scipy.stats import t as student

import dualnn


def columns(**series):
    """Each quantity's (times, readings) in rows of its own."""
    times = np.concatenate([t for t, _ in series.values()])
    data, start = {"t": times}, 0
    for name, (t, readings) in series.items():
        data[name] = np.full(len(times), np.nan)
        data[name][start : (start := start + len(t))] = readings
    return data


def decays(counts, starts, noises, is_shared=False, **keys):
    """T falls at the rate a = 0.5, and c at b = 0.8 or at a too."""
    rng, series = np.random.default_rng(1), {}
    rates = 0.5, 0.5 if is_shared else 0.8
    for name, count, start, noise, rate in zip("Tc", counts, starts, noises, rates, strict=True):
        t = np.linspace(3, 0.1, count)
        series[name] = t, start * np.exp(-rate * t) + noise * rng.normal(size=count)
    return state(
        {"t": [0, 3]},
        f"T' = -a*T; c' = -{'a' if is_shared else 'b'}*c",
        f"T(0) = {starts[0]}; c(0) = {starts[1]}",
        fields="T c",
        unknowns={"a": 1} | ({} if is_shared else {"b": 1}),
        data=columns(**series) | keys,
    )


def alone(solution, index, start, rate):
    """The usual standard error of a rate from one quantity, and that quantity's noise."""
    series = solution.problem.series[index]
    t, freedom = series.points["t"], len(series.values) - 1
    noise = np.linalg.norm(start * np.exp(-rate * t) - series.values) / freedom**0.5
    return noise / np.linalg.norm(start * t * np.exp(-rate * t))


def test_each_quantity_has_its_own_noise_and_few_rows_widen_it():
    solution = dualnn.solve(decays((4, 40), (1e5, 1e-3), (1e3, 1e-6)))
    a, b = solution.fitted.values()
    wider = student.ppf(0.975, 3) / student.ppf(0.975, 25)
    truth = {"a": wider * alone(solution, 0, 1e5, a), "b": alone(solution, 1, 1e-3, b)}
    assert solution.converged and solution.standard_errors == pytest.approx(truth, rel=1e-2)
    assert b == pytest.approx(0.8, abs=3 * truth["b"]) and "noise of T" in solution.message


@pytest.mark.parametrize("count", [1, 40])
def test_a_shared_unknown_follows_the_precise_quantity(count):
    solution = dualnn.solve(decays((count, 40), (1e5, 1), (1e3, 1e-4), is_shared=True))
    error = alone(solution, 1, 1, solution.fitted["a"])
    assert solution.converged and solution.standard_errors["a"] == pytest.approx(error, rel=2e-2)
    assert solution.fitted["a"] == pytest.approx(0.5, abs=3 * error)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_an_exact_quantity(noise):
    solution = dualnn.solve(decays((30, 30), (100, 1), (0, noise)))
    errors = solution.standard_errors
    assert solution.converged and errors["a"] < 1e-6 and errors["b"] < 1e-6 + noise
    assert abs(solution.fitted["b"] - 0.8) < 3 * errors["b"]


def test_a_quantity_that_the_model_matches_has_no_known_noise():
    solution = dualnn.solve(decays((1, 30), (100, 1), (1, 0.01)))
    assert solution.standard_errors["a"] == np.inf and solution.standard_errors["b"] < 0.01
    assert "too few to show their noise" in solution.message


def test_a_pinn_weighs_the_quantities_alike():
    problem = decays((20, 20), (100, 1), (1.5, 1e-3), is_shared=True)
    fit, pinn = dualnn.solve(problem), dualnn.solve(problem, solver=dualnn.PINN(6, 1, steps=40))
    assert pinn.fitted["a"] == pytest.approx(fit.fitted["a"], abs=fit.standard_errors["a"] / 2)


def swing(t, **keys):
    data = {"t": t, "u": 5 + np.cos(10 * t)} | keys.pop("data", {})
    conditions = "u(0) = 6; u'(0) = 0"
    return state({"t": [0, 5]}, "u'' = k*(5 - u)", conditions, unknowns={"k": 1}, data=data, **keys)


@pytest.mark.parametrize("data", [{}, {"sigma": 0.6}])
def test_a_fit_that_explains_nothing_has_not_converged(data):
    problem = swing(
        np.array([0.3, 1.2, 2.1, 2.9, 3.8, 4.1, 5]), bounds={"k": [0.8, 1.5]}, data=data
    )
    with pytest.warns(dualnn.ConvergenceWarning, match="A constant explains the readings of u"):
        assert dualnn.solve(problem, 1e-3).status == "fit_unexplained"


def test_nor_if_it_explains_nothing_of_one_quantity():
    t = np.linspace(0.1, 3, 30)
    data = columns(T=(t, 100 * np.exp(-t)), c=(t[::6], np.array([1, -1, -1, 1, -1]) / 1e3))
    stated = {"t": [0, 3]}, "T' = -a*T; c' = -a*c", "T(0) = 100; c(0) = 1e-4"
    with pytest.warns(dualnn.ConvergenceWarning, match="the readings of c"):
        dualnn.solve(state(*stated, fields="T c", unknowns={"a": 2}, data=data), 1e-3)


@pytest.mark.parametrize(
    ("t", "u"),
    [
        ([0.5, 1, 2], [0.7, 0.3, 0.2]),
        ([1, 1, 1, 1], [0.2, 0.5, 0.3, 0.45]),
        ([0.5, 1, 2, 3], [1.01, 0.98, 1.02, 0.99]),
    ],
    ids=["three rows", "one place", "no decay"],
)
def test_few_noisy_rows_are_no_failure(t, u):
    keys = {"unknowns": {"k": 2}, "data": {"t": t, "u": u}}
    assert dualnn.solve(state({"t": [0, 3]}, "u' = -k*u", "u(0) = 1", **keys), 1e-3).converged


def test_the_error_of_an_unknown_at_rest():
    t = np.linspace(0.1, 5, 30)
    data = {"t": t, "u": 1 - 1e-3 * np.cos(10 * t), "sigma": 0.01}
    keys = {"unknowns": {"a": 0}, "bounds": {"a": [0, 1]}, "data": data}
    problem = state({"t": [0, 5]}, "u'' = 100*(1 - u)", "u(0) = 1 + a; u'(0) = 0", **keys)
    solution = dualnn.solve(problem, 1e-4)
    error = 0.01 / np.linalg.norm(np.cos(10 * t))
    assert solution.converged and solution.fitted["a"] == 0
    assert solution.standard_errors["a"] == pytest.approx(error, rel=1e-2)


def test_the_errors_through_a_switch():
    t = np.array([0.5, 2, 3, 4])
    data = {"t": t, "u": np.minimum(t, 0.8 + 0.2 * t), "sigma": 0.01}
    keys = {"unknowns": {"a": 1.1, "c": 0.9}, "data": data}
    problem = state({"t": [0, 4]}, "u' = where(u < c, a, 0.2)", "u(0) = 0", **keys)
    solution, jacobian = dualnn.solve(problem, 1e-5), np.array([[0.5, 0], *3 * [[0.2, 0.8]]]) / 0.01
    errors = np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))
    assert solution.converged and solution.fitted == pytest.approx({"a": 1, "c": 1}, abs=1e-3)
    assert list(solution.standard_errors.values()) == pytest.approx(errors, rel=2e-2)


def test_a_fit_with_final_values():
    t = np.linspace(0, 4.5, 12)
    data = {"t": t, "u": np.cos(2 * (t - 5)), "sigma": 0.01}
    keys = {"unknowns": {"w": 1.9}, "data": data}
    solution = dualnn.solve(state({"t": [0, 5]}, "u'' = -w^2*u", "u(5) = 1; u'(5) = 0", **keys))
    error = 0.01 / np.linalg.norm((t - 5) * np.sin(2 * (t - 5)))
    assert solution.converged and solution.fitted["w"] == pytest.approx(2, abs=1e-5)
    assert solution.standard_errors["w"] == pytest.approx(error, rel=1e-3)


@pytest.mark.parametrize("ending", ["no time", "interrupted"])
def test_a_fit_that_is_cut_short_has_infinite_errors(ending, tmp_path):
    t, file = np.linspace(0.1, 3, 30), tmp_path / "fit.pt"
    keys = {"unknowns": {"a": 9, "k(t)": 1}, "data": {"t": t, "u": np.exp(-t)}}
    problem = state({"t": [0, 3]}, "u' = -k(t)*u", "u(0) = a", outputs={"end": "u(3)"}, **keys)
    if ending == "no time":
        with pytest.warns(dualnn.ConvergenceWarning):
            dualnn.solve(problem, budget=dualnn.Budget(seconds=1e-9), checkpoint=file)
    else:
        with pytest.raises(KeyboardInterrupt):
            dualnn.solve(problem, checkpoint=file, monitor=Recorder(stop=2))
    solution = dualnn.load(file)
    errors, summary = solution.standard_errors, solution.summary()
    assert errors["a"] == errors["k"](1.0) == solution.output_errors.get("end", np.inf) == np.inf
    assert summary["found a"].endswith("+- inf") and summary["found k(t)"].endswith("+- inf")
    assert "± inf" in solution.plot_fit().get_suptitle()


def test_a_loose_tolerance_leaves_the_standard_errors_to_the_noise():
    t = np.linspace(0, 1, 200)
    data = {"t": t, "u": 13 + np.cos(9 * t) + 3e-4 * np.random.default_rng(0).normal(size=200)}
    keys = {"unknowns": {"w": 8}, "data": data}
    problem = state({"t": [0, 1]}, "u'' = w^2*(13 - u)", "u(0) = 14; u'(0) = 0", **keys)
    error = 3e-4 / np.linalg.norm(t * np.sin(9 * t))
    assert dualnn.solve(problem, 1e-3).standard_errors["w"] == pytest.approx(error, rel=0.2)
