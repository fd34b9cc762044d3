"""Simulated subjects as a table with the user's own columns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.errors import DataError
from bayeshiv.files.table import column_names
from bayeshiv.units import DAYS, Clock

from .data import Records


def _dates(left: np.ndarray, right: np.ndarray, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    """Whole days where every window is made of them, and otherwise times of day."""
    days = np.array([left, right]) * DAYS[clock.units]
    known = np.isfinite(days)
    days = np.where(known, days, 0.0)
    if np.all(np.abs(days - days.round()) < 1e-6) and np.all(left < right):
        ticks = (days.round() - np.array([[0], [1]])).astype("int64") * 86_400_000_000
    else:
        ticks = (days * 86_400e6).round().astype("int64")
    first, second = np.where(known, ticks.astype("datetime64[us]"), np.datetime64("NaT", "us"))
    return first, second


def simulated_table(
    data: pd.DataFrame, rows: Records, arguments: Mapping[str, Any], clock: Clock, new_origins: bool
) -> pd.DataFrame:
    """A row for each subject: the study's own row, with new windows."""
    rows = rows[np.argsort(rows.source, kind="stable")]
    frame = data.iloc[rows.source].reset_index(drop=True)
    windows = {"origin": (rows.origin_left, rows.origin_right)} if new_origins else {}
    for name, (left, right) in (windows | {"event": (rows.event_left, rows.event_right)}).items():
        columns = [arguments[name]] * 2 if isinstance(arguments[name], str) else arguments[name]
        others = [arguments[role] for role in ("origin", "event", "entry", "observed_until") if role != name]
        if shared := set(columns) & {
            *column_names(used=[item for item in others if isinstance(item, str | list | tuple)])
        }:
            raise DataError(
                f"Column {shared.pop()!r} serves `{name}` and another argument, so it cannot take simulated times. "
                "Give each argument its own copy of the column."
            )
        if columns[0] == columns[1] and np.isinf(right).any():
            raise DataError(
                f"At these values some subjects never have the {name}, which a single `{name}` column cannot say. "
                f"Give `{name}` as a pair of columns, equal where the time is exact."
            )
        ends = _dates(left, right, clock) if clock.dated else np.where(np.isinf([left, right]), np.nan, [left, right])
        for column, end in zip(columns, ends, strict=True):
            frame[column] = end
    if arguments["weight"]:
        frame[arguments["weight"]] = 1
    return frame
