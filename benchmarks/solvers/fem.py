"""scikit-fem: P2 elements and Crank-Nicolson with one factorisation; P4 triangles on Helmholtz.

The meshes for the boundary layer and for Burgers are graded by hand, towards the known layer.
"""

from functools import partial

import numpy as np
import skfem
from cases import ALPHA, NU, TIMES, Ladder, Result
from scipy.sparse.linalg import splu
from skfem.models import laplace, mass


def _line(nodes: np.ndarray) -> tuple[skfem.Basis, object, object]:
    basis = skfem.Basis(skfem.MeshLine(nodes), skfem.ElementLineP2())
    return basis, laplace.assemble(basis), mass.assemble(basis)


def _marched(basis: skfem.Basis, state: np.ndarray, advance: object, steps: int) -> Result:
    snapshots = []
    for _ in TIMES:
        for _ in range(steps // len(TIMES)):
            state = advance(state)
        snapshots.append(state[: basis.N])
    return lambda x, _: basis.probes(x[None]) @ np.transpose(snapshots)


def _heat(cells: int, steps: int) -> Result:
    basis, stiffness, mass_matrix = _line(np.linspace(0, 1, cells + 1))
    left, right = mass_matrix + stiffness / (2 * steps), mass_matrix - stiffness / (2 * steps)
    left, right = (skfem.enforce(m, D=np.array([0])) for m in (left, right))
    solve = splu(left.tocsc()).solve
    return _marched(
        basis, 1 + np.sin(np.pi * basis.doflocs[0] / 2), lambda u: solve(right @ u), steps
    )


def _wave(cells: int, steps: int) -> Result:
    basis, stiffness, mass_matrix = _line(np.linspace(0, 1, cells + 1))
    ends, x = np.array([0, cells]), basis.doflocs[0]
    solve = splu(skfem.enforce(mass_matrix + stiffness / steps**2, D=ends).tocsc()).solve
    mass_matrix = skfem.enforce(mass_matrix, D=ends)

    def advance(state: np.ndarray) -> np.ndarray:
        u, v = state[: basis.N], state[basis.N :]
        middle = solve(mass_matrix @ (u + v / (2 * steps)))
        return np.concatenate([2 * middle - u, 4 * steps * (middle - u) - v])

    start = np.sin(np.pi * x) + np.sin(4 * np.pi * x) / 2
    return _marched(basis, np.append(start, 0 * x), advance, steps)


def _burgers(cells: int, steps: int) -> Result:
    basis, stiffness, mass_matrix = _line(np.sinh(np.linspace(-5.5, 5.5, cells + 1)) / np.sinh(5.5))
    transport = skfem.BilinearForm(lambda u, v, w: -w.old * u * v.grad[0] / 2)
    left, right = steps * mass_matrix + NU * stiffness / 2, steps * mass_matrix - NU * stiffness / 2

    def advance(u: np.ndarray) -> np.ndarray:  # u²/2 as old times new is of second order
        matrix = left + transport.assemble(basis, old=u)
        return skfem.solve(*skfem.condense(matrix, right @ u, D=np.array([0, cells])))

    return _marched(basis, -np.sin(np.pi * basis.doflocs[0]), advance, steps)


def _layer(cells: int, _: int) -> Result:
    inside = 1 + 3 / ALPHA * np.log(np.linspace(cells**-1.0, 1, cells))
    basis, stiffness, _ = _line(np.append([0, 0.5, 1 - 30 / ALPHA], inside))
    drift = skfem.BilinearForm(lambda u, v, _: ALPHA * u.grad[0] * v).assemble(basis)
    ends = np.array([0, cells + 2])
    u = skfem.solve(*skfem.condense(stiffness + drift, x=basis.doflocs[0].copy(), D=ends))
    return lambda x, _: basis.probes(x[None]) @ u[:, None]


def _helmholtz(cells: int, _: int) -> Result:
    line, k = np.linspace(0, 1, cells + 1), 4 * np.pi
    basis = skfem.Basis(skfem.MeshTri.init_tensor(line, line), skfem.ElementTriP4())
    load = skfem.LinearForm(lambda v, w: k**2 * np.sin(k * w.x).prod(axis=0) * v).assemble(basis)
    matrix = laplace.assemble(basis) - k**2 * mass.assemble(basis)
    u = skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs()))

    def result(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        points = np.reshape(np.meshgrid(x, y, indexing="ij"), (2, -1))
        return (basis.probes(points) @ u).reshape(len(x), -1)

    return result


def _ladder(run: object, first: float, balances: tuple[float, ...]) -> Ladder:
    """The errors in space and time balance when the steps grow as cells to the power 3/2."""
    for cells in np.round(first * 1.3 ** np.arange(32)).astype(int).tolist():
        for balance in balances:
            steps = len(TIMES) * int(np.ceil(balance * cells**1.5 / len(TIMES)))
            yield f"{cells} cells, {steps} steps", partial(run, cells, steps)


def ladders(name: str) -> dict[str, Ladder]:
    settings = {
        "heat": (_heat, 3, (2, 4)),
        "boundary layer": (_layer, 8, (0,)),
        "wave": (_wave, 20, (4, 8)),
        "Helmholtz": (_helmholtz, 6, (0,)),
        "Burgers": (_burgers, 20, (0.15, 0.3)),
    }
    return {"scikit-fem": _ladder(*settings[name])}
