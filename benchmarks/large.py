"""Flow and large problems beside their peers: python benchmarks/large.py [rows].

It needs the extra `peers`. Every solver has one thread, and is timed on its quickest setting
that reaches the true error.
"""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterable
from functools import partial
from itertools import product

import numpy as np
import torch
from scipy.special import erf
from solvers import fourier, ng_solve_large
from threadpoolctl import threadpool_limits

import dualnn
from dualnn.adaptive.planning import box_mesh, plan_for
from dualnn.adaptive.slab import SlabSolver
from dualnn.arrays import grid_points
from dualnn.pieces.conversion import zero_on
from dualnn.polynomials.legendre import composite_gauss
from dualnn.solving.first_state import first_state
from dualnn.solving.job import Job
from dualnn.stepping.choice import default_scheme, scheme_for
from dualnn.stepping.stepper import Stepper

DRAG = 5.57953523
"""The cylinder's, which NGSolve confirms at a high order."""


def quickest(ladders: Iterable[Iterable[Callable]], error: Callable, target: float) -> float:
    """Each ladder is climbed until it reaches the target, or is slower than the best so far."""
    best = np.inf
    for ladder in ladders:
        for run in ladder:
            start = time.perf_counter()
            result = run()
            seconds = time.perf_counter() - start
            if seconds > best or error(result) <= target:
                best = min(best, seconds)
                break
    return best


def ours(name: str, *tolerances: float) -> list[list[Callable]]:
    return [[lambda tol=tol: dualnn.solve(dualnn.built_in(name), tol) for tol in tolerances]]


def row(label: str, seconds: float, peer: float) -> None:
    print(f"| {label} | {seconds:.3g} | {peer:.3g} | {seconds / peer:.1f} |", flush=True)


def burgers() -> None:
    line, times = (np.arange(101) + 0.3) / 101, np.linspace(0.1, 0.5, 5)
    truth = fourier.burgers_2d(256, 400)(line, line)

    def error(values: np.ndarray) -> float:
        return np.sqrt(((values - truth) ** 2).sum((0, 2, 3)) / (truth**2).sum((0, 2, 3))).max()

    def sampled(solution: dualnn.Solution) -> np.ndarray:
        found = solution(**dict(zip("txy", np.ix_(times, line, line), strict=True)))
        return np.stack([found["u"], found["v"]], axis=1)

    ladders = [
        [partial(fourier.burgers_2d, n, steps) for steps in (25, 35, 50, 70, 100)]
        for n in (96, 108, 120, 128, 144, 160)
    ]
    row(
        "`burgers_2d` to 1e-5, against a Fourier code",
        quickest(ours("burgers_2d", 1e-3, 1e-4, 3e-5, 1e-5), lambda s: error(sampled(s)), 1e-5),
        quickest(ladders, lambda frames: error(frames(line, line)), 1e-5),
    )


def quench() -> None:
    """The times halve down to 1e-4 of the last, each with the weight of its octave."""
    times = 0.1 * 2.0 ** np.arange(-13, 1)
    line, weights = composite_gauss(np.append(0, np.geomspace(1e-3, 0.5, 8)), 4)
    images = np.arange(-3, 4)[:, None, None]
    steps = (-1.0) ** images * erf((line - images) / np.sqrt(4 * times[:, None]))
    profile = steps[1:].sum(axis=0) - 1
    truth = (profile[:, :, None] * profile[:, None]).reshape(len(times), -1)
    (x, y), weights = grid_points([line, line]).T, np.outer(times, np.outer(weights, weights))

    def error(values: np.ndarray) -> float:
        return np.sqrt(np.sum(weights * (values - truth) ** 2) / np.sum(weights * truth**2))

    ladders = [
        [partial(ng_solve_large.quench, *mesh, count, times) for count in (8, 12, 16)]
        for mesh in product((4, 5, 6), (4, 5, 6), (0.4, 0.5))
    ]
    runs = ours("quenched_plate", 1e-2, 3e-3, 1e-3, 3e-4, 1e-4)
    row(
        "`quenched_plate` to 1e-4, against NGSolve with a time stepper",
        quickest(runs, lambda s: error(s(x=x, y=y, t=times[:, None])["u"]), 1e-4),
        quickest(ladders, lambda frames: error(frames(x, y)), 1e-4),
    )


def cylinder() -> None:
    ladders = [
        [partial(ng_solve_large.cylinder_drag, order, size) for order in range(3, 8)]
        for size in (0.3, 0.2, 0.14)
    ]
    runs = ours("cylinder", 1e-2, 1e-3, 1e-4, 3e-5, 1e-5)
    row(
        "`cylinder`, drag to 1e-5, against NGSolve",
        quickest(runs, lambda s: abs(s.outputs["drag"] / DRAG - 1), 1e-5),
        quickest(ladders, lambda drag: abs(drag / DRAG - 1), 1e-5),
    )


def _on_even_cells(name: str, tol: float, cells: int) -> tuple[float, float]:
    """The seconds and the growth of the process in MiB for one mesh, or one short slice."""
    problem = dualnn.built_in(name)
    scheme = scheme_for(Job(problem), default_scheme(problem))
    solve, first = SlabSolver(Stepper(scheme)), plan_for(scheme, tol).first.during(0, 0.01)
    with threadpool_limits(1):
        torch.set_num_threads(1)
        start = solve(first, None, first_state(problem, zero_on(first)), tol)
        lines = {
            k: np.linspace(problem.box.lower[k], problem.box.upper[k], cells + 1) for k in (0, 1)
        }
        memory, begun = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
        solve(first.on(box_mesh(problem, lines)), None, start.piece, tol)
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - memory
    return time.perf_counter() - begun, grown / 1024


def growth() -> None:
    for name in "kovasznay", "burgers_2d", "helmholtz":
        with multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as pool:
            small, large = (pool.apply(_on_even_cells, (name, 1e-3, n)) for n in (12, 38))
        for unit, more, less in zip(("s", "MiB"), large, small, strict=True):
            row(f"`{name}` on 38² cells against 12², {unit}", more, less)


if __name__ == "__main__":
    multiprocessing.set_forkserver_preload(["dualnn"])
    torch.set_num_threads(1)
    print("| measure | dualnn | against | ratio |\n|---|---|---|---|")
    with threadpool_limits(1):
        for measure in burgers, quench, cylinder, growth:
            if measure.__name__ in sys.argv[1:] or not sys.argv[1:]:
                measure()
