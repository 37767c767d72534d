"""Make the gallery's page and its pictures: python tools/gallery.py [names].

With names, only their pictures are made anew.
"""

import sys
from io import BytesIO
from pathlib import Path

from PIL import Image

import dualnn

ROOT = Path(__file__).resolve().parents[1]
FILES = sorted((ROOT / "conf" / "problem").glob("*.yaml"))
TOL, LOOSER = 1e-3, {"transport": 0.05, "cooling_bar": 1e-2, "quenched_plate": 1e-2}
DOTS_PER_INCH, COLOURS = 60, 128
"""These keep a picture to some tens of kilobytes."""


def draw(name: str) -> None:
    solution = dualnn.solve(dualnn.built_in(name), LOOSER.get(name, TOL))
    print(f"{name}: {solution.seconds:.1f} s, converged: {solution.converged}", flush=True)
    figure = solution.plot_fit() if solution.problem.to_fit else solution.plot()
    figure.savefig(picture := BytesIO(), format="png", dpi=DOTS_PER_INCH)
    small = Image.open(picture).convert("RGB").quantize(COLOURS, dither=Image.Dither.NONE)
    small.save(ROOT / "docs" / "gallery" / f"{name}.png", optimize=True)


def page() -> str:
    lines = [
        "# Gallery\n",
        "`dualnn problem=<name>` runs each of these, and `dualnn.built_in(name)` reads it.",
        "They are [listed by kind](problems.md#the-gallery) too.",
        "`python tools/gallery.py` makes this page.\n",
        " · ".join(f"[{file.stem}](#{file.stem})" for file in FILES),
    ]
    for file in FILES:
        lines += [f"\n## {file.stem}\n", f"![{file.stem}](gallery/{file.stem}.png)\n"]
        lines += ["```yaml", file.read_text("utf-8").strip(), "```"]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    (ROOT / "docs" / "gallery").mkdir(exist_ok=True)
    (ROOT / "docs" / "gallery.md").write_text(page(), "utf-8")
    for name in sys.argv[1:] or [file.stem for file in FILES]:
        draw(name)
