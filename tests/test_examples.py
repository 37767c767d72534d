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
