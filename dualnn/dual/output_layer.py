"""The output layers that minimise −S, in closed form."""

import torch
from torch import Tensor

from dualnn.dual.functional import DualLoss, Field, jet
from dualnn.errors import ProblemError
from dualnn.nn.fields import DualFields, ShallowNetwork

RANK_CUTOFF = 1e-14


def _features(duals: DualFields, index: int) -> Field:
    network = duals.networks[index]
    if not isinstance(network, ShallowNetwork):
        raise ProblemError("The closed form needs a ShallowNetwork for each dual field.")

    def features(points: Tensor) -> Tensor:
        distance = duals.box.distance(points, duals.sides[index])
        return network.features(duals.box.to_unit(points)) * distance[:, None]

    return features


def design_matrix(loss: DualLoss, duals: DualFields) -> tuple[Tensor, Tensor]:
    """G (rows, unknowns) and f (unknowns,), with −S = ½ |G d|² − f·d + constant and K = GᵀG."""
    blocks, loads = [], []
    for patch in loss.patches:
        value, slope = loss.pairing(patch.points, patch.side)
        root = loss.compliance(patch).sqrt()
        columns, load = [], []
        for i in range(len(duals.networks)):
            jets = jet(_features(duals, i), patch.points).detach()
            columns.append(
                torch.einsum("nm,nmk,nak->nma", root, slope[:, :, i], jets).flatten(0, 1)
            )
            load.append(-torch.einsum("n,nk,nak->a", patch.weights, value[:, i], jets))
        blocks.append(torch.cat(columns, 1))
        loads.append(torch.cat(load))
        if duals.data is not None:
            lifted = torch.einsum("nm,nmik,nik->nm", root, slope, jet(duals.data, patch.points))
            loads.append(-lifted.flatten() @ blocks[-1])
    return torch.cat(blocks), torch.stack(loads).sum(0)


def solve_output_layer(loss: DualLoss, duals: DualFields) -> Field:
    """Set the output weights to a minimiser of the loss.

    Returns the same dual fields as a function that autograd can follow back, through the
    solve, to the problem's tensor parameters.
    """
    design, load = design_matrix(loss, duals)
    # K is never formed: its condition number is the square of G's, and RePU has none to spare.
    norms = design.detach().norm(dim=0).clamp(min=1e-300)
    scaled = design / norms
    _, singular, right = torch.linalg.svd(scaled.detach(), full_matrices=False)
    kept = singular > RANK_CUTOFF * singular[0]
    inverse_root = right[kept].T / singular[kept]

    def solved(vector: Tensor) -> Tensor:
        return inverse_root @ (vector @ inverse_root)

    weights = solved(load / norms)
    if scaled.requires_grad:  # implicit differentiation: a term of value zero with K's gradient
        reaction = (scaled @ weights.detach()) @ scaled
        weights = weights - solved(reaction - reaction.detach())
    names = [name for name, _ in duals.named_parameters()]
    parts = (weights / norms).split([len(parameter) for parameter in duals.parameters()])
    with torch.no_grad():
        for parameter, part in zip(duals.parameters(), parts, strict=True):
            parameter.copy_(part)
    replaced = dict(zip(names, parts, strict=True))
    return lambda points: torch.func.functional_call(duals, replaced, (points,))
