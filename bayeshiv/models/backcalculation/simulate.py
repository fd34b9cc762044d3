"""New counts for a study's own table."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayeshiv.core.parameters import Level, Values
from bayeshiv.errors import DataError

from .study import CountStudy


def simulated_table(study: CountStudy, values: Mapping[Level, Values], rng: np.random.Generator) -> pd.DataFrame:
    """The table with other counts in the periods that have one."""
    assert study.data is not None
    column = study.arguments["count"]
    counts = study.data[column].to_numpy(dtype=float, copy=True)
    for level, likelihood in study.strata.items():
        counts[likelihood.table_rows] = likelihood.replicate(values[level], rng)
        if counts[likelihood.table_rows].max() > 1e15:
            raise DataError("These values give over 10^15 diagnoses in a period. Give fewer `infections`.")
    return study.data.assign(**{column: counts})
