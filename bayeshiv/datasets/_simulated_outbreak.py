"""A simulated outbreak, reported with delays."""

from __future__ import annotations

import numpy as np
import pandas as pd

SOURCE = "Simulated case by case: one wave of an outbreak, with slow weekends and a delay that shortens."
_DAYS = 120


def build() -> pd.DataFrame:
    """Counts by date of onset and of report. Every case is in the table, however late it was reported."""
    # NumPy promises that this generator's stream never changes, so the data set is the same everywhere.
    rng, days = np.random.RandomState(2024), np.arange(_DAYS)
    onset = days.repeat(rng.poisson(6 + 110 * np.exp(-(((days - 78) / 22) ** 2))))
    reported = (onset + rng.uniform(size=len(onset)) + rng.gamma(2, 3.2 - 1.2 * onset / _DAYS)).astype(int)
    # Day 0 is a Monday. Most of a weekend's reports wait until the next one.
    waits = (reported % 7 >= 5) & (rng.uniform(size=len(onset)) < 0.75)
    reported = np.where(waits, reported + 7 - reported % 7, reported)
    table = pd.DataFrame({"onset": onset, "reported": reported}).value_counts().sort_index().reset_index(name="cases")
    for column in ("onset", "reported"):
        table[column] = pd.Timestamp("2024-01-29") + pd.to_timedelta(table[column], "D")
    table.attrs = {"source": SOURCE, "unit": "days", "simulated": True}
    return table
