"""Labelled lines, for a terminal and for a notebook."""

from collections.abc import Mapping
from html import escape


def as_text(title: str, rows: Mapping[str, str]) -> str:
    width = max(11, *map(len, rows))
    lines = [
        f"{label if index == 0 else '':<{width}} {line}"
        for label, text in rows.items()
        for index, line in enumerate(text.split("\n"))
    ]
    return "\n".join([title, *lines] if title else lines)


def as_html(title: str, rows: Mapping[str, str]) -> str:
    """The class keeps Jupyter from reading dollar signs as mathematics."""
    style = 'style="text-align: left; vertical-align: top; white-space: pre-wrap"'
    cells = "".join(
        f"<tr><th {style}>{escape(label)}</th><td {style}><code>{escape(text)}</code></td></tr>"
        for label, text in rows.items()
    )
    caption = f"<caption {style}><b>{escape(title)}</b></caption>"
    return f'<table class="tex2jax_ignore mathjax_ignore">{caption}{cells}</table>'
