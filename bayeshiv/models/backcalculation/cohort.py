"""The two regressions that estimate a treatment era from a clinic's cohort."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayeshiv.errors import DataError, listing
from bayeshiv.files import Table, column_names
from bayeshiv.files.table import READING
from bayeshiv.numerics import NUMPY
from bayeshiv.units import Clock

from .mappings import keyed
from .numerics import gumbel


@dataclass(frozen=True, eq=False)
class Regression:
    """`estimates` has `estimate` and `se` by term. `arguments` rebuild it from the cleaned table."""

    estimates: pd.DataFrame
    arguments: dict[str, Any]


def _table(given: dict[str, Any], columns: list[str], clock: Clock) -> Table:
    names = column_names(**{key: given[key] for key in columns})
    return Table(given["data"], names, unit=clock.unit, **{key: given[key] for key in READING})


def _cleaned(given: dict[str, Any], table: Table) -> dict[str, Any]:
    return {key: value for key, value in given.items() if key not in READING} | {"data": table.kept()}


def _stage_terms(name: str, table: Table, column: str | None, stages: int, used: np.ndarray) -> np.ndarray:
    """Indicators of the stages after the first, or no columns. It finishes the table."""
    if column is None:
        table.finish()
        return np.empty((len(table), 0))
    if stages == 1:
        raise DataError(f"`{name}.stage` needs an incubation with stages, and no `kappa`.")
    stage = table.counts(column)
    table.problem((stage < 1) | (stage > stages), column, f"a stage is a number from 1 to {stages}", "Correct it.")
    table.finish()
    if absent := sorted(set(range(1, stages + 1)) - set(stage[used])):
        raise DataError(f"`{name}` has nobody in stage {listing(absent)}. Leave `stage` out, or merge stages.")
    return (stage[:, None] == np.arange(2, stages + 1)).astype(float)


def _maximise(name: str, loglik: Callable[[np.ndarray], float], start: np.ndarray, remedy: str) -> Any:
    """The maximum over parameters of order 1, and their covariance."""
    size = max(abs(loglik(start)), 1.0)
    options = {"ftol": 1e-15, "gtol": 1e-10}
    bounds = [(-30, 30)] * len(start)
    point = optimize.minimize(lambda x: -loglik(x) / size, start, jac="3-point", bounds=bounds, options=options).x
    steps = 1e-3 * np.eye(len(point))
    corners = [[[loglik(point + a + s * b) - loglik(point - a + s * b) for b in steps] for a in steps] for s in (1, -1)]
    information = (np.array(corners[1]) - np.array(corners[0])) / 4e-6
    if not np.isfinite(information).all() or np.abs(point).max() > 29 or np.linalg.eigvalsh(information)[0] < 1e-2:
        raise DataError(f"The cohort in `{name}` does not determine its regression. {remedy}")
    return point, np.linalg.inv(information)


def fit_uptake(name: str, given: object, stages: int, clock: Clock) -> tuple[np.ndarray, np.ndarray, Regression]:
    """Logistic regression of the share on treatment on calendar time and stage.

    Returns times, the shares at them by stage, and the regression.
    """
    given = keyed(name, given, ["data", "time", "treated"], ["total", "stage", "until", *READING])
    table = _table(given, ["time", "treated", "total", "stage"], clock)
    time, treated = table.times(given["time"]).left, table.counts(given["treated"])
    total = table.weights(given["total"])
    remedy = "Give 0 or 1 for each person, or name the column with each row's number of people as `total`."
    table.problem(treated > total, given["treated"], "more are treated than there are people", remedy)
    by_stage = _stage_terms(name, table, given["stage"], stages, total > 0)
    if table.clock.dated != clock.dated:
        raise DataError(f"The times in `{name}` and the periods must both be dates, or both numbers.")
    first = time.min()
    last = time.max() if given["until"] is None else table.moment(f"{name}.until", given["until"], end=False)
    given["until"] = table.moment_text(f"{name}.until", given["until"])
    if last <= first:
        raise DataError(f"`{name}` needs two or more times, and an `until` after the first of them.")
    design = np.column_stack([np.ones(len(time)), (np.minimum(time, last) - first) / (last - first), by_stage])

    def loglik(point: np.ndarray) -> float:
        return float(treated @ (design @ point) - total @ np.logaddexp(0, design @ point))

    remedy = "It needs treated and untreated people at several times, and in every stage."
    point, covariance = _maximise(name, loglik, np.zeros(design.shape[1]), remedy)
    steps = np.linspace(0, 1, 49)
    shares = special.expit(point[0] + point[1] * steps[:, None] + np.pad(point[2:], (stages - len(point[2:]), 0)))
    terms = [f"log odds at {clock.text(first)}", f"log odds ratio {clock.per_unit}"]
    terms += [f"log odds ratio, stage {stage + 2}" for stage in range(by_stage.shape[1])]
    units = np.array([1, 1 / (last - first), *np.ones(by_stage.shape[1])])
    estimates = pd.DataFrame({"estimate": point * units, "se": np.sqrt(np.diag(covariance)) * units}, terms)
    return first + steps * (last - first), shares, Regression(estimates, _cleaned(given, table))


def fit_times(name: str, given: object, stages: int, clock: Clock) -> tuple[dict[str, np.ndarray], float, Regression]:
    """Interval-censored Gumbel regression: an intercept for each leg, and stage effects and a scale that all share.

    Returns each leg's locations by stage, the scale, and the regression.
    """
    given = keyed(name, given, ["data", "time", "leg"], ["stage", *READING])
    table = _table(given, ["time", "leg", "stage"], clock)
    window, legs = table.window(f"{name}.time", given["time"]), table.labels(given["leg"])
    if table.clock.dated:
        table.fail(f"`{name}.time` is the time spent on the leg, so it takes numbers and not dates.")
    negative = (window.right < 0) | (np.isfinite(window.left) & (window.left < 0))
    table.problem(negative, column_names(time=given["time"]), "a time on treatment cannot be negative", "Correct it.")
    by_stage = _stage_terms(name, table, given["stage"], stages, np.ones(len(table), dtype=bool))
    design = np.column_stack([np.eye(len(legs.categories))[legs.codes], by_stage])
    ended = np.isfinite(window.right)
    span = max(np.max(window.left), np.max(window.right[ended], initial=0.0)) or 1.0
    left, right = np.maximum(window.left, 0) / span, np.where(ended, window.right, 0) / span

    def loglik(point: np.ndarray) -> float:
        location, scale = design @ point[:-1], np.exp(point[-1])
        above = gumbel.log_survival(left, location, scale)
        inside = above + NUMPY.log1mexp(gumbel.log_survival(right, location, scale) - above)
        terms = np.where(left == right, gumbel.log_density(left, location, scale), inside)
        return float(np.where(ended, terms, above).sum())

    remedy = "It needs several people who reach the end of each leg, and some in every stage."
    if not design[ended].any(axis=0).all():
        raise DataError(f"The cohort in `{name}` does not determine its regression. {remedy}")
    count = len(legs.categories)
    start = np.concatenate([np.full(count, np.mean(np.maximum(left, right))), np.zeros(by_stage.shape[1]), [-1.0]])
    point, covariance = _maximise(name, loglik, start, remedy)
    values = span * np.append(point[:-1], np.exp(point[-1]))
    errors = np.sqrt(np.diag(covariance)) * np.append(np.full(len(point) - 1, span), values[-1])
    effects = np.pad(values[count:-1], (stages - by_stage.shape[1], 0))
    terms = [f"location, {leg}" for leg in legs.categories]
    terms += [*(f"shift, stage {stage + 2}" for stage in range(by_stage.shape[1])), "scale"]
    estimates = pd.DataFrame({"estimate": values, "se": errors}, terms)
    locations = {leg: values[place] + effects for place, leg in enumerate(legs.categories)}
    return locations, float(values[-1]), Regression(estimates, _cleaned(given, table))
