"""The coverage of a fit's intervals, and the cost of its parts: python benchmarks/fitting.py."""

import argparse
import time
from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import brentq
from torch import nn

import dualnn

TRUTH = {"k": 16.0, "h": 900.0}
WIDTH, CAPACITY, NOISE = 0.02, 3.9e6, 0.5
NORMAL_95 = 1.96


def slab(x: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The series solution for the gallery's `thermocouples`."""
    biot = TRUTH["h"] * WIDTH / TRUTH["k"]
    roots = [
        brentq(lambda z: z * np.sin(z) - biot * np.cos(z), k * np.pi, (k + 0.5) * np.pi)
        for k in range(60)
    ]
    z = np.array(roots)[:, None]
    decay = np.exp(-(z**2) * TRUTH["k"] * t / (CAPACITY * WIDTH**2))
    return 25 + 275 * (4 * np.sin(z) / (2 * z + np.sin(2 * z)) * np.cos(z * x / WIDTH) * decay).sum(
        0
    )


def thermocouples(sensors: int, times: int, seed: int) -> dualnn.Problem:
    grid = np.meshgrid(np.linspace(0.002, 0.018, sensors), np.linspace(5, 120, times))
    x, t = (line.ravel() for line in grid)
    readings = slab(x, t) + NOISE * np.random.default_rng(seed).normal(size=len(x))
    keys = dualnn.built_in("thermocouples").to_dict() | {"data": {"x": x, "t": t, "T": readings}}
    return dualnn.Problem.from_dict(keys)


def profile(seed: int) -> dualnn.Problem:
    """With k = 1/(1 + sin(2πx)/2), whose u is known."""
    x = np.linspace(0.01, 1, 100)
    w = 2 * np.pi
    u = 2 * x - x**2 / 2 + (2 - (2 - x) * np.cos(w * x) - np.sin(w * x) / w) / (2 * w)
    u += 1e-3 * np.random.default_rng(seed).normal(size=len(x))
    keys = dualnn.built_in("conductivity_profile").to_dict() | {"data": {"x": x, "u": u}}
    return dualnn.Problem.from_dict(keys)


def coverage(draws: int) -> None:
    held: dict[str, list[float]] = {name: [] for name in (*TRUTH, "k(x), over x")}
    x = np.linspace(0.05, 0.95, 19)
    for seed in range(draws):
        found = dualnn.solve(thermocouples(3, 24, seed), 1e-4)
        for name, value in TRUTH.items():
            held[name].append(
                abs(found.fitted[name] - value) < NORMAL_95 * found.standard_errors[name]
            )
        found = dualnn.solve(profile(seed), 1e-4)
        misses = np.abs(found.fitted["k"](x) - 1 / (1 + np.sin(2 * np.pi * x) / 2))
        held["k(x), over x"].append(np.mean(misses < NORMAL_95 * found.standard_errors["k"](x)))
    for name, hits in held.items():
        print(f"| 95 % intervals that hold the truth: {name} | {100 * np.mean(hits):.1f} % |")


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def repeated_solve() -> None:
    """It comes first, so that the first solve is the first of the process."""
    first = seconds(lambda: dualnn.solve(dualnn.built_in("heat")))
    afresh = min(seconds(lambda: dualnn.solve(dualnn.built_in("heat"))) for _ in range(5))
    last = dualnn.solve(dualnn.built_in("heat"))
    again = min(
        seconds(lambda k=k: dualnn.solve(last.problem.with_parameters(kappa=k), guess=last))
        for k in (0.6, 0.7, 0.8, 0.9)
    )
    print(f"| heat with a new κ, against the first solve | {again:.3f} s against {first:.3f} s |")
    print(f"| the same, against reading it afresh in a warm process | against {afresh:.3f} s |")


def backward_pass() -> None:
    for width in 8, 128:
        torch.manual_seed(0)
        layers = [nn.Linear(1, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()]
        net = nn.Sequential(*layers, nn.Linear(width, 1)).double()
        keys = dualnn.built_in("allen_cahn").to_dict()
        keys["equations"] = [f"{keys['equations'][0]} + f(u)"]
        problem = dualnn.Problem.from_dict(keys | {"parameters": keys["parameters"] | {"f": net}})
        start = time.perf_counter()
        value = dualnn.solve(problem, 1e-4).evaluate("integral(u^2 at t = 1)")
        forward, count = time.perf_counter() - start, sum(p.numel() for p in net.parameters())
        print(
            f"| backward over forward, {count} weights | {seconds(value.backward) / forward:.2f} |"
        )


def many_rows() -> None:
    for times in 100, 1000, 10_000:
        problem = thermocouples(10, times, 0)
        print(
            f"| a fit to {10 * times} rows | {seconds(lambda p=problem: dualnn.solve(p)):.1f} s |"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=200)
    draws = parser.parse_args().draws
    torch.set_num_threads(1)
    print("| measure | value |\n|---|---|")
    repeated_solve()
    backward_pass()
    many_rows()
    coverage(draws)
