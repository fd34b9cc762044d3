"""Rows that are not records."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from .cells import Cells
from .source import tidy

_TOTAL = re.compile(r"(grand |sub-?)?(totals?|totaal|sum)( ?[:(].*)?", re.IGNORECASE)


def blank_rows(frame: pd.DataFrame) -> np.ndarray:
    blank = np.ones(len(frame), dtype=bool)
    for place in range(frame.shape[1]):
        if blank.any():
            cells = Cells(frame.iloc[blank, place])
            empty = cells.series.isna().to_numpy()
            blank[blank] = empty if cells.is_numeric else empty | cells.where(lambda value: value == "")
    return blank


def ends_in_total(frame: pd.DataFrame) -> bool:
    """Whether the last row is labelled as a total, or holds nothing but the sums of its columns."""
    if len(frame) < 3:
        return False
    labelled, sums, others, gaps = False, 0, 0, 0
    for place in range(frame.shape[1]):
        column = frame.iloc[:, place]
        cell = tidy(column.iloc[-1])
        if _TOTAL.fullmatch(cell):
            labelled |= not Cells(column.iloc[:-1]).where(lambda item: bool(_TOTAL.fullmatch(str(item)))).any()
        elif others:  # some cell is no sum, so only a label can make this a total
            continue
        elif Cells(column.iloc[-1:]).empty()[0]:
            gaps += not Cells(column.iloc[:-1]).empty().any()
        elif len(frame) > 5 and re.fullmatch(r"[0-9.,]+", cell):
            head = column.iloc[:-1] if column.dtype.kind in "iuf" else column.iloc[:-1].astype(str)
            head = head if column.dtype.kind in "iuf" else head.str.replace(",", ".")
            above = pd.to_numeric(head, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
            above, value = above[np.isfinite(above)], pd.to_numeric(cell.replace(",", "."), errors="coerce")
            is_sum = bool(np.count_nonzero(above) > 3 and np.isclose(above.sum(), value, rtol=1e-6, atol=0))
            sums, others = sums + is_sum, others + (not is_sum)
        else:
            others += 1
    return bool(labelled or (sums and not others and (gaps or sums > 1)))
