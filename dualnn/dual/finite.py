"""The dual principle for finitely many unknowns."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.functional import hessian, jacobian

from dualnn.errors import ProblemError

MAX_STEPS = 200


def _tensor(values: Any) -> Tensor:
    tensor = torch.as_tensor(values, dtype=torch.float64)
    if not tensor.isfinite().all():
        raise ProblemError("The input holds values that are not finite; remove them.")
    return tensor


def solve_linear(matrix: Any, right: Any) -> Tensor:
    """The minimum-norm x (n,) with A x = b, as Aᵀλ for a maximiser of S = λ·b − ½|Aᵀλ|².

    Example:
        `solve_linear(torch.tensor([[1.0, 1.0]]), torch.tensor([2.0]))`
    """
    matrix, right = _tensor(matrix), _tensor(right)
    if matrix.ndim != 2 or right.shape != matrix.shape[:1]:
        raise ProblemError("Give a matrix (m, n) and a right-hand side (m,).")
    # Aᵀ(AAᵀ)⁺ = A⁺, which does not square the condition number.
    solution = torch.linalg.pinv(matrix) @ right
    if (matrix @ solution - right).norm() > 1e-12 * (
        matrix.norm() * solution.norm() + right.norm()
    ):
        raise ProblemError(
            "The system is inconsistent: S is unbounded. Check for conflicting rows."
        )
    return solution


def _to_primal(
    residual: Callable[[Tensor], Tensor], base: Tensor, beta: float, dual: Tensor, x: Tensor
) -> tuple[Tensor, Tensor, Tensor] | None:
    """The Lagrangian's minimiser near x, its Hessian's Cholesky factor and its value S.

    None where the Lagrangian is not convex.
    """

    def lagrangian(x: Tensor) -> Tensor:
        return beta * ((x - base) ** 2).sum() + dual @ residual(x)

    for _ in range(MAX_STEPS):
        factor, failed = torch.linalg.cholesky_ex(hessian(lagrangian, x))
        if failed:
            break
        step = torch.cholesky_solve(jacobian(lagrangian, x)[:, None], factor)[:, 0]
        x = x - step
        if step.norm() <= 1e-13 * (1 + x.norm()):
            return x, factor, lagrangian(x)
    return None


def solve_nonlinear(residual: Callable[[Tensor], Tensor], base: Any, beta: float = 10.0) -> Tensor:
    """The root (n,) of `residual` that the base state selects, with H = β |x − base|².

    Newton steps ascend S(λ); they are halved until the Lagrangian stays convex in x.
    """
    base = _tensor(base)
    to_primal = partial(_to_primal, residual, base, beta)
    dual = torch.zeros_like(residual(base))
    state = to_primal(dual, base)
    for _ in range(MAX_STEPS):
        if state is None:
            break
        x, factor, value = state
        gradient, matrix = residual(x), jacobian(residual, x)
        if gradient.norm() <= 1e-12 * matrix.norm() * (1 + x.norm()):
            return x
        step = torch.linalg.pinv(matrix @ torch.cholesky_solve(matrix.T, factor)) @ gradient
        for _ in range(30):
            state = to_primal(dual + step, x)
            if state is not None and state[2] >= value - 1e-13 * value.abs():
                break
            step, state = step / 2, None
        dual = dual + step
    raise ProblemError("No root was reached from this base state; try one nearer to a root.")


def maximum_entropy_coordinates(vertices: Any, points: Any) -> Tensor:
    """Coordinates (N, vertices) of points (N, 2) in a convex polygon (vertices, 2)."""
    vertices, points = _tensor(vertices), _tensor(points)
    if vertices.shape[1:] != (2,) or points.shape[1:] != (2,) or len(vertices) < 3:
        raise ProblemError("Give at least three vertices (vertices, 2) and points (N, 2).")
    offsets = (vertices - points[:, None]) / (vertices - vertices.mean(0)).norm(dim=1).max()
    dual, identity = torch.zeros_like(points), torch.eye(2, dtype=torch.float64)
    for _ in range(MAX_STEPS):
        coordinates = torch.softmax(-torch.einsum("nvd,nd->nv", offsets, dual), 1)
        mean = torch.einsum("nv,nvd->nd", coordinates, offsets)
        miss = mean.norm(dim=1)
        if (miss < 1e-13).all():
            return coordinates
        centred = offsets - mean[:, None]
        covariance = torch.einsum("nv,nvd,nve->nde", coordinates, centred, centred)
        # Damping by the miss keeps Newton's method on ln Z stable up to the boundary.
        dual = dual + torch.linalg.solve(
            covariance + (miss[:, None, None] + 1e-16) * identity, mean
        )
    raise ProblemError(f"The point {points[miss.argmax()].tolist()} is not inside the polygon.")
