"""Modules that represent dual fields."""

from dualnn.nn.bases import BSplineBasis, PolynomialBasis, RePUBasis
from dualnn.nn.fields import DualFields
from dualnn.nn.networks import Network, ShallowNetwork

__all__ = [
    "BSplineBasis",
    "DualFields",
    "Network",
    "PolynomialBasis",
    "RePUBasis",
    "ShallowNetwork",
]
