"""The points whose values determine a base state, through which a network becomes one."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from dualnn.arrays import Array
from dualnn.fem.assembly import Quadrature
from dualnn.fem.elements import Table, projection, table
from dualnn.fem.form import Form
from dualnn.fem.time_basis import time_rule_at
from dualnn.mesh.reference import gauss_rule
from dualnn.polynomials.legendre import gauss, legendre_derivative


class Nodes(NamedTuple):
    """`points` (cells, n, axes) with quadrature `weights` (cells, n). Time runs fastest.

    `analysis` (modes in space × in time, n) takes a field's values at a cell's points to its modes,
    and `derivatives` (directions, n, n) to its derivatives along the reference coordinates. For
    each axis, `metric` gives the factors (cells, n) on those directions that it involves.
    """

    points: Array
    weights: Array
    analysis: Array
    derivatives: Array
    metric: list[dict[int, Array]]


def nodes_of(form: Form) -> Nodes:
    """They are the Gauss points of the lowest order that the modes allow."""
    basis, time_modes = form.basis, form.discretisation.time_modes
    rules = tuple(gauss_rule(part.simplex, part.degree + 1) for part in basis.modal)
    time = time_rule_at(time_modes, *map(tuple, gauss(time_modes)))
    at = Quadrature(None, basis.patch(rules), time)

    def by_cell(values: Array) -> Array:
        spread = np.broadcast_to(values, at.shape).reshape(time_modes, -1, at.shape[-1])
        return spread.T.reshape(at.shape[-1], -1)

    analysis, metric = _dense(projection(basis.modal, rules)), at.patch.geometry.metric
    directions = list(dict.fromkeys(direction for row in metric.values() for direction in row))
    derivatives = [
        np.kron(_dense(table(basis.modal, rules, direction)) @ analysis, np.eye(time_modes))
        for direction in directions
    ]
    if form.time is not None:
        rates = time.values @ legendre_derivative(time_modes) @ time.tests
        derivatives.append(np.kron(np.eye(analysis.shape[1]), rates))
    factors = {
        axis: {directions.index(direction): by_cell(entry) for direction, entry in row.items()}
        for axis, row in metric.items()
    }
    in_time = {len(directions): by_cell(np.array(1 / form.duration))}
    return Nodes(
        points=np.stack(list(map(by_cell, form.coordinates(at))), axis=-1),
        weights=by_cell(np.multiply.outer(form.duration * time.weights, at.patch.weights)),
        analysis=np.kron(analysis, time.tests),
        derivatives=np.array(derivatives),
        metric=form.discretisation.by_axis(factors, in_time),
    )


def _dense(product: Table) -> Array:
    return reduce(np.kron, product.factors)
