"""New counts for a study's own table."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayeshiv.core.parameters import Level, Values
from bayeshiv.errors import DataError

from .study import CD4Study


def simulated_table(study: CD4Study, values: Mapping[Level, Values], rng: np.random.Generator) -> pd.DataFrame:
    """The table with other counts in the cells that have one. AIDS after `aids_until` is not modelled, and is empty."""
    assert study.data is not None
    arguments, table = study.arguments, study.data.copy()
    for level, item in study.strata.items():
        drawn, rows = item.process.draw(values[level], rng), item.records.rows
        if not drawn["total"].max() < 1e15:
            raise DataError("These values give over 10^15 diagnoses in a period. Give fewer `infections`.")
        columns = {arguments["count"]: drawn["total"], arguments["late"]: drawn["late"]}
        columns |= dict(zip(arguments["cd4"], drawn["strata"].T, strict=True))
        if arguments["aids"] is not None:
            columns[arguments["aids"]] = np.where(np.isnan(item.records.aids), np.nan, drawn["aids"])
        for name, counts in columns.items():
            table.loc[table.index[rows], name] = np.where(table[name].iloc[rows].isna(), np.nan, counts)
    return table
