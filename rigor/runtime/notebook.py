"""A terminal's rows, as a notebook's table."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape

from rigor.runtime.terminal import Row, escaped

_LEFT = 'style="text-align: left"'


def html_rows(caption: str, rows: Iterable[Row]) -> str:
    body = "".join(
        f"<tr><th {_LEFT}>{label}</th><td {_LEFT}>{_inert(text)}</td></tr>" for label, text in rows
    )
    # The classes keep a notebook from reading a stranger's dollar signs as mathematics.
    table = '<table class="tex2jax_ignore mathjax_ignore">'
    return f"{table}<caption>{_inert(caption)}</caption>{body}</table>"


def _inert(text: str) -> str:
    return escape(escaped(text))
