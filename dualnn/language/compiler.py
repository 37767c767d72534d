"""The values of expression trees, in NumPy or torch.

A solver asks for the same expressions thousands of times. So they are compiled once, into a flat
list of calls of array functions. No text is generated, and none is executed.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial, reduce
from typing import Any

import numpy as np
import torch
from sympy import Expr, Symbol

from dualnn.language.data.given import derivative_of
from dualnn.language.expressions import Given, Slope, Where
from dualnn.language.functions import in_numpy, in_torch

INSIDE = "inside"
"""A key among the inputs: coordinates just off a face, at which switches are taken instead. That
gives a coefficient's limit from that side."""


class Program:
    """Some expressions as steps, each of which fills one numbered slot from earlier ones.

    Equal parts share a slot, and parts that hold only numbers are computed at once.

    Args:
        inputs: the symbols, or whole nodes, whose values each run is given.
        inside: the axes for which it is given a second value, as INSIDE describes.
        constant: the number, array or function that any other symbol stands for, or None.
        formulas: the constants that each run must compute anew, in order.
    """

    def __init__(
        self,
        expressions: Sequence[Expr],
        inputs: Sequence[Any],
        inside: Sequence[Symbol],
        use_torch: bool,
        constant: Callable[[Symbol], Any],
        formulas: Mapping[Symbol, Expr],
    ) -> None:
        self._constant, self._use_torch, self._has_inside = constant, use_torch, bool(inside)
        self._slots: list[Any] = [None] * (len(inputs) + len(inside))
        self._fixed: set[int] = set()
        self._calls: dict[tuple[Callable[..., Any], tuple[int, ...]], int] = {}
        # The slots of nodes as they stand, and within a switch.
        self._nodes = {node: slot for slot, node in enumerate(inputs)}
        self._in_switch = self._nodes | {axis: k for k, axis in enumerate(inside, len(inputs))}
        for symbol, formula in formulas.items():
            self._nodes[symbol] = self._in_switch[symbol] = self._slot(formula, self._nodes)
        self._results = [self._slot(expression, self._nodes) for expression in expressions]
        self._steps: list[tuple[Callable[..., Any], Callable[..., Any], int, list[int]]] = []
        last_use: dict[int, list[int]] = {}
        for (function, arguments), target in self._calls.items():
            spent: list[int] = []
            self._steps.append((function, _getter(arguments), target, spent))
            last_use |= dict.fromkeys(arguments, spent)
        for slot in last_use.keys() - self._results:
            last_use[slot].append(slot)
        self._numbers = [
            slot
            for slot in {*last_use, *self._results}
            if self._slots[slot] is not None and not callable(self._slots[slot])
        ]

    @np.errstate(all="ignore")
    def __call__(self, inputs: Sequence[Any], like: torch.Tensor | None) -> list[Any]:
        """From the values of `inputs` and then `inside`. In torch, numbers become `like` one."""
        slots = [*inputs, *self._slots[len(inputs) :]]
        if like is not None:
            for slot in self._numbers:
                slots[slot] = torch.as_tensor(slots[slot], dtype=like.dtype, device=like.device)
        for function, arguments, target, spent in self._steps:
            slots[target] = function(*arguments(slots))
            for slot in spent:  # large arrays are freed as early as may be
                slots[slot] = None
        return [slots[slot] for slot in self._results]

    def _slot(self, node: Expr, known: dict[Any, int]) -> int:
        slot = known.get(node)
        if slot is None:
            slot = known[node] = self._atom(node) if node.is_Atom else self._operation(node, known)
        return slot

    def _atom(self, atom: Expr) -> int:
        value = self._constant(atom) if atom.is_Symbol else None
        if callable(value) or (self._use_torch and getattr(value, "requires_grad", False)):
            return self._new_slot(value, is_fixed=False)
        return self._new_slot(in_float64(_number(atom) if value is None else value), is_fixed=True)

    def _operation(self, node: Expr, known: dict[Any, int]) -> int:
        first, *others = node.args
        if node.is_Pow and node.exp.is_Integer:
            return self._step(_integer_power(int(node.exp)), self._slot(first, known))
        if isinstance(node, Slope):
            derivative = partial(derivative_of, index=int(others[0]))
            return self._step(derivative, self._slot(first, known))
        is_switch = self._has_inside and isinstance(node, Where)
        parts = [self._slot(first, self._in_switch if is_switch else known)]
        parts += [self._slot(other, known) for other in others]
        if node.is_Add or node.is_Mul:
            return reduce(partial(self._step, operator.add if node.is_Add else operator.mul), parts)
        in_tensors = self._use_torch and not self._fixed.issuperset(parts)
        if node.is_Pow:
            return self._step(_tracked_power if in_tensors else operator.pow, *parts)
        if isinstance(node, Where):
            return self._step(_where_in_torch if in_tensors else _where, *parts)
        if isinstance(node, Given):
            return self._step(_call_in_torch if in_tensors else _call, *parts)
        return self._step((in_torch if in_tensors else in_numpy)(type(node).__name__), parts[0])

    def _step(self, function: Callable[..., Any], *arguments: int) -> int:
        if self._fixed.issuperset(arguments):
            with np.errstate(all="ignore"):
                value = function(*[self._slots[slot] for slot in arguments])
            return self._new_slot(np.float64(value), is_fixed=True)
        if (function, arguments) not in self._calls:
            self._calls[function, arguments] = self._new_slot(None, is_fixed=False)
        return self._calls[function, arguments]

    def _new_slot(self, value: Any, is_fixed: bool) -> int:
        if is_fixed:
            self._fixed.add(len(self._slots))
        self._slots.append(value)
        return len(self._slots) - 1


def _getter(indices: tuple[int, ...]) -> Callable[[list[Any]], Sequence[Any]]:
    """Takes some entries of a list, several times faster than a comprehension does."""
    first, *others = indices
    return operator.itemgetter(*indices if others else [slice(first, first + 1)])


def in_float64(value: Any) -> Any:
    """A number, an array or a tensor in NumPy; a function as it is."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().double().numpy()
    return value if callable(value) else np.float64(value)


@lru_cache(maxsize=4096)
def _number(atom: Expr) -> float:
    return float(atom) if atom.is_real else float("nan")


@lru_cache(maxsize=256)
def _integer_power(exponent: int) -> Callable[[Any], Any]:
    return lambda base: base**exponent


def _tracked_power(base: torch.Tensor, exponent: torch.Tensor) -> torch.Tensor:
    """Where a root is not real or not smooth, it has no gradient, which would spoil a `Where`."""
    is_smooth = (base > 0) | (exponent % 1 == 0)
    safe = torch.where(is_smooth, base, 1) ** exponent
    return torch.where(is_smooth, safe, (base**exponent).detach())


def _where(switch: Any, above: Any, below: Any) -> Any:
    return np.where(switch > 0, above, below)


def _where_in_torch(switch: Any, above: Any, below: Any) -> torch.Tensor:
    return torch.where(switch > 0, above, below)


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    return np.asarray(function(*np.broadcast_arrays(*arguments)), dtype=float)


def _call_in_torch(function: Callable[..., Any], *arguments: torch.Tensor) -> torch.Tensor:
    """The result has its first derivatives by the arguments."""
    if hasattr(function, "tracked"):
        return function.tracked(*arguments)
    arrays = np.broadcast_arrays(*(part.detach().cpu().numpy() for part in arguments))
    result = arguments[0].new_tensor(_call(function, *arrays))
    for index, argument in enumerate(arguments):
        if argument.requires_grad:
            derivative = argument.new_tensor(derivative_of(function, index)(*arrays))
            result = result + derivative * (argument - argument.detach())
    return result
