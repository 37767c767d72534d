"""Data that are given as arrays, Python callables or torch modules, rather than as text."""

import inspect
from collections.abc import Callable, Collection
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.language.data.tables import read_table

DIFFERENCE, LEAST_STEP = 3e-6, 1e-2
"""A difference's step is this share of its argument, which counts as at least this share of the
largest. It balances truncation against rounding, at about ten digits."""
ANY_ARGUMENTS = "*"
"""Stands for the arguments of a module, which does not say how many it takes."""
Tabulated = tuple[Array, ...]
"""One ascending line for each argument, then the values on their grid."""


def is_array(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def as_table(name: str, source: Any, arguments: Collection[str] = ()) -> Tabulated:
    """A table from a file, from (line, …, values), or from an array of rows (argument, value)."""
    if isinstance(source, str | Path):
        return read_table(Path(source), name, arguments)
    try:
        parts = [np.asarray(part, dtype=float) for part in source]
        if len(parts) > 2 and all(part.shape == (2,) for part in parts):
            parts = list(np.transpose(parts))
        *lines, values = parts
        orders = [np.argsort(line, kind="stable") for line in lines]
        table = (*map(np.take, lines, orders), values[np.ix_(*orders)])
        distinct = all(np.diff(line).min() > 0 for line in table[:-1]) or _has_steps(lines)
        finite = all(np.isfinite(part).all() for part in parts)
        if lines and distinct and finite and values.shape == tuple(map(len, lines)):
            return table
    except (TypeError, ValueError, IndexError, RuntimeError):
        pass
    raise ProblemError(
        f"'{name}' must be a table: a file, or finite arrays (x, values) or (x, y, values) "
        "with distinct abscissae and one value for each point of their grid."
    )


def _has_steps(lines: list[Array]) -> bool:
    """Whether a table has one ascending argument, which is repeated only in pairs inside it."""
    gaps = np.diff(lines[0])
    paired = gaps[0] > 0 and gaps[-1] > 0 and (gaps[1:] + gaps[:-1] > 0).all()
    return len(lines) == 1 and bool(paired and (gaps >= 0).all())


@dataclass(frozen=True, eq=False)
class TableFunction:
    """Linear between rows along each argument, and constant beyond them; or the derivative of that
    by the arguments with the indices `along`."""

    table: Tabulated
    along: tuple[int, ...] = ()

    def __call__(self, *arguments: Array) -> Array:
        if not self.along:
            return _interpolate(self.table, *arguments)
        index, *others = self.along
        if index in others:
            return np.zeros(np.broadcast(*arguments).shape)
        rest, line = TableFunction(self.table, tuple(others)), self.table[index]
        before, argument, after = arguments[:index], arguments[index], arguments[index + 1 :]
        # On a row, it is the mean of the two sides. Two points inside one piece give its slope
        # exactly, however near the next row is, and whether or not the table has a step there.
        edges, mean = np.r_[line[0] - np.ptp(line), line, line[-1] + np.ptp(line)], np.zeros(())
        for side in ("left", "right"):
            piece = np.searchsorted(line, argument, side)
            low, high = edges[piece], edges[piece + 1]
            first, second = (3 * low + high) / 4, (low + 3 * high) / 4
            rise = rest(*before, second, *after) - rest(*before, first, *after)
            mean = mean + rise / (second - first) / 2
        return np.where(np.isnan(argument), np.nan, mean)

    def differentiated(self, index: int) -> "TableFunction":
        return TableFunction(self.table, (*self.along, index))


def _interpolate(table: Tabulated, *arguments: Array) -> Array:
    *lines, values = table
    if len(lines) == 1:
        return np.interp(arguments[0], lines[0], values)
    from scipy.interpolate import interpn  # slow to import, and seldom needed

    inside = [np.clip(x, line[0], line[-1]) for x, line in zip(arguments, lines, strict=True)]
    return interpn(lines, values, np.stack(inside, axis=-1)).reshape(inside[0].shape)


def derivative_of(function: Callable[..., Any], index: int) -> Callable[..., Array]:
    """The derivative by one argument of a function: its own, or a central difference."""
    if hasattr(function, "differentiated"):
        return function.differentiated(index)

    def quotient(*arguments: Array) -> Array:
        argument = np.asarray(arguments[index])
        sizes = np.abs(argument[np.isfinite(argument)])
        step = DIFFERENCE * (np.abs(argument) + (LEAST_STEP * sizes.max(initial=0) or 1.0))
        before, after = arguments[:index], arguments[index + 1 :]
        above, at, below = (function(*before, argument + k * step, *after) for k in (1, 0, -1))
        # A root has no values on one side of zero.
        one_sided = np.where(np.isfinite(above), above - at, at - below) / step
        return np.where(np.isfinite(above - below), (above - below) / (2 * step), one_sided)

    return quotient


def argument_names(function: Callable[..., Any]) -> list[str]:
    """The names of a callable's required arguments; a NumPy ufunc's have none."""
    if isinstance(function, nn.Module) or getattr(function, "takes_any", False):
        return [ANY_ARGUMENTS]
    if isinstance(function, np.ufunc):
        return [f"_{k}" for k in range(function.nin)]
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return ["_0"]
    positional = [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
    return [p.name for p in positional if p.default is p.empty] or ["_0"]


def call(name: str, function: Callable[..., Any], *arguments: Array) -> Array:
    """A user's callable on arrays of one shape."""
    try:
        return np.broadcast_to(np.asarray(function(*arguments), dtype=float), arguments[0].shape)
    except ProblemError:
        raise
    except Exception as error:
        raise ProblemError(
            f"the callable '{name}' must map NumPy arrays to an array of their shape, "
            f"but failed with {type(error).__name__}: {error}"
        ) from error


class ModuleFunction:
    """A copy of a module in float64, as a function of arrays.

    The module takes its arguments as one tensor (N, arguments), or if its `forward` has several,
    each as (N,). `weights` are the user's own parameters by name, and `copy` holds their values
    at the time when this was made.
    """

    def __init__(self, name: str, module: nn.Module) -> None:
        self.name = name
        self.copy = deepcopy(module).to("cpu", torch.float64).eval().requires_grad_(False)
        self.weights = {key: w for key, w in module.named_parameters() if w.requires_grad}
        parameters = inspect.signature(module.forward).parameters.values()
        self._is_stacked = sum(p.default is p.empty for p in parameters) < 2

    def _values(self, weights: dict[str, Tensor], *arguments: Tensor) -> Tensor:
        lines = torch.broadcast_tensors(*arguments)
        flat = [line.reshape(-1).cpu() for line in lines]
        inputs = (torch.stack(flat, 1),) if self._is_stacked else tuple(flat)
        try:
            values = torch.func.functional_call(self.copy, weights, inputs)
            return values.reshape(lines[0].shape).to(lines[0])
        except (RuntimeError, TypeError, AttributeError, IndexError) as error:
            raise ProblemError(
                f"the module '{self.name}' must map (N, {len(flat)}) to (N, 1) or (N,), but "
                f"failed with {type(error).__name__}: {error}"
            ) from error

    def tracked(self, *arguments: Tensor) -> Tensor:
        """The values, which autograd follows to the arguments and to the user's weights."""
        now = dict(self.copy.named_parameters())
        weights = {key: now[key] + (w - w.detach()).to(now[key]) for key, w in self.weights.items()}
        return self._values(weights, *arguments)

    @torch.no_grad()
    def __call__(self, *arguments: Array) -> Array:
        return self._values({}, *map(_tensor, arguments)).numpy()

    def differentiated(self, index: int) -> Callable[..., Array]:
        """The derivative by one argument."""

        @torch.inference_mode(False)
        @torch.enable_grad()
        def derivative(*arguments: Array) -> Array:
            lines = list(map(_tensor, np.broadcast_arrays(*arguments)))
            argument = lines[index].requires_grad_()
            total = self._values({}, *lines).sum() + 0 * argument.sum()
            return torch.autograd.grad(total, argument)[0].numpy()

        return derivative


def _tensor(array: Array) -> Tensor:
    return torch.tensor(np.asarray(array), dtype=torch.float64)
