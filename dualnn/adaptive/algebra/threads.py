"""Independent pieces of NumPy work, on as many threads as torch may use."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import torch

from dualnn.problem.specification import Specification

Item = TypeVar("Item")
Result = TypeVar("Result")

MOST_THREADS = 4
"""More would wait for the interpreter."""


def mapped(
    work: Callable[[Item], Result], items: Sequence[Item], problem: Specification | None = None
) -> list[Result]:
    """The results in order. Work that evaluates a `problem` with callables is done on one thread,
    as those need not be safe on several."""
    threads = min(MOST_THREADS, torch.get_num_threads(), len(items))
    if threads < 2 or (problem is not None and any(map(callable, problem.parameters.values()))):
        return list(map(work, items))

    def quietly(item: Item) -> Result:
        with np.errstate(all="ignore"):
            return work(item)

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(quietly, items))
