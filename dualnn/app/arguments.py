"""From what users type to what Hydra's grammar takes, which is ASCII with little punctuation."""

import os
import re
from collections.abc import Sequence

from hydra.core.override_parser.types import Quote, QuotedString

PARAMETERS = "problem.parameters."
OPEN_GROUPS = (PARAMETERS, "model.", "solver.", "pinn.", "export_points.")
"""Groups whose keys depend on a choice or a file. Settings checks them, not Hydra."""
PATH_KEYS = ("problem_file", "resume", "start", "hydra.run.dir", "hydra.sweep.dir")
FLAGS_WITH_VALUES = (
    *("--config-dir", "-cd", "--config-name", "-cn", "--config-path", "-cp"),
    *("--cfg", "-c", "--package", "-p", "--info", "-i", "--experimental-rerun"),
)
_PLAIN = re.compile(r"[\w./+*,-]*", re.ASCII)
_FOR_HYDRA = re.compile(r"""['"]|(choice|range|interval|glob|sort|shuffle|tag|int|float|str)\(""")


def for_hydra(arguments: Sequence[str]) -> list[str]:
    """The command line's arguments, with names and paths quoted where Hydra needs that."""
    sweep = bool({"-m", "--multirun"} & set(arguments))
    return [
        argument
        if argument.startswith("-") or before in FLAGS_WITH_VALUES
        else _override(argument, sweep)
        for before, argument in zip(["", *arguments], arguments, strict=False)
    ]


def unescaped(text: str) -> str:
    """A key or an override with the letters that were typed."""
    return re.sub(r"_u([0-9a-f]{6})_", lambda match: chr(int(match[1], 16)), text)


def _escaped(key: str) -> str:
    return "".join(letter if letter.isascii() else f"_u{ord(letter):06x}_" for letter in key)


def _override(argument: str, sweep: bool) -> str:
    if os.path.isfile(argument) or ("=" not in argument and argument.endswith((".yaml", ".yml"))):
        argument = f"problem_file={argument}"
    key, equals, value = argument.partition("=")
    if not equals:
        return argument
    if key.lstrip("+") in PATH_KEYS:
        value = _paths(value, sweep)
    elif key.lstrip("+").startswith(PARAMETERS):
        value = _formulas(value, sweep)
    return f"{'++' if key.startswith(OPEN_GROUPS) else ''}{_escaped(key)}={value}"


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _paths(value: str, sweep: bool) -> str:
    """Something that exists is taken literally; otherwise sweeps and interpolations are Hydra's."""
    if os.path.exists(value):
        return _quoted(value.replace("${", r"\${"))
    if _PLAIN.fullmatch(value) or _FOR_HYDRA.match(value):
        return value
    if sweep and "," in value and "${" not in value:
        return ",".join(_paths(part, False) for part in value.split(","))
    return _quoted(os.path.expanduser(value))


def _formulas(value: str, sweep: bool) -> str:
    if _PLAIN.fullmatch(value) or _FOR_HYDRA.match(value) or value[0] in "[{" or "${" in value:
        return value
    parts, depth = [""], 0
    for letter in value:
        depth += (letter == "(") - (letter == ")")
        if sweep and letter == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += letter
    return ",".join(part if _PLAIN.fullmatch(part) else _quoted(part) for part in parts)
