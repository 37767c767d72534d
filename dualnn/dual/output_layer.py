"""The output layers that minimise −S: in closed form, or by Newton steps of that form."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from dualnn.dual.functional import DualLoss, Lagrangian, PointSet
from dualnn.errors import ConvexityError
from dualnn.nn.fields import DualFields
from dualnn.nn.jets import Field, in_numpy
from dualnn.pieces.piece import Function

RANK_CUTOFF = 1e-14
"""Singular values of G below this share of the largest are rounding."""
RIDGES = (0, 1e-14, 1e-11, 1e-8, 1e-5)
"""Those that are tried on a region, as shares of the mean stiffness."""
MAX_NEWTON_STEPS = 30
MAX_HALVINGS = 5
NEWTON_DECREMENT = 1e-5
"""A Newton step that promises less than this share of the loss is the last: it converges
quadratically."""

Jets = Sequence[Sequence[Tensor]]
"""`DualFields.feature_jets` on each patch of a loss."""


def patch_features(loss: DualLoss, duals: DualFields) -> Jets:
    points = [patch.points for patch in loss.patches]
    counts = list(map(len, points))
    parts = [jets.split(counts, 1) for jets in duals.feature_jets(torch.cat(points))]
    return list(zip(*parts, strict=True))


def patch_jets(loss: DualLoss, duals: DualFields, features: Jets) -> list[Tensor]:
    pairs = zip(loss.patches, features, strict=True)
    return [duals.jets(patch.points, at_patch) for patch, at_patch in pairs]


def loss_value(loss: DualLoss, duals: DualFields, features: Jets | None = None) -> Tensor:
    """−S, from the `features` if they are known."""
    return loss.of_jets(patch_jets(loss, duals, features or patch_features(loss, duals)))


def primal_values(loss: DualLoss, duals: DualFields, points: Tensor) -> Tensor:
    """The dual-to-primal map (N, primal), without autograd's detour to the jets."""
    jets = duals.jets(points, duals.feature_jets(points))
    return loss.minimiser(PointSet(points, points[:, 0]), jets).state


def primal_function(loss: DualLoss, duals: DualFields) -> Function:
    """The same in NumPy, in small batches, since each point has the jets of all features."""
    function = torch.no_grad()(partial(primal_values, loss, duals))
    return in_numpy(function, loss.weights.device, batch=2048)


def output_weights(duals: DualFields) -> Tensor:
    return torch.cat([network.weight for network in duals.output_layers()])


def set_output_weights(duals: DualFields, weights: Tensor) -> None:
    layers = [network.weight for network in duals.output_layers()]
    for layer, part in zip(layers, weights.split([len(w) for w in layers]), strict=True):
        layer.data.copy_(part.detach())


def weighted_adjoint(loss: DualLoss, patch: PointSet, found: Lagrangian) -> Tensor:
    """A* (primal, 1 + axes, N, duals), weighted so that the squares of A*D add up as in −S."""
    adjoint = found.adjoint * (patch.weights / loss.potential(patch).T).sqrt()[:, None, :, None]
    if found.cholesky is None:
        return adjoint
    flat = adjoint.permute(2, 0, 1, 3)
    solved = torch.linalg.solve_triangular(found.cholesky, flat.flatten(2), upper=False)
    return solved.reshape(flat.shape).permute(1, 2, 0, 3)


def design_matrix(loss: DualLoss, duals: DualFields, features: Jets) -> tuple[Tensor, Tensor]:
    """G (rows, unknowns) and f (unknowns,): a change d of the output weights changes −S by
    ½ |G d|² − f·d, to second order. K = GᵀG is the stiffness matrix."""
    blocks, loads = [], []
    for patch, at_patch in zip(loss.patches, features, strict=True):
        found = loss.minimiser(patch, duals.jets(patch.points, at_patch).detach())
        adjoint = weighted_adjoint(loss, patch, found)
        # Most entries of A* vanish, and on most faces all of them do.
        present = adjoint.ne(0).any(2).tolist()
        for m in (m for m, rows in enumerate(present) if any(map(any, rows))):
            columns = []
            for i, jets in enumerate(at_patch):
                entries = adjoint[m, :, :, i, None]
                parts = [entries[k] * jets[k] for k in range(len(jets)) if present[m][k][i]]
                columns.append(sum(parts[1:], parts[0]) if parts else torch.zeros_like(jets[0]))
            blocks.append(torch.cat(columns, 1))
        weighted = found.value * patch.weights[:, None]
        tested = [
            weighted[..., i].flatten() @ jets.flatten(0, 1) for i, jets in enumerate(at_patch)
        ]
        loads.append(-torch.cat(tested))
    return torch.cat(blocks), torch.stack(loads).sum(0)


def _pseudo_inverse(design: Tensor) -> Callable[[Tensor], Tensor]:
    """K⁺. K is never formed: it squares G's condition number, and RePU has none to spare."""
    norms = design.norm(dim=0)
    norms = torch.where(norms > RANK_CUTOFF**2 * norms.max(), norms, torch.inf)
    triangle = torch.linalg.qr(design / norms, mode="r")[1]
    _, singular, right = torch.linalg.svd(triangle, full_matrices=False)
    kept = singular > RANK_CUTOFF * singular[0]
    inverse_root = right[kept].T / singular[kept] / norms[:, None]
    return lambda vector: inverse_root @ (vector @ inverse_root)


def _newton_step(
    loss: DualLoss, duals: DualFields, features: Jets, ridge: float
) -> tuple[Tensor, Tensor]:
    design, load = design_matrix(loss, duals, features)
    load = loss.total(load) - ridge * output_weights(duals)
    if not ridge:
        return _pseudo_inverse(design)(load), load
    factor = ridged_factor(loss.total(design.T @ design), ridge)
    return torch.cholesky_solve(load[:, None], factor)[:, 0], load


def ridged_factor(stiffness: Tensor, ridge: float) -> Tensor:
    """The Cholesky factor of K plus a ridge, which is added in place."""
    diagonal = stiffness.diagonal()
    diagonal += ridge + 1e-15 * diagonal
    factor, failed = torch.linalg.cholesky_ex(stiffness)
    # Features may have grown until rounding hides the ridge.
    while failed and stiffness.isfinite().all():
        ridge = 100 * ridge
        diagonal += ridge
        factor, failed = torch.linalg.cholesky_ex(stiffness)
    return factor


@torch.no_grad()
def minimise(loss: DualLoss, duals: DualFields, features: Jets, ridge: float = 0.0) -> None:
    """Set the output weights d to the minimiser of −S + ½ ridge |d|², which is convex in them."""
    if loss.linear:
        set_output_weights(duals, torch.zeros_like(output_weights(duals)))
        set_output_weights(duals, _newton_step(loss, duals, features, ridge)[0])
    else:
        _minimise_by_newton(loss, duals, features, ridge)


@torch.no_grad()
def minimise_confirmed(loss: DualLoss, finer: DualLoss, duals: DualFields, features: Jets) -> None:
    """With the ridge that gives the lowest loss on a finer rule.

    Some functions of a box nearly vanish in a region, and would magnify the quadrature's error.
    """
    finer.linear = loss.linear
    finer_features, found = patch_features(finer, duals), []
    set_output_weights(duals, torch.zeros_like(output_weights(duals)))
    stiffness = float(design_matrix(loss, duals, features)[0].square().sum(0).mean())
    for ridge in RIDGES:
        with suppress(ConvexityError):
            minimise(loss, duals, features, ridge * stiffness)
            value = float(loss_value(finer, duals, finer_features))
            found.append((value, output_weights(duals)))
    if not found:
        raise ConvexityError("The Lagrangian is not convex; give a guess nearer to the solution.")
    set_output_weights(duals, min(found, key=lambda pair: pair[0])[1])


def _minimise_by_newton(loss: DualLoss, duals: DualFields, features: Jets, ridge: float) -> None:
    def value(weights: Tensor) -> float:
        """The objective, which is infinite where the Lagrangian is not convex."""
        set_output_weights(duals, weights)
        try:
            found = loss.total(loss_value(loss, duals, features))
        except ConvexityError:
            return math.inf
        return float(found + ridge * weights @ weights / 2)

    weights = output_weights(duals)
    lowest = value(weights)
    if not lowest < 0:  # zero weights are a better start
        weights = torch.zeros_like(weights)
        lowest = value(weights)
    for _ in range(MAX_NEWTON_STEPS):
        step, load = _newton_step(loss, duals, features, ridge)
        if step @ load <= NEWTON_DECREMENT * abs(lowest) or not step.any():
            set_output_weights(duals, weights + step)
            return
        share, values = _backtrack(value, weights, step, lowest)
        if share == 0:
            set_output_weights(duals, weights)
            if math.inf in values:
                break
            return  # what is left is rounding
        weights, lowest = weights + share * step, values[-1]
    raise ConvexityError(
        "The minimum of the loss lies where the Lagrangian is no longer convex; "
        "move the base state nearer to the solution, or shorten the time."
    )


def _backtrack(
    value: Callable[[Tensor], float], weights: Tensor, step: Tensor, lowest: float
) -> tuple[float, list[float]]:
    """The first of 1, ½, ¼, … of a step that gets below `lowest`, or zero; and the values seen."""
    values = []
    for halvings in range(MAX_HALVINGS + 1):
        share = 0.5**halvings
        values.append(value(weights + share * step))
        if values[-1] < lowest:
            return share, values
    return 0.0, values


def solve_output_layer(loss: DualLoss, duals: DualFields) -> Field:
    """Set the output weights to a minimiser of the loss.

    Returns the same dual fields as a function that autograd can follow back, through the
    solve, to the problem's tensor parameters.

    Example:
        `solve_output_layer(DualLoss(problem), RePU(10, 2, 3).build(problem))`
    """
    with torch.no_grad():
        features = patch_features(loss, duals)
    minimise(loss, duals, features)
    weights = output_weights(duals).detach()
    if any(
        getattr(v, "requires_grad", False) for v in loss.system.problem.values.parameters.values()
    ):
        # Implicit differentiation: a Newton step of value zero, with the gradient of its load.
        design, load = design_matrix(loss, duals, features)
        weights = weights + _pseudo_inverse(design.detach())(load - load.detach())
    parts = weights.split([len(network.weight) for network in duals.output_layers()])
    replaced = {f"networks.{i}.weight": part for i, part in enumerate(parts)}
    return lambda points: torch.func.functional_call(duals, replaced, (points,))
