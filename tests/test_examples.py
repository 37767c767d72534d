"""The examples, and the Python blocks of the manual, run and pass their own assertions."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [
    p for p in (ROOT / "README.md", *ROOT.glob("docs/*.md")) if "```python" in p.read_text("utf-8")
]


@pytest.mark.parametrize(
    "path", sorted([*PAGES, *ROOT.glob("examples/*.py")]), ids=lambda p: p.name
)
def test_runs(path, tmp_path, monkeypatch, capsys):
    text = path.read_text("utf-8")
    if path.suffix == ".md":
        for content, name in re.findall(r"```yaml\n(# (\S+\.yaml)\n.*?)```", text, re.DOTALL):
            (tmp_path / name).write_text(content, "utf-8")
        text = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    (tmp_path / "example.py").write_text(text, "utf-8")
    monkeypatch.chdir(tmp_path)
    runpy.run_path("example.py")
    assert capsys.readouterr().out


@pytest.mark.parametrize("name", ["api", "gallery"])
def test_a_generated_page_is_current(name):
    made = runpy.run_path(str(ROOT / "tools" / f"{name}.py"))["page"]()
    assert (ROOT / "docs" / f"{name}.md").read_text("utf-8") == made, f"run tools/{name}.py"


def test_links_lead_to_files_and_headings():
    for page in ROOT / "README.md", *ROOT.glob("docs/*.md"):
        prose = re.sub(r"(?s)```.*?```", "", page.read_text("utf-8"))
        for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", prose):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8")) if anchor else []
            slugs = [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
            assert not anchor or anchor in slugs, (page.name, file, anchor)
