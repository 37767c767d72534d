"""Points shared out among the processes of torch.distributed, where a solve asks for that."""

from dataclasses import dataclass

from torch import Tensor, distributed

from dualnn.errors import ProblemError


@dataclass(frozen=True)
class Processes:
    """This process's `rank` among the `count` that share a solve. By default it is alone."""

    rank: int = 0
    count: int = 1

    @classmethod
    def of_group(cls) -> "Processes":
        """All processes of the default group."""
        if not (distributed.is_available() and distributed.is_initialized()):
            raise ProblemError("shard=True needs torch.distributed.init_process_group first.")
        return cls(distributed.get_rank(), distributed.get_world_size())

    @property
    def is_first(self) -> bool:
        """Whether this is the process that writes files."""
        return self.rank == 0

    @property
    def indices(self) -> slice:
        """This process's part of a sequence."""
        return slice(self.rank, None, self.count)

    def share(self, points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """This process's part of a rule. A rule with too few points is split by weight."""
        if len(points) < self.count:
            return points, weights / self.count
        return points[self.indices], weights[self.indices]

    def total(self, tensor: Tensor) -> Tensor:
        """The sum over all processes. Every process must call it, in the same order."""
        if self.count > 1:
            tensor = tensor.detach().contiguous().clone()
            distributed.all_reduce(tensor)
        return tensor
