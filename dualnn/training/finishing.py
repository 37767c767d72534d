"""The error of a corrected network, by richer dual fields."""

from dataclasses import replace

import numpy as np
import torch

from dualnn.adaptive.schemes import discretise
from dualnn.analysis.scaling import relative_error
from dualnn.analysis.window import window
from dualnn.arrays import Array
from dualnn.evaluation.fields import Fields
from dualnn.evaluation.outputs import measure_outputs
from dualnn.pieces.piece import Piece
from dualnn.results.solution import Solution
from dualnn.solving.job import Job
from dualnn.training.correction import Corrector

RESETS = 3
"""Dual fields resolve only part of an error, so the richer ones correct their result so often."""


def companion(job: Job, piece: Piece) -> Piece:
    """Corrected fields, corrected again as the base state of dual fields two degrees higher."""
    discretisation = discretise(job)
    corrector = Corrector(discretisation, discretisation.holding(piece), torch.device("cpu"))
    return corrector.reset(piece, RESETS).piece


def squared_errors(piece: Piece, better: Piece, declared: int) -> Array:
    """The squared L² norms (2, declared) of a piece's distance from its companion, and of that."""
    return np.array([own.first(declared).energy() for own in (better - piece, better)])


def estimate(solution: Solution, job: Job) -> Solution:
    """A solution with its estimate and its outputs. Each companion starts from the one before."""
    problem, time, better = job.problem, job.problem.time or 0, None
    companions = []
    sums = np.zeros((2, problem.system.declared))
    for piece in solution.pieces:
        own = window(problem, piece.edges[time][0], piece.edges[time][-1], better)
        better = companion(replace(job, problem=own), piece)
        companions.append(better)
        sums += squared_errors(piece, better, problem.system.declared)
    found = relative_error(problem, *np.sqrt(sums))
    histories = measure_outputs(solution, Fields(problem, companions), found)
    found = found if np.isfinite(found) else np.inf
    return replace(solution, error_estimate=found, histories=histories)
