"""Tables and sections of the validation page."""

from __future__ import annotations

import re
from pathlib import Path

import pandas as pd

PAGE = Path(__file__).resolve().parents[1] / "docs" / "validation.md"


def markdown(table: pd.DataFrame) -> str:
    rows = [list(table.columns), ["---"] * table.shape[1], *table.astype(str).to_numpy()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def write_section(heading: str, text: str) -> None:
    """Replace the section with this heading, or add it at the end. Other commands write the others."""
    first, *parts = re.split(r"^## (.*)\n", PAGE.read_text(encoding="utf-8"), flags=re.MULTILINE)
    sections = dict(zip(parts[::2], parts[1::2], strict=True)) | {heading: text}
    page = [first.strip(), *(f"## {name}\n\n{body.strip()}" for name, body in sections.items())]
    PAGE.write_text("\n\n".join(page) + "\n", encoding="utf-8")
