"""Rows that are not records."""

from __future__ import annotations

import math
import re

import numpy as np
import pandas as pd

from .cells import Cells
from .source import tidy

_TOTAL = re.compile(r"(grand |sub-?)?(totals?|totaal|sum)( ?[:(].*)?", re.IGNORECASE)
_DIGITS = re.compile(r"[0-9.,]+")


def blank_rows(columns: list[pd.Series], size: int) -> np.ndarray:
    blank = np.ones(size, dtype=bool)
    for column in columns:
        if blank.any():
            cells = Cells(column if blank.all() else column[blank])
            empty = pd.isna(cells.series.array)
            blank[blank] = empty if cells.is_numeric else empty | cells.where(lambda value: value == "")
    return blank


def ends_in_total(columns: list[pd.Series]) -> bool:
    """Whether the last row is labelled as a total, or holds nothing but the sums of its columns."""
    if not columns or (size := len(columns[0])) < 3:
        return False
    labelled, sums, others, gaps = False, 0, 0, 0
    for column in columns:
        if others and column.dtype.kind in "biuf":
            continue
        cell = tidy(column.iloc[-1])
        if _TOTAL.fullmatch(cell):
            labelled |= not Cells(column.iloc[:-1]).where(lambda item: bool(_TOTAL.fullmatch(str(item)))).any()
        elif others:  # some cell is no sum, so only a label can make this a total
            continue
        elif not _DIGITS.fullmatch(cell) and Cells(column.iloc[-1:]).empty()[0]:
            gaps += not Cells(column.iloc[:-1]).empty().any()
        elif size > 5 and _DIGITS.fullmatch(cell):
            is_text = column.dtype.kind not in "iuf"
            read = pd.to_numeric(column.astype(str).str.replace(",", "."), errors="coerce") if is_text else column
            numbers = read.to_numpy(dtype=float, na_value=np.nan)
            above = numbers[:-1][np.isfinite(numbers[:-1])]
            is_sum = int(np.count_nonzero(above)) > 3 and math.isclose(above.sum(), numbers[-1], rel_tol=1e-6)
            sums, others = sums + is_sum, others + (not is_sum)
        else:
            others += 1
    return bool(labelled or (sums and not others and (gaps or sums > 1)))
