"""The polynomial degrees that suit a tolerance.

A cell has about one mode for each digit of the tolerance, and a few more, within limits. The
limits fall with the number of axes: a cell's cost grows with the cube of its functions in space,
and in proportion to its modes in time. All were tuned on the gallery and the hard problems.
"""

import numpy as np

from dualnn.analysis.system import System

SPARE_DEGREES = 3
"""On a box, the degree exceeds the digits by so much, …"""
DEGREES = (5, 12)
DEGREES_IN_A_MOVING_PLANE = (5, 9)
SOLID_DEGREES = (6, 8)
"""… within these limits for up to two axes, two with time, and three in space."""
CONSTANT_SOLID_DEGREES = (7, 10)
"""Constant coefficients in a solid split by parity or diagonalise, and so afford more."""
TIME_MODES = (6, 12)
TIME_MODES_IN_A_PLANE = (6, 8)
DUAL_ON_FOUR_AXES = (5, 6)
"""The degree and the modes in time beyond which one cell of the dual scheme takes gigabytes."""
GALERKIN_PLANE_DEGREE = 11
"""In a plane with time, continuous fields afford this where the tolerance asks for more."""

SPARE_DUAL_TRIANGLE_DEGREES, SPARE_GALERKIN_TRIANGLE_DEGREES = 1, 4
"""On triangles, whose cost grows as the sixth power of the degree. Dual fields have two more."""
TRIANGLE_DEGREES = (5, 11)
TRIANGLE_DEGREES_IN_TIME = (5, 9)
TRIANGLE_TIME_MODES = (4, 8)


def dual_degrees(system: System, tol: float) -> tuple[int, int]:
    """The degree in space, and the modes in time."""
    if system.problem.region is not None:
        return _on_triangles(system, tol, SPARE_DUAL_TRIANGLE_DEGREES)
    return DUAL_ON_FOUR_AXES if len(system.box.axes) > 3 else _on_a_box(system, tol)


def galerkin_degrees(system: System, tol: float) -> tuple[int, int]:
    """The same."""
    if system.problem.region is not None:
        return _on_triangles(system, tol, SPARE_GALERKIN_TRIANGLE_DEGREES)
    degree, time_modes = _on_a_box(system, tol)
    is_moving_plane = len(system.box.axes) == 3 and system.problem.time is not None
    if is_moving_plane and _digits(tol) + SPARE_DEGREES > degree:
        degree = GALERKIN_PLANE_DEGREE
    return degree, time_modes


def _digits(tol: float) -> int:
    return int(np.ceil(-np.log10(tol)))


def _even(modes: int, limits: tuple[int, int]) -> int:
    """The stages in time take two modes each."""
    return int(np.clip(2 * (modes // 2), *limits))


def _on_a_box(system: System, tol: float) -> tuple[int, int]:
    wanted = _digits(tol) + SPARE_DEGREES
    if len(system.box.axes) < 3:
        return int(np.clip(wanted, *DEGREES)), _even(wanted + 1, TIME_MODES)
    if system.problem.time is not None:
        degree = int(np.clip(wanted, *DEGREES_IN_A_MOVING_PLANE))
        return degree, _even(wanted + 1, TIME_MODES_IN_A_PLANE)
    if system.has_constant_coefficients:
        return int(np.clip(wanted - 1, *CONSTANT_SOLID_DEGREES)), 1
    return int(np.clip(wanted, *SOLID_DEGREES)), 1


def _on_triangles(system: System, tol: float, spare: int) -> tuple[int, int]:
    limits = TRIANGLE_DEGREES if system.problem.time is None else TRIANGLE_DEGREES_IN_TIME
    return int(np.clip(_digits(tol) + spare, *limits)), _even(_digits(tol) + 2, TRIANGLE_TIME_MODES)
