"""The table of counts, from one row for each person."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.errors import DataError, one_of, plural
from bayeshiv.files import Table, column_names
from bayeshiv.limits import within_limit
from bayeshiv.notes import Note

#: The columns of the strata, each named by its lower limit in cells/µL.
CD4_COLUMNS = ("cd4_500", "cd4_350", "cd4_200", "cd4_0")
_LIMITS = (500, 350, 200)
_MONTHS = {"year": 12, "quarter": 3, "month": 1}
_YES, _NO = {"1", "true", "yes", "y"}, {"0", "false", "no", "n"}
_MOST_CELLS = 5000


def counted_cases(
    cases: object, columns: Mapping[str, Any], step: str, reading: Mapping[str, Any]
) -> tuple[pd.DataFrame, list[Note]]:
    """`columns` names `diagnosed`, `cd4`, `late`, `died` and `by`. Times that are numbers are calendar years."""
    months = _MONTHS[one_of("`step`:", step, list(_MONTHS))]
    for name, column in columns.items():
        if not isinstance(column, str) and (column is not None or name not in ("died", "by")):
            raise DataError(f"`{name}` takes one column name, not {str(column)[:40]!r}.")
    table = Table(cases, column_names(**columns), unit="years", **reading)
    diagnosed = _months(table, columns["diagnosed"], months, missing=False)
    cells, late, groups = _cells(table, columns["cd4"]), _flags(table, columns["late"]), table.strata(columns["by"])
    died = None if columns["died"] is None else _months(table, columns["died"], months, missing=True)
    if died is not None:
        both = [columns["diagnosed"], columns["died"]]
        table.problem(
            died // months < diagnosed // months, both, "the death comes before the diagnosis", "Correct one."
        )
    table.finish()

    first, last = (int(value // months) for value in (diagnosed.min(), diagnosed.max()))
    within_limit("periods", last - first + 1, f"Check the dates in column {columns['diagnosed']!r}.")
    edges = months * np.arange(first, last + 2)
    ends = edges / 12
    if table.clock.dated:
        ends = (edges - 12 * 1970).astype("datetime64[M]").astype("datetime64[us]")
    stratum = np.where(late | np.isnan(cells), -1, np.sum(cells[:, None] < np.array(_LIMITS), axis=1))
    kinds = {"hiv": True, **{name: stratum == at for at, name in enumerate(CD4_COLUMNS)}, "hiv_aids": late}
    parts = []
    for level, own in groups.items():
        counts = {name: np.histogram(diagnosed[own & kind], edges)[0] for name, kind in kinds.items()}
        counts |= {} if died is None else {"deaths": np.histogram(died[own & (died < edges[-1])], edges)[0]}
        parts.append(pd.DataFrame({"start": ends[:-1], "end": ends[1:]} | counts))
        if level is not None:
            if columns["by"] in parts[-1]:
                raise DataError(f"The table of counts has a column {columns['by']!r} of its own. Rename `by`.")
            parts[-1][columns["by"]] = pd.Categorical([level] * len(parts[-1]), list(groups))
    frame = pd.concat(parts, ignore_index=True)
    frame.attrs = dict(table.about)
    return frame, [*table.notes, *_part_periods(diagnosed, edges, step)]


def _months(table: Table, column: str, step: int, missing: bool) -> np.ndarray:
    """Months since the year 0, with the fraction of each. A time must not be vaguer than a `step`."""
    window = table.times(column, missing=missing)
    if not table.clock.dated:
        known = window.left[~np.isnan(window.left)]
        if step < 12 and len(known) and not np.any(known % 1):
            table.fail(f'Column {column!r} holds whole years, so `step` must be "year".')
        return 12 * window.left + 1e-6
    ends = []
    for times in (window.left, np.maximum(window.left, window.right - 1e-6)):
        dates = pd.DatetimeIndex(table.clock.show(times))
        ends.append((12 * dates.year + dates.month - 1 + (dates.day - 1) / 31).to_numpy(dtype=float))
    table.problem(ends[0] // step < ends[1] // step, column, "the date spans several periods", "Give a longer `step`.")
    return (ends[0] + ends[1]) / 2


def _cells(table: Table, column: str) -> np.ndarray:
    cells = table.numbers(column, missing=True)
    table.problem(cells < 0, column, "a CD4 count cannot be negative", "Empty the cell if the count is unknown.")
    remedy = "Give cells per µL, or empty the cell if the count is unknown."
    table.problem(cells > _MOST_CELLS, column, f"no CD4 count is above {_MOST_CELLS:,}", remedy)
    known = cells[(cells >= 0) & (cells <= _MOST_CELLS)]
    high = np.quantile(known, 0.9) if len(known) else np.inf
    if high < 5:
        table.fail(
            f"Column {column!r} is nearly all below 5, so it looks like × 10⁹/L or a share of lymphocytes. Give cells "
            "per µL: multiply × 10⁹/L by 1,000. A percentage cannot be used."
        )
    elif high <= 100:
        table.fail(f"Column {column!r} is nearly all at most 100, so it looks like percentages. Give cells per µL.")
    else:
        cause = "this CD4 count looks like × 10⁹/L, unlike the others"
        table.problem((cells < 3) & (cells % 1 > 0) & (np.sum(known % 1 > 0) < len(known) / 2), column, cause, remedy)
    return cells


def _flags(table: Table, column: str) -> np.ndarray:
    labels = table.labels(column)
    words = np.array([*(str(label).casefold() for label in labels.categories), "no"])[labels.codes]
    remedy = "Give 1 or yes for someone who had AIDS when diagnosed, and 0 or no for anyone else."
    table.problem(~np.isin(words, list(_YES | _NO)), column, "this is neither yes nor no", remedy)
    return np.isin(words, list(_YES))


def _part_periods(months: np.ndarray, edges: np.ndarray, step: str) -> list[Note]:
    """Notes if the records seem to start or stop within a period, whose count would then read as a fall."""
    notes, length = [], edges[1] - edges[0]
    shares = (months - edges[0]) / length
    for which, own in (("first", 1 - shares[shares < 1]), ("last", shares[shares >= len(edges) - 2] % 1)):
        # Times that only name their month or year lie alike in every period.
        whole = np.max(1 - shares % 1 if which == "first" else shares % 1)
        if (covered := own.max() / whole) < 0.95 and covered ** len(own) < 1e-3:
            message = (
                f"The {plural(len(own), 'record')} of the {which} {step} cover only {covered:.0%} of it, but it is "
                "fitted as whole. Leave them out, or count the diagnoses yourself and give that period's true ends."
            )
            notes.append(Note("check_design", message))
    return notes
