"""Fits to few rows without a stated noise, over seeded draws: python benchmarks/fit_noise.py."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import dualnn

TOL = 1e-3
FALSE = 5
"""A converged fit is false if it is so many standard errors from the truth."""

Draw = Callable[[np.random.Generator], tuple[dualnn.Problem, float]]
"""A problem whose unknown is k, and the true value."""


def decays(
    counts: tuple[int, int], rate: str, rng: np.random.Generator
) -> tuple[dualnn.Problem, float]:
    """T falls from 1e5 at the rate k, and c from 1e-3 at that or another. The noise is 1 %."""
    times = np.concatenate([np.linspace(3, 0.5, count) for count in counts])
    readings = np.exp(-times / 2) + 0.01 * rng.normal(size=len(times))
    is_first = np.arange(len(times)) < counts[0]
    columns = {"T": np.where(is_first, 1e5, np.nan), "c": np.where(is_first, np.nan, 1e-3)}
    problem = dualnn.Problem(
        domain={"t": [0, 3]},
        fields=["T", "c"],
        unknowns={"k": 0.7, rate: 0.7},
        data={"t": times} | {name: start * readings for name, start in columns.items()},
        equations=["T' = -k*T", f"c' = -{rate}*c"],
        conditions=["T(0) = 1e5", "c(0) = 1e-3"],
    )
    return problem, 0.5


def noisy(count: int, noise: float, rng: np.random.Generator) -> tuple[dualnn.Problem, float]:
    times = np.linspace(0.1, 3, count)
    problem = dualnn.Problem(
        domain={"t": [0, 3]},
        fields=["u"],
        unknowns={"k": 2},
        data={"t": times, "u": np.exp(-times) + noise * rng.normal(size=count)},
        equations=["u' = -k*u"],
        conditions=["u(0) = 1"],
    )
    return problem, 1.0


def swing(count: int, rng: np.random.Generator) -> tuple[dualnn.Problem, float]:
    times, k = np.sort(rng.uniform(0, 5, count)), rng.uniform(40, 150)
    problem = dualnn.Problem(
        domain={"t": [0, 5]},
        fields=["u"],
        unknowns={"k": 1},
        data={"t": times, "u": np.cos(k**0.5 * times) + 0.02 * rng.normal(size=count)},
        equations=["u'' = -k*u"],
        conditions=["u(0) = 1", "u'(0) = 0"],
    )
    return problem, k


ENSEMBLES: dict[str, tuple[Draw, int]] = {
    "3 rows of T beside 40 of c, each with its own rate": (partial(decays, (3, 40), "b"), 200),
    "3 rows of each, with one rate": (partial(decays, (3, 3), "k"), 200),
    "a decay, 4 rows with 10 % of noise": (partial(noisy, 4, 0.1), 40),
    "a decay, 12 rows with noise as large as its spread": (partial(noisy, 12, 0.27), 40),
    "a swing, 12 rows, with a guess 40 to 150 times too low": (partial(swing, 12), 15),
}


def row(name: str, draw: Draw, draws: int) -> str:
    misses = []
    for seed in range(100, 100 + draws):
        problem, truth = draw(np.random.default_rng(seed))
        if (found := dualnn.solve(problem, TOL)).converged:
            misses.append(abs(found.fitted["k"] - truth) / found.standard_errors["k"])
    held, false = np.sum(np.less(misses, 2)), np.sum(np.greater(misses, FALSE))
    return f"| {name} | {draws} | {len(misses)} | {held} | {false} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a word in the ensembles' names")
    word = parser.parse_args().only
    warnings.simplefilter("ignore", dualnn.ConvergenceWarning)
    print("| ensemble | draws | converged | of those, within 2 standard errors | beyond 5 |")
    print("|---|---|---|---|---|")
    for title, ensemble in ENSEMBLES.items():
        if word in title:
            print(row(title, *ensemble), flush=True)
