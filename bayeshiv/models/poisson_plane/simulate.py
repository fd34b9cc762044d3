"""Simulated cases as a table with the user's own columns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.core.parameters import Level
from bayeshiv.core.study import Study
from bayeshiv.limits import within_limit
from bayeshiv.units import DAYS

from .cases import Cases, Plane
from .study import Setup


def _calendar(windows: np.ndarray, plane: Plane) -> np.ndarray:
    """Numbers as they are; with dates, the first day of each window."""
    if not plane.clock.dated:
        return windows[:, 0]
    dates = plane.clock.show(windows[:, 0])
    whole_days = np.all(np.diff(windows) * DAYS[plane.clock.units] > 0.99)
    return dates.astype("datetime64[D]").astype("datetime64[us]") if whole_days else dates


def simulated_table(drawn: Mapping[Level, Cases], study: Study[Any, Setup]) -> pd.DataFrame:
    """Times are exact, or on a grid exact to the period; a pair of columns gets the same time twice."""
    given, covariates, plane = study.arguments, study.setup.covariates, study.setup.plane
    frames = []
    for level, cases in drawn.items():
        if given["weight"] is None:
            within_limit("simulated rows", cases.weight.sum(), "Lower `expected_cases`.")
            cases = cases.take(np.arange(len(cases)).repeat(cases.weight.astype(int)))
        else:
            cases = cases.distinct() if len(cases) else cases
        delay = cases.second[:, 0] - (0 if cases.is_delay else cases.origin[:, 0])
        times = {"origin": _calendar(cases.origin, plane), "event": _calendar(cases.event, plane), "delay": delay}
        times["report"] = None if cases.report is None else _calendar(cases.report, plane)
        columns: dict[str, Any] = {}
        for role, values in times.items():
            columns |= dict.fromkeys([given[role]] if isinstance(given[role], str) else given[role] or (), values)
        columns |= covariates.decode(cases.design)
        if (group := given["group_effects"]) and study.data is not None:  # the design ends in each case's own row
            columns[group] = study.data[group].to_numpy()[cases.design[:, -1].astype(int)]
        columns |= {
            name: values for name, values in ((given["by"], level), (given["weight"], cases.weight.astype(int))) if name
        }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)
