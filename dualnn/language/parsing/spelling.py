"""Leibniz's notation for derivatives, and hints for what the parser does not take."""

import re
from collections.abc import Collection, Sequence

from dualnn.errors import ProblemError

PRIMES = {"'": 1, "′": 1, "’": 1, '"': 2, "″": 2, "‴": 3}
_ORDER = r"(?:\^?([1-9]))?"
_TOKEN_HINTS = {
    ",": "put each equation or condition on a line of its own",
    "=": "write it with exactly one '='",
    ")": "it closes no parenthesis",
    "%": "write mod(a, b)",
    "!": "factorials are not known; write the number",
    "|": "write abs(a) for a magnitude",
    "at": "only a condition has a place; for a value elsewhere, write value(u at x = 0)",
    **dict.fromkeys("[]{}", "use round parentheses"),
    **dict.fromkeys(("<", "<=", ">", ">="), "put a comparison in parentheses, or in where(...)"),
    **dict.fromkeys(("∇", "∆"), "write laplacian(u) or div(k*grad(u))"),
    "∂": "write ∂u/∂x, with a field above and an axis below",
    "∫": "write integral(u)",
    **dict.fromkeys(
        ("and", "or"), "give each condition its own line; comparisons are joined in where(...)"
    ),
}
_INFINITE = (
    "Nothing may be infinite. Cut an axis where the solution has settled, and state its far value "
    "there; then double that length, and check that the results stay the same."
)
NAME_HINTS = {
    **dict.fromkeys(("inf", "Inf", "infinity", "Infinity", "oo"), _INFINITE),
    **dict.fromkeys(("j", "I"), "The imaginary unit is i; anything else must be declared."),
}


def unexpected(token: str) -> ProblemError:
    """The error for a token that cannot stand where it does, with the likely remedy."""
    if token == "∞":
        return ProblemError(f"unexpected '∞'. {_INFINITE}")
    if token in PRIMES:
        hint = "a prime follows a field or a parenthesis, as in u'"
    elif token == "(" or token[0].isalnum():
        hint = "write products with '*'"
    else:
        hint = "only mathematics is allowed"
    return ProblemError(f"unexpected '{token}'; {_TOKEN_HINTS.get(token, hint)}")


def without_leibniz(text: str, axes: Sequence[str], declared: Collection[str]) -> str:
    """du/dt, ∂^2u/∂x∂y, d/dx(…) and d(…)/dx in the form `∂(operand, axis)`.

    A quotient of declared names, such as a parameter `dT` over `dx`, is left as it is.
    """
    if "/" not in text:
        return text
    names = "|".join(map(re.escape, sorted(axes, key=len, reverse=True)))
    step = re.compile(rf"\s*[d∂]\s*({names}){_ORDER}")
    heads = list(re.finditer(rf"(?<![\w.])(?<!/)[d∂]{_ORDER}\s*(\w*)", text))
    for head in reversed(heads):  # from the right, so that inner derivatives come first
        operand, position = head[2], head.end()
        if not operand and text.startswith("(", position):
            operand, position = _group(text, position)
        slash = re.compile(rf"\s*/((?:{step.pattern})+)(?!\w)").match(text, position)
        if not slash or (head[0].strip() in declared and slash[1].strip() in declared):
            continue
        position = slash.end()
        if not operand:
            operand, position = _group(text, position)
        along = [axis for axis, order in step.findall(slash[1]) for _ in range(int(order or 1))]
        if len(along) != int(head[1] or 1):
            raise ProblemError(f"the orders in '{text[head.start() : slash.end()]}' differ")
        for axis in along:
            operand = f"∂({operand}, {axis})"
        text = text[: head.start()] + operand + text[position:]
    return text


def _group(text: str, start: int) -> tuple[str, int]:
    """The parenthesis or the name that begins at `start`, and the position after it."""
    if word := re.compile(r"\s*(\w+)(?![\w(])").match(text, start):
        return word[1], word.end()
    depth = 0
    for position in range(start, len(text)):
        depth += (text[position] == "(") - (text[position] == ")")
        if depth == 0 and text[position] == ")":
            return text[start : position + 1], position + 1
    return text[start:], len(text)


def outside_parentheses(pattern: str, text: str) -> list[re.Match[str]]:
    """The matches of a pattern that lie in no parenthesis."""
    return [
        match
        for match in re.finditer(pattern, text)
        if text.count("(", 0, match.start()) <= text.count(")", 0, match.start())
    ]
