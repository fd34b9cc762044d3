"""docs/validation.md: one table, whose columns come from two commands and are kept in summary.json."""

from __future__ import annotations

import json
from pathlib import Path
from string import Template

import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
PAGE, SUMMARY = ROOT / "docs" / "validation.md", Path(__file__).with_name("summary.json")


def markdown(table: pd.DataFrame) -> str:
    rows = [list(table.columns), ["---"] * table.shape[1], *table.astype(str).to_numpy()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def against(text: str, met: bool) -> str:
    return text if met else f"**{text}**"


def page() -> str:
    """The checks of fit are measured for a model, so they stand in the row of its first design."""
    stored = json.loads(SUMMARY.read_text(encoding="utf-8"))
    designs, checks = (pd.DataFrame(stored[part]) for part in ("calibration", "misfit"))
    designs["Model"] = designs["Model"].mask(designs["Model"].duplicated(), "")
    table = designs.merge(checks, how="left", on="Model").fillna("")
    return Template(Path(__file__).with_name("page.md").read_text(encoding="utf-8")).substitute(table=markdown(table))


def publish(part: str, rows: list[dict[str, str]]) -> None:
    """Replace one command's columns, and write the page."""
    stored = json.loads(SUMMARY.read_text(encoding="utf-8")) | {part: rows}
    SUMMARY.write_text(json.dumps(stored, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
    PAGE.write_text(page(), encoding="utf-8")
