"""Modules that represent dual fields."""

from dualnn.nn.bases import BSplineBasis, PolynomialBasis, RePUBasis
from dualnn.nn.fields import DualFields, ShallowNetwork

__all__ = ["BSplineBasis", "DualFields", "PolynomialBasis", "RePUBasis", "ShallowNetwork"]
