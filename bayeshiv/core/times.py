"""The times at which a user asks for a curve."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.errors import DataError
from bayeshiv.files.cells import microseconds
from bayeshiv.files.dates import AmbiguousDate, parse_date
from bayeshiv.limits import within_limit
from bayeshiv.units import Clock


def read_times(clock: Clock, at: Any, calendar: bool, limit: bool = True) -> np.ndarray:
    """A user's `at` as numbers on the model's clock."""
    items = np.atleast_1d(np.asarray(at, dtype=object if calendar and clock.dated and np.ndim(at) == 0 else None))
    if limit:
        within_limit("grid points", items.size, "Give fewer times in `at`.")
    wanted = "dates such as '2020-06-30'" if calendar and clock.dated else "finite numbers"
    try:
        if calendar and clock.dated:
            starts = [parse_date(item).start for item in items]  # type: ignore[union-attr]
            local = [microseconds(start.replace(tzinfo=None), pd.Timedelta(0)) for start in starts]
            times = clock.from_microseconds(np.array(local))
        elif clock.unit and not calendar and pd.api.types.infer_dtype(items.ravel()).startswith("timedelta"):
            times = clock.from_microseconds(np.asarray(pd.to_timedelta(items) / pd.Timedelta(microseconds=1)))
        else:
            times = items.astype(float) if items.dtype.kind not in "Mm" else np.array([np.nan])
    except (AmbiguousDate, AttributeError, TypeError, ValueError):
        times = np.array([np.nan])
    if times.ndim != 1 or not times.size or not np.isfinite(times).all():
        raise DataError(f"`at` must be one or more {wanted}, not {str(at)[:60]!r}.")
    return times
