"""The dual scheme's inverse: Cholesky factors of its normal equations.

With B the coupling of dual fields to base modes, the saddle system K d + B c = f, Bᵀd = 0 is
solved by base-state resets: (K + BBᵀ/ε) d = f − B c, then c += Bᵀd/ε. That is the dual scheme for
a potential H whose weight on the base space is ε, or the augmented Lagrangian method. Its matrix is
positive definite.

In a time slice, the stages are solved one after the other, each as one complex dual problem.
"""

from typing import NamedTuple

import numpy as np

from dualnn.arrays import Array
from dualnn.linalg.condensation import CellMatrices, DualOperator, KnownCells
from dualnn.linalg.elimination import Cholesky, Elimination, substitute
from dualnn.linalg.inverse import CheckTime, Inverse, Step
from dualnn.linalg.parity import ParityClass
from dualnn.linalg.skeleton import Complements


class _Batch(NamedTuple):
    """One part in groups of equal cells. Its indices are (groups, members, …)."""

    spatial: Array
    temporal: Array
    rows: Array  # into a response
    columns: Array  # into the dual coefficients, or their last row where one is fixed
    to_reset: Array  # (rows, 1): −1/ε in the rows of B, and 0 in the others


class NormalEquations(Inverse):
    """Equal cells, in this operator or among those that are `known`, are condensed once.

    A response holds the modes of A*D as (cells × fields × modes, modes in time). Dual coefficients
    are (size + 1, modes in time), and their last row stands for all that are fixed.
    """

    def __init__(self, operator: DualOperator, known: KnownCells, check_time: CheckTime) -> None:
        self.form, self.basis, self.inverse, stages = operator.stages
        self.width, self.dtype = operator.time_modes // len(stages), stages.dtype
        self.is_averaged, self.nbytes = operator.time_modes > 1, operator.nbytes
        self.epsilon, self.units, self.summed = operator.epsilon, operator.units, operator.summed
        self.size, self.is_free = operator.test.size, operator.test.is_free
        if not operator.groups or operator.groups.keys() - known.keys():
            check_time(operator.cell_operations)
        self.batches: list[_Batch] = []
        self.steps: list[list[Elimination]] = [[] for _ in stages]
        complements: list[list[Complements]] = [[] for _ in stages]
        for cells, matrices in operator.batches(known):
            for part, found in zip(operator.parts, matrices, strict=True):
                self._add(operator, cells, part, found, complements)
            check_time()
        for steps, parts in zip(self.steps, complements, strict=True):
            steps += operator.skeleton.cholesky(parts, check_time)
        flat = np.concatenate([batch.columns.ravel() for batch in self.batches])
        self._flat_columns = np.add.outer(self.width * flat, np.arange(self.width)).ravel()
        self._base_rows, self._base_units = _base_rows(operator)
        self._rows = operator.in_base.size * self.units.shape[1]
        self._updates = [self._update(stage) for stage in range(len(stages)) if len(self.summed)]

    def _add(
        self,
        operator: DualOperator,
        cells: Array,
        part: ParityClass,
        matrices: CellMatrices,
        complements: list[list[Complements]],
    ) -> None:
        """One part of a batch: its indices, and its steps and complements in each stage."""
        unknowns = operator.unknowns(cells, part.columns)
        inner, outer = map(
            np.ascontiguousarray, np.split(unknowns, [part.inner * operator.copies], 2)
        )
        rows = cells[..., None] * operator.in_base.size + part.rows
        to_reset = operator.in_base.ravel()[part.rows, None] / -self.epsilon
        columns = unknowns[..., :: operator.copies] // operator.copies
        self.batches.append(_Batch(matrices.spatial, matrices.temporal, rows, columns, to_reset))
        for stage, (steps, found) in enumerate(zip(self.steps, complements, strict=True)):
            factors = matrices.inverse[:, stage], matrices.coupling[:, stage]
            steps.append(Cholesky(inner, outer, *factors))
            found.append(Complements(cells, outer, matrices.complement[:, stage]))

    def _solved(self, stage: int, right: Array) -> Array:
        """The dual coefficients (size + 1, width) that answer a stage's right side."""
        vector = np.ascontiguousarray(right).view(self.dtype).ravel()
        count = len(vector) // len(right) * self.size + 1
        vector[:count], vector[count:] = substitute(self.steps[stage], vector[:count]), 0
        return vector.view(float).reshape(right.shape)

    def _assembled(self, parts: list[Array]) -> Array:
        """Dual coefficients, from each batch's (groups, members, columns, width)."""
        values = np.concatenate([part.ravel() for part in parts])
        sums = np.bincount(self._flat_columns, values, (self.size + 1) * self.width)
        return sums.reshape(-1, self.width)

    def _modes(self, stage: int) -> slice:
        return slice(stage * self.width, (stage + 1) * self.width)

    def _transposed_rows(self, stage: int, responses: list[Array]) -> Array:
        """The transpose of a stage's operator, on each batch's (groups, members, rows, width)."""
        parts, derivative = [], self.form[self._modes(stage), self._modes(stage)]
        for batch, response in zip(self.batches, responses, strict=True):
            parts.append(_times(batch.spatial.swapaxes(1, 2), response))
            if self.is_averaged:
                parts[-1] += _times(batch.temporal.swapaxes(1, 2), response @ derivative.T)
        return self._assembled(parts)

    def _update(self, stage: int) -> tuple[Array, Array]:
        """The summed rows E (n × width, size + 1, width) of a stage, and the map from a residual r
        to ED/ε, by Woodbury's formula: (ε + EK⁻¹Eᵀ)⁻¹EK⁻¹r.

        K alone may be singular, as it is for a free constant. Its shifted factors then serve as
        they do in inverse iteration.
        """
        found = []
        for row, mode in np.ndindex(len(self.summed), self.width):
            responses = [np.zeros((*batch.rows.shape, self.width)) for batch in self.batches]
            for response in responses:
                response[:, :, self.summed[row], mode] = 1
            found.append(self._transposed_rows(stage, responses))
        rows = np.array(found)
        answers = np.array([self._solved(stage, row.copy()).ravel() for row in rows])
        capacitance = self.epsilon * np.eye(len(rows)) + answers @ rows.reshape(len(rows), -1).T
        return rows, np.linalg.solve(capacitance, answers)

    def _padded(self, residual: Array) -> Array:
        """A residual as a right side in the basis of the stages."""
        right = np.zeros((self.size + 1, len(residual)))
        right[:-1] = residual.T @ self.inverse.T
        return right

    def _response(self, residual: Array) -> Array:
        """The modes of A*D for the dual fields D that answer a residual."""
        padded, response = self._padded(residual), np.empty((self._rows, len(residual)))
        moved = np.zeros_like(padded)  # M times the resets of the stages solved so far
        for stage in reversed(range(len(self.steps))):
            modes = self._modes(stage)
            right, sums = padded[:, modes] + moved @ self.form[modes].T, None
            if self._updates:
                rows, to_sums = self._updates[stage]
                sums = to_sums @ right.ravel()
                right = right - np.tensordot(sums, rows, 1)
            duals, resets = self._solved(stage, right), []
            for batch in self.batches:
                local = duals.take(batch.columns, axis=0)
                found = _times(batch.spatial, local)
                if self.is_averaged:
                    found += _times(batch.temporal, local) @ self.form[modes, modes]
                if sums is not None:
                    found[:, :, self.summed] = self.epsilon * sums.reshape(-1, self.width)
                response[batch.rows, modes] = found
                if stage:
                    resets.append(_times(batch.temporal.swapaxes(1, 2), found * batch.to_reset))
            if stage:
                moved[:, modes] = self._assembled(resets)
        return response @ self.basis.T

    def step(self, residual: Array) -> Step:
        response = self._response(residual)
        change = response.take(self._base_rows, axis=0).T * -self._base_units
        modes = response.reshape(*self.units.shape[::-1], -1, len(residual)).transpose(1, 3, 2, 0)
        return Step(np.ascontiguousarray(change), modes * -self.units[:, None, None])

    def solve(self, right: Array, transposed: bool = False) -> Array:
        return self._transposed(right) if transposed else -self.step(right).change

    def _transposed(self, cotangent: Array) -> Array:
        """The stages run the other way."""
        response = np.zeros((self._rows, len(cotangent)))
        response[self._base_rows] = (cotangent * self._base_units).T @ self.basis
        duals = np.zeros((self.size + 1, len(cotangent)))
        for stage in range(len(self.steps)):
            modes, sums = self._modes(stage), np.zeros((len(self.summed), self.width))
            moved, responses = duals @ self.form[:, modes], []
            for batch in self.batches:
                found = response[batch.rows, modes]
                if stage:
                    found += _times(batch.temporal, moved[batch.columns]) * batch.to_reset
                sums += found[:, :, self.summed].sum(axis=(0, 1))
                found[:, :, self.summed] = 0
                responses.append(found)
            duals[:, modes] = self._with_sums(stage, self._transposed_rows(stage, responses), sums)
        return np.ascontiguousarray((duals[:-1] @ self.inverse).T)

    def _with_sums(self, stage: int, right: Array, on_sums: Array) -> Array:
        """(K + EᵀE/ε)⁻¹ of a right side and of Eᵀ times values `on_sums`."""
        if not self._updates:
            return self._solved(stage, right)
        rows, to_sums = self._updates[stage]
        sums = to_sums @ right.ravel()
        duals = self._solved(stage, right - np.tensordot(sums, rows, 1))
        # Where K is singular, rounding has left any multiple of its kernel; the sums say which.
        missed = self.epsilon * (sums + on_sums.ravel()) - np.tensordot(rows, duals, 2)
        return duals + (missed @ to_sums).reshape(duals.shape)

    def duals(self, residual: Array) -> Array:
        """The dual fields K⁻¹r themselves, where time is not marched."""
        assert len(self.steps) == 1 and not self._updates
        return self._solved(0, self._padded(residual))[:-1].T


def _base_rows(operator: DualOperator) -> tuple[Array, Array]:
    """For each coefficient of the base state, its row in a response and the factor on that."""
    trial, (fields, modes) = operator.jacobian.assembly.trial, np.nonzero(operator.in_base)
    cells = np.arange(operator.units.shape[1])
    rows, units = np.zeros(trial.size, int), np.zeros(trial.size)
    rows[trial.numbers] = np.add.outer(
        fields * operator.in_base.shape[1] + modes, operator.in_base.size * cells
    )
    units[trial.numbers] = operator.units[fields] / operator.epsilon
    return rows, units


def _times(matrices: Array, vectors: Array) -> Array:
    """(groups, new, old) times (groups, members, old, width), reading each matrix once."""
    groups, members, old, width = vectors.shape
    if members == 1:
        return (matrices @ vectors[:, 0])[:, None]
    product = matrices @ vectors.swapaxes(1, 2).reshape(groups, old, members * width)
    return product.reshape(groups, -1, members, width).swapaxes(1, 2)
