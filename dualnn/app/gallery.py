"""The built-in problems."""

from importlib.resources import files

from dualnn.system.problem import Problem


def built_in(name: str) -> Problem:
    return Problem.from_file(str(files("dualnn.conf") / "problem" / f"{name}.yaml"))
