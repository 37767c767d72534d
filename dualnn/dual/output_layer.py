"""The output layers that minimise −S: in closed form, or by Newton steps of that form."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from dualnn.dual.functional import DualLoss
from dualnn.errors import ConvexityError
from dualnn.nn.fields import DualFields
from dualnn.nn.jets import Field

RANK_CUTOFF = 1e-14
MAX_NEWTON_STEPS = 30

Features = Sequence[Sequence[Tensor]]
"""`DualFields.feature_jets` on each patch of a loss."""


def patch_features(loss: DualLoss, duals: DualFields) -> Features:
    points = [patch.points for patch in loss.patches]
    parts = [own.split(list(map(len, points)), 1) for own in duals.feature_jets(torch.cat(points))]
    return list(zip(*parts, strict=True))


def patch_jets(loss: DualLoss, duals: DualFields, features: Features) -> list[Tensor]:
    return [duals.jets(p.points, own) for p, own in zip(loss.patches, features, strict=True)]


def output_weights(duals: DualFields) -> Tensor:
    return torch.cat([network.weight for network in duals.output_layers()])


def set_output_weights(duals: DualFields, weights: Tensor) -> None:
    layers = [network.weight for network in duals.output_layers()]
    for layer, part in zip(layers, weights.split([len(w) for w in layers]), strict=True):
        layer.data.copy_(part.detach())


def design_matrix(loss: DualLoss, duals: DualFields, features: Features) -> tuple[Tensor, Tensor]:
    """G (rows, unknowns) and f (unknowns,): a change d of the output weights changes −S by
    ½ |G d|² − f·d, to second order. K = GᵀG is the stiffness matrix."""
    blocks, loads = [], []
    for patch, own in zip(loss.patches, features, strict=True):
        found = loss.minimiser(patch, duals.jets(patch.points, own).detach())
        slope = found.slope * (patch.weights / loss.potential(patch).T).sqrt()[:, None, :, None]
        if found.root is not None:
            flat = slope.permute(2, 0, 1, 3)
            solved = torch.linalg.solve_triangular(found.root, flat.flatten(2), upper=False)
            slope = solved.reshape(flat.shape).permute(1, 2, 0, 3)
        # Most entries of A* vanish, and on most faces all of them do.
        present = slope.ne(0).any(2).tolist()
        for m in (m for m, rows in enumerate(present) if any(map(any, rows))):
            columns = []
            for i, jets in enumerate(own):
                parts = [
                    slope[m, k, :, i, None] * jets[k] for k in range(len(jets)) if present[m][k][i]
                ]
                columns.append(sum(parts[1:], parts[0]) if parts else torch.zeros_like(jets[0]))
            blocks.append(torch.cat(columns, 1))
        weighted = found.value * patch.weights[:, None]
        tested = [weighted[..., i].flatten() @ jets.flatten(0, 1) for i, jets in enumerate(own)]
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
    loss: DualLoss, duals: DualFields, features: Features, ridge: float
) -> tuple[Tensor, Tensor]:
    design, load = design_matrix(loss, duals, features)
    load = loss.total(load) - ridge * output_weights(duals)
    if not ridge:
        return _pseudo_inverse(design)(load), load
    stiffness = loss.total(design.T @ design)
    diagonal = stiffness.diagonal()
    diagonal += ridge + 1e-15 * diagonal
    factor, failed = torch.linalg.cholesky_ex(stiffness)
    while (
        failed and stiffness.isfinite().all()
    ):  # features have grown until rounding hides the ridge
        ridge = 100 * ridge
        diagonal += ridge
        factor, failed = torch.linalg.cholesky_ex(stiffness)
    return torch.cholesky_solve(load[:, None], factor)[:, 0], load


@torch.no_grad()
def minimise(loss: DualLoss, duals: DualFields, features: Features, ridge: float = 0.0) -> None:
    """Set the output weights d to the minimiser of −S + ½ ridge |d|², which is convex in them."""

    def value(weights: Tensor) -> float:
        set_output_weights(duals, weights)
        try:
            found = loss.total(loss.of_jets(patch_jets(loss, duals, features)))
        except ConvexityError:
            return torch.inf
        return float(found + ridge * weights @ weights / 2)

    weights = output_weights(duals)
    if loss.linear:
        set_output_weights(duals, torch.zeros_like(weights))
        set_output_weights(duals, _newton_step(loss, duals, features, ridge)[0])
        return
    if not (lowest := value(weights)) < 0:
        weights = torch.zeros_like(weights)
        lowest = value(weights)
    for _ in range(MAX_NEWTON_STEPS):
        step, load = _newton_step(loss, duals, features, ridge)
        if step @ load <= 1e-5 * abs(lowest) or not step.any():
            return set_output_weights(duals, weights + step)
        walled = False
        for share in 0.5 ** torch.arange(6.0):
            found = value(weights + share * step)
            walled |= found == torch.inf
            if found < lowest:
                break
        if not found < lowest:
            set_output_weights(duals, weights)
            if walled:
                break
            return  # what is left is rounding
        weights, lowest = weights + share * step, found
    raise ConvexityError(
        "The minimum of the loss lies where the Lagrangian is no longer convex; "
        "move the base state nearer to the solution, or shorten the time."
    )


def solve_output_layer(loss: DualLoss, duals: DualFields) -> Field:
    """Set the output weights to a minimiser of the loss.

    Returns the same dual fields as a function that autograd can follow back, through the
    solve, to the problem's tensor parameters.
    """
    with torch.no_grad():
        features = patch_features(loss, duals)
    minimise(loss, duals, features)
    weights = output_weights(duals).detach()
    if any(getattr(v, "requires_grad", False) for v in loss.system.problem.parameters.values()):
        # Implicit differentiation: a Newton step of value zero, with the gradient of its load.
        design, load = design_matrix(loss, duals, features)
        weights = weights + _pseudo_inverse(design.detach())(load - load.detach())
    parts = weights.split([len(network.weight) for network in duals.output_layers()])
    replaced = {f"networks.{i}.weight": part for i, part in enumerate(parts)}
    return lambda points: torch.func.functional_call(duals, replaced, (points,))
