"""The tolerance, the scheme and the units."""

from hard.crossing.choices import Feature, Option, feature, never
from hard.crossing.draft import Draft
from hard.crossing.features.geometry import PLANES
from hard.crossing.symbols import exact
from hard.generated.family import Draw


def setting(name: str, value: object) -> Option:
    return lambda draft, draw: setattr(draft, name, value)


tolerance = Feature("tol", {}, {f"1e-{n}": setting("tol", float(f"1e-{n}")) for n in (3, 5, 7, 9)})
# These would only run out of time.
never(geometry=PLANES, time="first second", tol="1e-5 1e-7 1e-9")
never(geometry=PLANES, material="field_table", tol="1e-7 1e-9")

scheme = Feature(
    "scheme", {"auto": 5}, {name: setting("scheme", name) for name in ("auto", "dual", "galerkin")}
)

units = feature("units", "none", 3)


@units.option
def scaled(draft: Draft, draw: Draw) -> None:
    present = {"L": draft.space, "T": draft.order, "U": True, "V": "v" in draft.modes}
    sizes = {name: exact(f"{draw.whole(1, 5)}e{draw.whole(-6, 6)}") for name in present}
    if draft.modes.get("v") == []:
        # A field that is zero is measured against the other, so they share a unit.
        sizes["V"] = sizes["U"]
    draft.units.sizes = {name: sizes[name] for name in sizes if present[name]} | draft.units.sizes


@units.option
def offset(draft: Draft, draw: Draw) -> None:
    draft.units.offset = exact(293)
    draft.units.sizes.setdefault("U", exact(f"1e{draw.whole(-2, 2)}"))


@units.option
def scaled_offset(draft: Draft, draw: Draw) -> None:
    scaled(draft, draw)
    draft.units.offset = draft.units.of("u") * exact(draw.scale(3, 3000))
