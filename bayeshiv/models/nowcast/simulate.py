"""New counts for the periods that a nowcast models."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayeshiv.core.parameters import Level, Values
from bayeshiv.errors import DataError
from bayeshiv.limits import within_limit

from .study import NowcastStudy


def simulated_table(study: NowcastStudy, values: Mapping[Level, Values], rng: np.random.Generator) -> pd.DataFrame:
    """What is reported by `now`, in the model's own columns. Each time is the start of its period."""
    given, calendar, parts = study.arguments, study.setup.calendar, []
    for level, item in study.strata.items():
        counts = item.drawn_triangle(values[level], rng)
        if not counts.max() < 1e15:
            raise DataError("These values give over 10^15 cases in a period. Give a lower `level`.")
        origin, delay = np.nonzero(counts)
        weight, origin = counts[origin, delay], origin + calendar.count - item.triangle.size
        part = pd.DataFrame({given["origin"]: study.clock.show(calendar.starts(origin))})
        if given["event"] is None:
            part[given["delay"]] = delay * calendar.step
        else:
            part[given["event"]] = study.clock.show(calendar.starts(origin + delay))
        if given["weight"] is None:
            within_limit("simulated rows", weight.sum(), "Give the model a table of counts, with `weight`.")
            part = part.iloc[np.arange(len(part)).repeat(weight.astype(int))]
        else:
            part[given["weight"]] = weight
        parts.append(part.assign(**{study.by: level}) if study.by else part)
    return pd.concat(parts, ignore_index=True)
