"""How models and fits look in a notebook. All text is escaped."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape

import pandas as pd

from bayeshiv.notes import Note


def html_block(heading: str, table: pd.DataFrame, notes: Iterable[Note], header: bool = True) -> str:
    items = "".join(f"<li><code>{escape(note.kind)}</code> {escape(note.message)}</li>" for note in notes)
    with pd.option_context("display.max_colwidth", None):
        body = table.to_html(float_format=_number, border=0, header=header, index_names=False)
    if not header:
        body = body.replace("<td>", '<td style="text-align: left">')
    # The classes keep MathJax from reading a `$` in a label as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{escape(heading)}</strong></p>'
        f"{body}{f'<ul>{items}</ul>' if items else ''}</div>"
    )


def _number(value: float) -> str:
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.4g}"
