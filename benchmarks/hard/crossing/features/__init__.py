"""The features, in the order in which they change a draft."""

from hard.crossing.features.conditions import conditions, unknown
from hard.crossing.features.geometry import direction, geometry, time
from hard.crossing.features.materials import material, potential
from hard.crossing.features.settings import scheme, tolerance, units
from hard.crossing.features.solutions import numbers, profile
from hard.crossing.features.terms import coupling, nonlinearity, system

SOLUTION = [tolerance, scheme, geometry, time, direction, profile]
STATEMENT = [
    numbers,
    potential,
    material,
    conditions,
    system,
    nonlinearity,
    coupling,
    unknown,
    units,
]
"""A family's own features come between the two lists, where they may still add modes."""
