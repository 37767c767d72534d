"""Fourier collocation on a periodic box, with exponential Runge-Kutta steps of Cox and Matthews.

Their weights are contour means, after Kassam and Trefethen.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft

CONTOUR = np.exp(1j * np.pi * (np.arange(8) + 0.5) / 8)

Frames = Callable[..., np.ndarray]
"""From a line of points for each axis to values (times, fields, *grid)."""


class Box:
    """n points along each axis, from `low` on."""

    def __init__(self, n: int, axes: int, low: float, length: float) -> None:
        self.n, self.low, self.axes = n, low, tuple(range(-axes, 0))
        self.points = np.ix_(*[low + length * np.arange(n) / n] * axes)
        self.lines = [fft.fftfreq(n, length / n)] * (axes - 1) + [fft.rfftfreq(n, length / n)]
        self.slopes = [2j * np.pi * line for line in np.ix_(*self.lines)]
        self.laplacian = sum(slope**2 for slope in self.slopes).real

    def modes(self, values: np.ndarray) -> np.ndarray:
        return fft.rfftn(values, axes=self.axes)

    def values(self, modes: np.ndarray) -> np.ndarray:
        return fft.irfftn(modes, [self.n] * len(self.axes), axes=self.axes)

    def march(
        self, rates: np.ndarray, rest: Callable, first: Sequence, step: float, counts: Sequence[int]
    ) -> Frames:
        """For u' = rates × u + rest(u) in the modes, with a frame after each of some steps."""
        distinct, back = np.unique(step * rates, return_inverse=True)
        z = distinct[:, None] + CONTOUR
        half, ends, middle, last = (
            step * weight.mean(axis=1).real[back].reshape(rates.shape)
            for weight in (
                (np.exp(z / 2) - 1) / z,
                (np.exp(z) * (4 - 3 * z + z**2) - 4 - z) / z**3,
                2 * (np.exp(z) * (z - 2) + 2 + z) / z**3,
                (np.exp(z) * (4 - z) - 4 - 3 * z - z**2) / z**3,
            )
        )
        decay, u, frames = np.exp(step * rates / 2), self.modes(np.array(first)), []
        for count in range(1, max(counts) + 1):
            at_u, decayed = rest(u), decay * u
            at_a = rest(a := decayed + half * at_u)
            at_b = rest(decayed + half * at_a)
            at_c = rest(decay * a + half * (2 * at_b - at_u))
            u = decay * decayed + ends * at_u + middle * (at_a + at_b) + last * at_c
            frames += [u] if count in counts else []
        return lambda *lines: self._on_grid(np.array(frames), lines)

    def _on_grid(self, modes: np.ndarray, lines: Sequence[np.ndarray]) -> np.ndarray:
        modes = modes * np.where(self.lines[-1] == 0, 1, 2)
        for numbers, line in zip(self.lines, lines, strict=True):
            waves = np.exp(2j * np.pi * np.outer(numbers, line - self.low)) / self.n
            modes = np.tensordot(modes, waves, (2, 0))
        return modes.real


def _frames(steps: int, count: int) -> range:
    return range(steps // count, steps + 1, steps // count)


def burgers_2d(n: int, steps: int, frames: int = 5) -> Frames:
    box = Box(n, 2, 0, 1)
    x, y = (2 * np.pi * line for line in box.points)

    def convection(modes: np.ndarray) -> np.ndarray:
        u, v = box.values(modes)
        return -box.modes(
            u * box.values(box.slopes[0] * modes) + v * box.values(box.slopes[1] * modes)
        )

    first = np.sin(x) * np.cos(y), 0.3 * np.sin(x) - np.cos(x) * np.sin(y)
    return box.march(0.01 * box.laplacian, convection, first, 0.5 / steps, _frames(steps, frames))


def gray_scott(n: int, steps: int, frames: int = 5) -> Frames:
    box = Box(n, 2, -1, 2)
    x, y = box.points

    def reaction(modes: np.ndarray) -> np.ndarray:
        u, v = box.values(modes)
        return box.modes(np.array([0.04 - u * v * v, u * v * v]))

    u, v = (np.exp(-80 * ((x - a) ** 2 + (y - b) ** 2)) for a, b in [(-0.05, -0.02), (0.05, 0.02)])
    rates = np.array([1e-5 * box.laplacian - 0.04, 5e-6 * box.laplacian - 0.1])
    return box.march(rates, reaction, (1 - u, v), 200 / steps, _frames(steps, frames))


def kuramoto_sivashinsky(n: int, steps: int, frames: int = 5) -> Frames:
    box = Box(n, 1, 0, 2 * np.pi)
    (x,), rates = box.points, -100 / 16**2 * box.laplacian - 100 / 16**4 * box.laplacian**2

    def convection(modes: np.ndarray) -> np.ndarray:
        return -100 / 32 * box.slopes[0] * box.modes(box.values(modes) ** 2)

    first = [np.cos(x) * (1 + np.sin(x))]
    return box.march(rates, convection, first, 1 / steps, _frames(steps, frames))
