"""The errors that bad input raises."""


class ProblemError(ValueError):
    """A problem, option or point that cannot be accepted; the message names cause and remedy."""


class CheckpointError(ProblemError):
    """A file that is not a checkpoint this release can read."""
