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

    def rows(self, values: Tensor) -> Tensor:
        """This process's part of a rule's points, or of values at them; all, if they are few."""
        return values if len(values) < self.count else values[self.indices]

    def weights(self, weights: Tensor) -> Tensor:
        """Those of its `rows`. A rule with too few points is split by weight."""
        return weights / self.count if len(weights) < self.count else weights[self.indices]

    def total(self, tensor: Tensor) -> Tensor:
        """The sum over all processes. Every process must call it, in the same order."""
        if self.count > 1:
            tensor = tensor.detach().contiguous().clone()
            distributed.all_reduce(tensor)
        return tensor
