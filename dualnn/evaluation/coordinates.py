"""The coordinates that users give: numbers, arrays or tensors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from dualnn.errors import ProblemError
from dualnn.geometry.box import Box

SLACK = 1e-12
"""A point this share of an axis outside the box is on its face, as is one within its rounding."""


class Coordinates:
    """Flat float64 `lines` (N,) by axis, inside a box. They are tensors if any that was given is.

    Points `outside` the box are an "error", or give "nan". `shaped` puts values (N,) back into the
    shape and the kind of what was given.
    """

    def __init__(self, box: Box, given: Mapping[str, Any], needed: Sequence[str]) -> None:
        given = dict(given)
        outside = "error" if "outside" in box.axes else given.pop("outside", "error")
        if not isinstance(outside, str) or outside not in ("error", "nan"):
            raise ProblemError(f"outside must be 'error' or 'nan', not {outside!r}.")
        self.is_strict, self._beyond = outside == "error", list[Any]()
        if not set(needed) <= set(given) <= set(box.axes):
            wanted = f"the coordinates {', '.join(needed)}, by name" if needed else "no coordinate"
            raise ProblemError(
                f"Give {'exactly ' if len(needed) == len(box.axes) else ''}{wanted}."
            )
        tensors = [value for value in given.values() if isinstance(value, torch.Tensor)]
        floating = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
        self.device = tensors[0].device if tensors else None
        self.dtype = max(floating, key=lambda dtype: dtype.itemsize, default=torch.float64)
        lines = {axis: self._inside(box, axis, value) for axis, value in given.items()}
        try:
            self.shape = np.broadcast_shapes(*(line.shape for line in lines.values()))
        except ValueError as error:
            raise ProblemError(f"Coordinates must be numbers that broadcast: {error}") from None
        library: Any = np if self.device is None else torch
        self.lines = {a: library.broadcast_to(x, self.shape).ravel() for a, x in lines.items()}

    def _inside(self, box: Box, axis: str, value: Any) -> Any:
        if isinstance(value, torch.Tensor):
            line: Any = value.double()
            precision = torch.finfo(value.dtype).eps if value.is_floating_point() else 0.0
            plain = line.numpy(force=True)
        else:
            try:
                line = plain = np.asarray(value, float)
            except (TypeError, ValueError) as error:
                raise ProblemError(f"Coordinates must be numbers that broadcast: {error}") from None
            kind = getattr(value, "dtype", plain.dtype)
            precision = float(np.finfo(kind).eps) if np.issubdtype(kind, np.floating) else 0.0
        low, high = (ends[box.axes.index(axis)] for ends in (box.lower, box.upper))
        slack = max(SLACK * (high - low), precision * max(abs(low), abs(high)))
        beyond = ~((low - slack <= plain) & (plain <= high + slack))
        if not self.is_strict:
            self._beyond.append(beyond)
        for outside in plain[beyond & self.is_strict][:1]:
            raise ProblemError(
                f"{axis} = {outside:.10g} is outside the solved domain [{low:.10g}, {high:.10g}]."
            )
        if self.device is None:
            return line.clip(low, high)
        line = torch.as_tensor(line, device=self.device)
        return line + (line.clip(low, high) - line).detach()  # the gradient stays, on a face too

    def shaped(self, values: Any) -> Any:
        blanks = sum((np.where(beyond, np.nan, 0) for beyond in self._beyond), np.zeros(self.shape))
        if self.device is None:
            return (values + blanks.ravel()).reshape(self.shape)
        values = torch.as_tensor(values, device=self.device)
        values = values + torch.as_tensor(blanks, device=self.device).ravel()
        return values.reshape(self.shape).to(self.dtype)
