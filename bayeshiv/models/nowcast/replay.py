"""A nowcast as it would have been made on an earlier date."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.errors import DataError
from bayeshiv.notes import quietly
from bayeshiv.results.backtest import quantiles_of
from bayeshiv.results.fit import Fit, Fittable

from .npmle import ChainLadder
from .study import NowcastStudy

#: A default date has at least this many periods behind it, and lies within this many of the latest.
_LEAST_KNOWN, _REACH = 7, 180


def past_dates(study: NowcastStudy, count: int, width: int = 1) -> np.ndarray:
    """The last moments of up to so many periods whose final counts the table holds, spread evenly over the latest."""
    calendar = study.setup.calendar
    known = np.flatnonzero(~np.isnan(next(iter(study.setup.eventual.values()))))
    known = known[known >= max(_LEAST_KNOWN, width - 1)][-_REACH:]
    gap = -(-len(known) // count)
    periods = known[:: -max(gap + (calendar.daily and gap % 7 == 0), 1)][::-1]  # all weekdays take their turn
    return calendar.ticks.times(calendar.first + calendar.length * (periods + 1) - 1)


def replayed(
    model: Fittable, time: float, fitted: Callable[[Fittable], Fit], horizons: Sequence[int] | None, width: int
) -> dict[str, Any]:
    """One date's part of a `Backtest`. A horizon is how many periods before the last one the predicted one lies."""
    clock = model.study.clock
    with quietly():
        then = model.remade(now=clock.text(time) if clock.dated else float(time))
        fit = fitted(then)
    setup, calendar = then.study.setup, then.study.setup.calendar
    if calendar.step != model.study.setup.calendar.step:
        raise DataError(f"By {clock.text(time)} too few dates were known to show the periods. Give the model a `step`.")
    back = np.arange(then.study.first.triangle.max_delay) if horizons is None else np.array(horizons)
    back = back[back <= calendar.count - width]
    if not back.size:
        raise DataError(f"On {clock.text(time)} the series was too short for these `horizons` and this `width`.")
    periods, parts = calendar.count - 1 - back, []
    truths = [np.convolve(own, np.ones(width))[periods] for own in then.study.with_total(setup.eventual).values()]
    for own in (fit, ChainLadder.of(then)):
        table = quantiles_of(partial(own.curve, "origins", clock.show(calendar.starts(periods)), width=width))
        parts.append(table.assign(method=own.label, horizon=np.tile(back, len(truths)), truth=np.concatenate(truths)))
    return {
        "predictions": pd.concat(parts).assign(date=clock.show(np.array([time]))[0]),
        "converged": all(note.kind != "not_converged" for note in fit.notes),
    }
