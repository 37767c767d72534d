"""Hidden layers with free parameters.

Each maps inputs (N, inputs) to (N, outputs). `push` does the same for jets (1 + axes, N, inputs),
which is several times faster than differentiating `forward` by autograd.
"""

from collections.abc import Sequence

import torch
from torch import Generator, Tensor, nn

from dualnn.nn.bases import BSplineBasis
from dualnn.nn.jets import chain


def random_planes(
    inputs: int, outputs: int, gain: float, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Weights (inputs, outputs) and biases of planes through random points of [−1, 1]ⁿ."""
    weight = torch.randn(inputs, outputs, generator=generator, dtype=torch.float64)
    centres = 2 * torch.rand(inputs, outputs, generator=generator, dtype=torch.float64) - 1
    weight = weight / weight.norm(dim=0) * gain * torch.linspace(0.5, 1.5, outputs).to(weight)
    return weight, -(weight * centres).sum(0)


class Inputs(nn.Module):
    """The unit box centred on zero, and the distance to each (axis, position) where data jump.

    Those distances let a smooth network have the kinks that a jump causes.
    """

    def __init__(self, axes: int, kinks: Sequence[tuple[int, float]] = ()) -> None:
        super().__init__()
        self.size = axes + len(kinks)
        self.axes, self.positions = [axis for axis, _ in kinks], [position for _, position in kinks]

    def forward(self, points: Tensor) -> Tensor:
        gaps = points[:, self.axes] - points.new_tensor(self.positions)
        return torch.cat([2 * points - 1, 2 * gaps.abs()], 1)

    def push(self, jets: Tensor) -> Tensor:
        signs = (jets[0][:, self.axes] - jets.new_tensor(self.positions)).sign()
        derivatives = 2 * torch.cat([jets[1:], signs * jets[1:, :, self.axes]], 2)
        return torch.cat([self(jets[0])[None], derivatives])


class Affine(nn.Module):
    """A map with weights (inputs, outputs), and perhaps a bias.

    While it has a `tape`, it notes there the jets that it was given and those that it made.
    """

    def __init__(self, weight: Tensor, bias: Tensor | None = None) -> None:
        super().__init__()
        self.weight, self.size = nn.Parameter(weight), weight.shape[1]
        self.bias = None if bias is None else nn.Parameter(bias)
        self.tape: list[tuple[Affine, Tensor, Tensor]] | None = None

    def affine(self, jets: Tensor) -> Tensor:
        """For jets of any order (entries, N, inputs), of which the first entry is the values."""
        mapped = jets @ self.weight
        if self.bias is not None:
            mapped[0] += self.bias
        if self.tape is not None:
            self.tape.append((self, jets, mapped))
        return mapped

    def forward(self, inputs: Tensor) -> Tensor:
        return self.affine(inputs[None])[0]

    def push(self, jets: Tensor) -> Tensor:
        return self.affine(jets)


class Dense(Affine):
    """An affine map followed by tanh, or by the RePU of a given `degree`."""

    def __init__(self, weight: Tensor, bias: Tensor, degree: int | None = None) -> None:
        super().__init__(weight, bias)
        self.degree = degree

    def forward(self, inputs: Tensor) -> Tensor:
        inner = super().forward(inputs)
        return inner.tanh() if self.degree is None else inner.relu() ** self.degree

    def push(self, jets: Tensor) -> Tensor:
        mapped = self.affine(jets)
        inner = mapped[0]
        if self.degree is None:
            values = inner.tanh()
            return chain(values, 1 - values * values, mapped)
        power = (inner > 0).to(inner)
        for _ in range(self.degree - 1):
            power = power * inner
        return chain(power * inner, self.degree * power, mapped)


class Splines(nn.Module):
    """All B-splines of each input, squashed into (0, 1). With a linear map, this is a KAN layer."""

    def __init__(self, inputs: int, cells: int, degree: int) -> None:
        super().__init__()
        self.basis = BSplineBasis(torch.linspace(0, 1, cells + 1, dtype=torch.float64), degree)
        self.size = inputs * self.basis.size

    def forward(self, inputs: Tensor) -> Tensor:
        return self.basis(inputs.sigmoid().flatten()).reshape(len(inputs), self.size)

    def push(self, jets: Tensor) -> Tensor:
        squashed = jets[0].sigmoid()
        columns, values, derivatives = self.basis.local(squashed.flatten())
        inner = (jets * squashed * (1 - squashed)).flatten(1)[:, :, None]
        local = chain(values, derivatives, inner)
        spread = local.new_zeros(*local.shape[:2], self.basis.size)
        return spread.scatter(2, columns.expand_as(local), local).reshape(*jets.shape[:2], -1)
