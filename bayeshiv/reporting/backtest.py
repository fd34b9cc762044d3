"""The page on a backtest."""

from __future__ import annotations

import os
from functools import partial
from pathlib import Path

from bayeshiv.core.outputs import Exhibit
from bayeshiv.results.backtest import Backtest

from .analysis import SIMULATED
from .figures import exhibit_block
from .page import Block, Section, grid, write_page

_SCORES = (
    "wis is the weighted interval score, in cases; lower is better. Coverage is the share of final counts that lay "
    "within the 50% and 95% intervals. Bias is the median less the final count."
)


def write_backtest(result: Backtest, path: str | os.PathLike[str], title: str | None) -> Path:
    overall, each = (result.summary(by).reset_index().set_index("method") for by in (None, "horizon"))
    panels = tuple(partial(result.plot, name) for name in ("predictions", "coverage", "wis", "bias"))
    sections = [
        Section("Scores", [exhibit_block(Exhibit("Over all horizons", _SCORES, overall, panels=panels))]),
        Section("By horizon", [Block(table=grid(each))]),
    ]
    subtitle = "Each date's predictions rest only on what was known then."
    return write_page(
        path,
        f"Backtest: {title}" if title else "Backtest",
        subtitle,
        SIMULATED * result.simulated,
        list(result.notes),
        sections,
    )
