"""A dimensionless problem's text, restated in a user's units."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import sympy
from sympy import Expr

from hard.crossing.symbols import exact, typed
from hard.region import Curve, Patch, Region

TOKEN = re.compile(
    r"(?P<kept>\bk\(\w\)|(?<!atan2\(y), [xy]\)|periodic in \w)"
    r"|(?<=at |., )(?P<fixed>[xyt]) = (?P<place>-?[\w.]+)"
    r"|\b(?P<call>d|integral)\("
    r"|\b(?P<field>[uv])(?:_(?P<along>[xytn]+))?\b"
    r"|\b(?P<axis>[xyt])\b"
)
SYMBOLS = {"x": "L", "y": "L", "n": "L", "t": "T", "u": "U", "v": "V"}
"""The parameter that holds the unit of each axis and field."""


@dataclass
class Units:
    """x = L x', t = T t', u = offset + U u' and v = V v', where a prime marks the draft's."""

    sizes: dict[str, Expr] = field(default_factory=dict)
    offset: Expr = sympy.S.Zero

    def of(self, name: object) -> Expr:
        return self.sizes.get(SYMBOLS[str(name)], sympy.S.One)

    def value(self, name: object, dimensionless: Expr) -> Expr:
        """Of an axis or a field."""
        return (self.offset if name == "u" else 0) + self.of(name) * dimensionless

    def number(self, name: object, dimensionless: float | Expr) -> float:
        return float(self.value(name, exact(dimensionless)))

    def text(self, text: str, space: int) -> str:
        """The same quantity in the new axes and fields. `space` counts the axes of an integral."""
        return TOKEN.sub(lambda token: self._token(token, space), text)

    def equation(self, left: str, right: str, space: int) -> str:
        """Both sides get the units of the field, as if a user had typed them."""
        name, right = re.search(r"\b[uv](?=\b|_)", left)[0], self.text(right, space)
        if bare := re.fullmatch(r"[uv](?:_(\w+))?", left):
            factor = self._product([name], bare[1] or "")
            offset = f"{typed(self.offset)} + " if self.offset and left == "u" else ""
            return f"{left} = {offset}{f'{factor}({right})' if factor else right}"
        factor, left = self._product([name], "xx" if space else "t"), self.text(left, space)
        return f"{factor}({left}) = {factor}({right})" if factor else f"{left} = {right}"

    def region(self, region: Region) -> Region:
        def scaled(curve: Curve) -> Curve:
            return lambda along: float(self.of("x")) * curve(along)

        def shape(text: str) -> str:
            if "<" in text:
                return self.text(text, 2)
            return re.sub(r"[\d.]+", lambda number: repr(self.number("x", number[0])), text)

        return Region(
            {name: shape(text) for name, text in region.shapes.items()},
            region.text,
            [Patch(scaled(patch.first), scaled(patch.second)) for patch in region.patches],
            {place: list(map(scaled, curves)) for place, curves in region.walls.items()},
        )

    def _product(self, above: Iterable[str], below: Iterable[str]) -> str:
        """The ratio of these units, as a factor in front of something."""
        ratio = sympy.S.One
        for names, power in (above, 1), (below, -1):
            for symbol in map(SYMBOLS.get, names):
                ratio *= sympy.Symbol(symbol) ** power if symbol in self.sizes else 1
        return "" if ratio == 1 else f"{typed(ratio)}*"

    def _token(self, token: re.Match[str], space: int) -> str:
        if token["kept"]:
            return token[0]
        if axis := token["fixed"]:
            if token["place"].isidentifier():
                return f"{axis} = {self._product(axis, '')}{token['place']}"
            return f"{axis} = {self.number(axis, token['place'])}"
        if token["call"]:
            factor = (
                self._product("x", "") if token["call"] == "d" else self._product("", "x" * space)
            )
            return factor + token[0]
        if token["along"]:
            return self._product(token["along"], token["field"]) + token[0]
        name = token[0]
        shifted = f"(u - {typed(self.offset)})" if name == "u" and self.offset else name
        return f"({shifted}/{SYMBOLS[name]})" if SYMBOLS[name] in self.sizes else shifted
