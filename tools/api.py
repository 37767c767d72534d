"""Make the API reference from the docstrings: python tools/api.py."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import dualnn

PAGE = Path(__file__).resolve().parents[1] / "docs" / "api.md"
MEMBERS = {
    "Problem": "from_file from_dict to_dict with_parameters system",
    "Solution": "__call__ status converged message is_galerkin evaluate errors outputs "
    "output_errors fitted standard_errors correlations plot plot_outputs plot_fit animate "
    "export save",
    "Monitor": "progress scalars",
    "ErrorLoss": "adapt corrected",
    "DualLoss": "primal",
}
"""The public attributes of classes. Their others serve the package itself."""
EXPLAINING = {"FixedModel", "SlicedSolver", "Training"}
"""The base classes whose docstrings explain arguments of their subclasses."""
UNLISTED = {"Solution", "Status"}
"""Only solvers make these."""


def signature(function: Any) -> str:
    """Without annotations, and with the defaults that are plain values."""
    texts = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.name in ("self", "cls") or parameter.name.startswith("_"):
            continue
        default = parameter.default
        is_plain = default is parameter.empty or isinstance(default, str | int | float | None)
        bare = parameter.replace(annotation=parameter.empty)
        text = str(bare) if is_plain else f"{parameter.name}=…"
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in "".join(texts):
            texts.append("*")
        texts.append(text)
    return f"({', '.join(texts)})"


def markdown(docstring: str) -> Iterator[str]:
    for part in re.split(r"\n\n(?=\S)", docstring):
        head, _, body = part.partition("\n")
        body = textwrap.dedent(body)
        if head in ("Args:", "Attributes:"):
            yield re.sub(r"(?m)^(\S[^:]*):", r"- `\1`:", body)
        elif head == "Example:":
            yield f"```pycon\n{body}\n```" if ">>>" in body else f"Example: {body}"
        else:
            yield part


def entry(prefix: str, name: str, value: Any) -> Iterator[str]:
    yield f"## {prefix}.{name}"
    if name not in UNLISTED and not (inspect.isclass(value) and issubclass(value, Exception)):
        yield f"`{name}{signature(value)}`"
    yield from markdown(inspect.getdoc(value) or "")
    for base in getattr(value, "__mro__", ()):
        yield from markdown(inspect.getdoc(base) or "") if base.__name__ in EXPLAINING else ()
    for member in MEMBERS.get(name, "").split():
        attribute = getattr(value, member)
        is_property = isinstance(attribute, property | cached_property)
        arguments = "" if is_property else signature(attribute)
        yield f"### `{name}.{member}{arguments}`"
        yield from markdown(inspect.getdoc(attribute) or "")


def page() -> str:
    parts = [
        "# API reference",
        "[Python](python.md) shows these names at work. `python tools/api.py` makes this page.",
    ]
    for module in dualnn, dualnn.nn:
        for name in sorted(set(module.__all__) - {"nn"}, key=str.lower):
            parts += entry(module.__name__, name, getattr(module, name))
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
