"""A back-calculation's forecast of diagnoses, as it would have been made before a past period."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.components.count_noise import count_quantile
from bayeshiv.core.likelihood import select
from bayeshiv.core.parameters import Level
from bayeshiv.core.study import Study
from bayeshiv.errors import DataError
from bayeshiv.files import column_names
from bayeshiv.models.base import Model
from bayeshiv.notes import quietly
from bayeshiv.results.backtest import QUANTILES, SHARES, quantiles_of
from bayeshiv.results.fit import Fit, Fittable

_LEAST_KNOWN, _DRAWS = 5, 1000


def _whole_counts(study: Study) -> dict[Level, np.ndarray]:
    """By period; NaN unless fully reported."""
    if study.name == "BackCalculation":
        pairs = {level: (item.series.counts, item.series.reported) for level, item in study.strata.items()}
    else:
        pairs = {level: (item.records.total, item.records.reported) for level, item in study.strata.items()}
    return {level: np.where(reported == 1, counts, np.nan) for level, (counts, reported) in pairs.items()}


def past_dates(study: Study, count: int, width: int = 1) -> np.ndarray:
    """The starts of the last periods that have a count, in the later half of the series."""
    known = np.flatnonzero(~np.isnan(list(_whole_counts(study).values())).all(axis=0))
    return study.setup.periods.starts[known[max(_LEAST_KNOWN, len(known) // 2) :][-count:]]


def _before(model: Model, first: int, last: int) -> Model:
    """The model up to period `last`, with every count from period `first` on left empty."""
    study, data, periods = model.study, model.data, model.study.setup.periods
    place, given = np.full(len(data), len(periods)), study.arguments
    for item in study.strata.values():
        rows = (item.series if study.name == "BackCalculation" else item.records).rows
        place[rows] = periods.before + np.arange(len(rows))
    counts = column_names(**{key: given.get(key) for key in ("count", "cd4", "late", "aids")})
    data.loc[place >= first, counts] = np.nan
    if study.name == "BackCalculation":
        return model.remade(data[place <= last], forecast_until=None)
    return model.remade(data[place <= last], deaths=None, migration=None, diagnosed_at_start=None)


def _forecast(fit: Any, periods: np.ndarray) -> dict[Level, np.ndarray]:
    """Each group's quantiles, shape (periods, shares)."""
    study, found = fit.study, {}
    if study.name == "BackCalculation":
        at = study.clock.show(study.setup.periods.starts[periods])
        table = quantiles_of(partial(fit.curve, "diagnoses", at, predictive=True))
        return {level: table.loc[table["level"] == (level or ""), QUANTILES].to_numpy() for level in study.strata}
    for level, item in study.strata.items():
        rng = np.random.default_rng(0)
        values = fit.value_draws(level, _DRAWS, rng)
        drawn = [item.process.draw(select(values, at), rng)["total"][periods] for at in range(_DRAWS)]
        found[level] = np.quantile(drawn, SHARES, axis=0).T
    return found


def _carried_forward(counts: np.ndarray, lengths: np.ndarray, first: int, periods: np.ndarray) -> np.ndarray:
    """The last rate, with errors as large as those of a random walk with the series' last five changes."""
    known = np.flatnonzero(~np.isnan(counts[:first]))[-6:]
    if len(known) < 2:
        raise DataError("A forecast needs two or more whole counts before it. Give later times in `at`.")
    rates = (counts[known] + 0.5) / lengths[known]
    excess = np.mean(np.diff(np.log(rates)) ** 2) * (periods - known[-1])
    return count_quantile(SHARES, (rates[-1] * lengths[periods])[:, None], excess[:, None])


def replayed(
    model: Model, time: float, fitted: Callable[[Fittable], Fit], horizons: Sequence[int] | None, width: int
) -> dict[str, Any]:
    """One date's part of a `Backtest`. Horizon 1 is the period that holds `time`."""
    whole, clock, counts = model.study.setup.periods, model.study.clock, _whole_counts(model.study)
    if width != 1 or (horizons is not None and min(horizons) < 1):
        raise DataError(
            "A back-calculation is scored on single periods ahead: `horizons` start at 1, and `width` is 1."
        )
    first = int(np.searchsorted(whole.edges, time + 1e-9, side="right")) - 1
    ahead = np.array(horizons or [1, 2, 3])
    ahead = ahead[first + ahead <= len(whole) - whole.after]
    if first <= whole.before or not ahead.size:
        raise DataError(
            f"`at` has {clock.text(time)}, which leaves no period of the table to fit, or none to forecast."
        )
    periods = first + ahead - 1
    with quietly():
        fit = fitted(_before(model, first, periods[-1]))
        ours = _forecast(fit, periods + fit.study.setup.periods.before - whole.before)
    simple = {level: _carried_forward(own, whole.lengths, first, periods) for level, own in counts.items()}
    columns = {"at": clock.show(whole.starts[periods]), "horizon": ahead, "date": clock.show(whole.starts[[first]])[0]}
    parts = [
        pd.DataFrame(numbers, columns=QUANTILES).assign(
            method=method, level=level or "", truth=counts[level][periods], **columns
        )
        for method, own in ((fit.label, ours), ("Last count", simple))
        for level, numbers in own.items()
    ]
    return {"predictions": pd.concat(parts), "converged": all(note.kind != "not_converged" for note in fit.notes)}
