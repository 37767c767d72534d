"""Modules that represent dual fields."""

from dualnn.nn.bases import BSplineBasis, PolynomialBasis, RePUBasis
from dualnn.nn.distances import Distance, Nearest
from dualnn.nn.fields import DualFields
from dualnn.nn.networks import Network, ShallowNetwork

__all__ = [
    "BSplineBasis",
    "Distance",
    "DualFields",
    "Nearest",
    "Network",
    "PolynomialBasis",
    "RePUBasis",
    "ShallowNetwork",
]
