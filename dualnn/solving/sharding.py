"""Quadrature points shared out among the processes of torch.distributed, if there are several."""

from torch import Tensor, distributed


def processes() -> int:
    running = distributed.is_available() and distributed.is_initialized()
    return distributed.get_world_size() if running else 1


def is_first() -> bool:
    """Whether this is the process that writes files."""
    return processes() == 1 or distributed.get_rank() == 0


def share(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """This process's part of a rule. A rule with too few points is split by weight."""
    count = processes()
    if count == 1 or len(points) < count:
        return points, weights / count
    own = slice(distributed.get_rank(), None, count)
    return points[own], weights[own]


def total(tensor: Tensor) -> Tensor:
    """The sum over all processes. Every process must call it, in the same order."""
    if processes() > 1:
        tensor = tensor.detach().contiguous().clone()
        distributed.all_reduce(tensor)
    return tensor
