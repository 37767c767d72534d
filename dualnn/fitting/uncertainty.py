"""The weights that a fit's residuals ask for, and the errors that its noise passes on."""

from dataclasses import replace
from typing import Any

import numpy as np

from dualnn.arrays import Array
from dualnn.evaluation.outputs import Output, output_values
from dualnn.fitting.descent import Outcome
from dualnn.fitting.jacobian import Linearised
from dualnn.fitting.noise import as_units, estimated, widening
from dualnn.fitting.trials import Trial
from dualnn.results.estimates import propagated, spans
from dualnn.results.solution import Solution

ROUNDS, FULL_ROUNDS = 30, 3
"""The noise depends on the weights, and those on the noise. After the first rounds the changes
are damped ever more, since a quantity with one or two readings makes them swing."""
LARGEST_CHANGE = 30
"""A round changes a weight by at most this factor."""
SAME_WEIGHTS = 0.05
"""Weights that would change by less than this share are kept."""
ABOVE_SOLVER = 0.1
"""In the weights, the noise is at least this share of the tolerance, which is above the error of
the last solves."""
NEAR = 1.0
"""A fit that has not settled has standard errors if its next step is below so many of them."""
NOTABLE_WIDENING = 1.1
"""The message names a factor on the standard errors beyond this."""


def reweighted(outcome: Outcome, tol: float) -> Trial:
    """Its trial, with each quantity in units of its noise; the same trial if it is so already.

    The sum of squares stays as it is, and with it the balance against any penalty.
    """
    trial, model = outcome.trial, outcome.model
    if trial.is_noise_stated or len(trial.series) == 1 or model is None or outcome.weights is None:
        return trial
    squares, factors = outcome.misfit.squares, np.ones(len(trial.series))
    if not squares.any():
        return trial
    # A bound or the model's curvature may keep the linear optimum out of reach.
    beyond = squares - model.refitted(outcome.weights, factors)[0]
    beyond = beyond.clip(0) * trial.on_bounds.any()
    for round_ in range(ROUNDS):
        refitted, freedoms = model.refitted(outcome.weights, factors)
        deviations = estimated((refitted + beyond) * trial.units**2, freedoms)[0]
        wanted = as_units(deviations, trial.series, ABOVE_SOLVER * tol) / trial.units
        wanted *= np.sqrt((squares / wanted**2).sum() / squares.sum())
        change = np.log(np.clip(wanted / factors, 1 / LARGEST_CHANGE, LARGEST_CHANGE))
        factors = factors * np.exp(change * min(1, FULL_ROUNDS / (1 + round_)))
        if np.ptp(change) < SAME_WEIGHTS / ROUNDS:
            break
    if np.ptp(np.log(factors)) < SAME_WEIGHTS:
        return trial
    return replace(trial, units=trial.units * factors)


def without_errors(solution: Solution) -> Solution:
    """Of a fit that has not come near an optimum, all errors are infinite."""
    *_, last = spans(solution.problem.values.estimates).values()
    histories = {name: output.with_error(np.inf) for name, output in solution.histories.items()}
    return replace(solution, covariance=np.diag(np.full(last.stop, np.inf)), histories=histories)


def with_errors(solution: Solution, outcome: Outcome) -> Solution:
    """With the covariance of the unknowns, its share in the outputs' errors, and any remark."""
    trial, model, weights = outcome.trial, outcome.model, outcome.weights
    if model is None or weights is None or outcome.linearised is None:
        return without_errors(solution)
    misfit, remarks = outcome.misfit, []
    if not outcome.is_settled:
        sizes = np.abs(outcome.linearised.increments)
        gain = model.gain(weights, model.step(weights, trial.variables.bounds, sizes))
        if gain > NEAR**2 * trial.squares / max(misfit.freedoms.sum(), 1) + trial.error**2:
            return without_errors(solution)
    noise, behind_weights = misfit.excesses, np.full(len(trial.series), np.inf)
    if not trial.is_noise_stated:
        deviations, freedoms = estimated(misfit.squares * trial.units**2, misfit.freedoms)
        noise = deviations / trial.units
        if (deviations != deviations[0]).any():  # a shared noise gives equal weights
            behind_weights = freedoms
        remarks = list(map(_on_few_rows, (s.name for s in trial.series), deviations, freedoms))
    # Without noise, what is left is the solver's error, which does not average out.
    covariance = model.covariance(weights, noise**2 + trial.error**2, behind_weights)
    return replace(
        solution,
        covariance=covariance,
        histories=_with_spread(solution, outcome.linearised, covariance),
        verdict=solution.verdict.with_notes(*remarks),
    )


def _on_few_rows(name: str, deviation: float, freedom: Array) -> str:
    if np.isinf(deviation):
        return f"The readings of {name} are too few to show their noise; state it as 'sigma'."
    if (factor := widening(freedom)) < NOTABLE_WIDENING:
        return ""
    return f"The noise of {name} rests on few readings, and is taken {factor:.2g} times as large."


def _with_spread(
    solution: Solution, linearised: Linearised, covariance: Array
) -> dict[str, Output]:
    """The outputs, whose errors include the standard error that the unknowns' own implies."""
    found = {}
    for name, output in solution.histories.items():
        axes = solution.problem.free_axes(solution.problem.outputs[name])
        times: dict[str, Any] = dict.fromkeys(axes, output.times)
        values = {
            fields: output_values(fields, name, times)[0]
            for fields in {*linearised.fields, *linearised.origins}
        }
        pairs = zip(linearised.fields, linearised.origins, strict=True)
        changes = np.transpose([values[after] - values[before] for after, before in pairs])
        spread = propagated(changes / linearised.increments, covariance)
        found[name] = replace(output, errors=np.hypot(output.errors, spread))
    return found
