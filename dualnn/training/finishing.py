"""The error of a corrected network, by richer dual fields."""

from dataclasses import replace

import numpy as np
import torch

from dualnn.analysis.problem import window
from dualnn.analysis.relative import relative_error
from dualnn.arrays import Array
from dualnn.evaluation.fields import Fields
from dualnn.evaluation.outputs import measure_outputs
from dualnn.pieces.piece import Piece
from dualnn.results.solution import Solution
from dualnn.solving.job import Job
from dualnn.training.correction import Corrector, dual_stepper

RESETS = 3
"""Dual fields resolve only part of an error, so the richer ones correct their result so often."""


def companion(job: Job, piece: Piece) -> Piece:
    """Corrected fields, corrected again as the base state of dual fields two degrees higher."""
    corrector = Corrector.for_piece(dual_stepper(job), piece, torch.device("cpu"))
    return corrector.reset(piece, RESETS).piece


def squared_errors(piece: Piece, better: Piece, declared: int) -> Array:
    """The squared L² norms (2, declared) of a piece's distance from its companion, and of that."""
    return np.array([part.first(declared).energy() for part in (better - piece, better)])


def estimate(solution: Solution, job: Job) -> Solution:
    """A solution with its estimate and its outputs. Each companion starts from the one before."""
    problem, time, better = job.problem, job.problem.time or 0, None
    companions = []
    sums = np.zeros((2, problem.system.declared))
    for piece in solution.pieces:
        sliced = window(problem, piece.edges[time][0], piece.edges[time][-1], better)
        better = companion(replace(job, problem=sliced), piece)
        companions.append(better)
        sums += squared_errors(piece, better, problem.system.declared)
    found = relative_error(problem, *np.sqrt(sums))
    histories = measure_outputs(solution, Fields(problem, companions), found, job.seconds_left())
    found = found if np.isfinite(found) else np.inf
    return replace(solution, error_estimate=found, histories=histories)
