"""The built-in problems."""

from importlib.resources import files

from dualnn.analysis.problem import Problem
from dualnn.errors import ProblemError
from dualnn.language.parsing.scope import suggestion


def built_in(name: str) -> Problem:
    """The problem of the gallery that `problem=<name>` selects on the command line.

    Example:
        >>> built_in("heat").with_parameters(kappa=2).fields
        ('u',)
    """
    known = {
        file.name.removesuffix(".yaml"): file
        for file in (files("dualnn.conf") / "problem").iterdir()
        if file.name.endswith(".yaml")
    }
    if name not in known:
        raise ProblemError(f"No problem '{name}' is built in. {suggestion(name, sorted(known))}")
    return Problem.from_file(str(known[name]))
