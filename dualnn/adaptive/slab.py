"""A slab with the indicators of its error."""

from dataclasses import dataclass

import numpy as np

from dualnn.adaptive.guards.quadrature import QuadratureError, quadrature_error
from dualnn.adaptive.indicators import Indicators, indicators
from dualnn.mesh.discretisation import Discretisation
from dualnn.pieces.piece import Piece
from dualnn.stepping.newton import declared_norms
from dualnn.stepping.stepper import Load, Slab, Stepper


@dataclass
class EstimatedSlab(Slab):
    """The effect of any `quadrature_error` is counted in the `indicators`."""

    indicators: Indicators
    quadrature_error: QuadratureError | None


@dataclass(frozen=True)
class SlabSolver:
    """A stepper that also estimates. A `source` replaces all data of a linear problem."""

    stepper: Stepper
    source: Load | None = None

    def __call__(
        self,
        discretisation: Discretisation,
        before: Piece | None,
        start: Piece | None,
        tol: float,
        companion_of: EstimatedSlab | None = None,
    ) -> EstimatedSlab:
        """As `Stepper.step`.

        A companion takes on the quadrature error of its slab, so that the effect shows in their
        difference, now and in all later slices.
        """
        inherited = companion_of and companion_of.quadrature_error
        perturbation = inherited.load if inherited else None
        slab = self.stepper.step(
            discretisation, before, start, tol, self.source, perturbation, companion_of is not None
        )
        is_probe, pressures = self.source is not None, self.stepper.scheme.pressures
        found = indicators(slab.fields, slab.correction, pressures, is_homogeneous=is_probe)
        error = None if is_probe or companion_of else quadrature_error(slab.fields)
        if error is not None:
            found = self._with_effect(slab, found, error)
        return EstimatedSlab(**vars(slab), indicators=found, quadrature_error=error)

    def _with_effect(self, slab: Slab, found: Indicators, error: QuadratureError) -> Indicators:
        form, inverse = slab.form, slab.inverted()
        if slab.discretisation.is_marched and not inverse.is_averaged:
            inverse, _ = self.stepper.linearised(form, slab.base)  # a switch may have just tripped
        squares = declared_norms(form, inverse.solve(error.load(form))) ** 2
        pairs = zip(found.space, error.space, strict=True)
        space = [parts + np.outer(squares, shares) for parts, shares in pairs]
        return Indicators(space, found.time + squares * error.time)
