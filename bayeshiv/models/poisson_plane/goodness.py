"""Checks of the delay, of the intensity's shape, and of whether counts are independent and Poisson."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from bayeshiv.components.count_checks import Counts, spread_finding
from bayeshiv.components.delay_checks import (
    SHARES,
    Bendable,
    Delays,
    binned,
    delay_findings,
    drift_finding,
    quantiles,
    ranks,
    shape_finding,
)
from bayeshiv.components.score_tests import (
    STEP,
    Residuals,
    Scores,
    differences,
    nudged,
    smooth_contrasts,
    tallied,
    term_slopes,
)
from bayeshiv.core.goodness import ALARM, Finding, Tally, Test
from bayeshiv.core.likelihood import Likelihood
from bayeshiv.core.parameters import Level, Values
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.results.parametric import ParametricFit

from .delays import FamilyDelay
from .gridded import GridLikelihood
from .intensity import Smooth
from .likelihood import PlaneLikelihood

_FACTORS = "intensity_factors"
_DRIFT_REMEDY = '`Nowcast` for reports, or the time of origin among the `covariates` with likelihood="truncated"'


def findings(fit: ParametricFit, level: Level) -> Iterator[Finding]:
    likelihood, values = fit.study.strata[level], fit.checked_point(level)
    item = getattr(likelihood, "inner", likelihood)
    if isinstance(likelihood, GridLikelihood) and item.one_each and not item.plane.lag_model and not item.covariates:
        yield from _of_cells(item, values)
    elif not isinstance(item.delay, FamilyDelay):
        yield Finding.none("A free delay is checked only where each case lies in one cell, with no `report`.")
    else:
        yield from _of_delays(likelihood, item, values)
        if item.shape is not None and item.plane.likelihood != "truncated":
            yield _of_origins(likelihood, item, values)
        if isinstance(likelihood, GridLikelihood) and item.one_each and not item.plane.lag_model:
            yield from (own for own in _of_cells(item, values) if own.name in ("overdispersion", "correlation"))


def _intensity_finding(shape: Smooth, test: Test, tally: Tally | Callable[[], Tally]) -> Finding:
    test = replace(test, meaning="Their number is typically off by about {}")
    fault = f"origins that do not follow the {shape.name} intensity"
    return Finding("intensity", fault, 'intensity="random_walk" with a `step`, or likelihood="truncated"', test, tally)


def _rows(item: PlaneLikelihood) -> Delays:
    """One case of each of the likelihood's distinct rows."""
    assert item.members is not None
    given, weight = item._given.take(np.unique(item.members[1], return_index=True)[1]), item.arrays["weight"]
    rough = np.maximum(item._delay_of(given), item.grid.step / 3 if isinstance(item, GridLikelihood) else 0)
    return Delays(rough, weight > 0, given.origin.mean(axis=1), given.design, weight, given.number)


def _terms(item: PlaneLikelihood, batch: Values) -> np.ndarray:
    """Given the number of cases, in which every case would have the same score."""
    return item.pointwise(batch | {name: 1 + 0 * batch[name] for name in {"expected_cases"} & set(batch)})


def _given_origins(item: Any) -> Any:
    """The likelihood given each case's origin and lag, or None where the origins' windows give the delays away."""
    cases, gridded = item._given, isinstance(item, GridLikelihood)
    width, slack = np.diff(cases.origin)[:, 0], item.plane.tolerance
    cut = (cases.origin[:, 1] > cases.event[:, 1] - slack) & (cases.origin[:, 0] < cases.event[:, 0] - slack)
    if cut.any():  # at the event, as the table was read
        low, usual, high = np.quantile(width[~cut], [0.1, 0.5, 0.9]) if not cut.all() else (0, 1, 1)
        if (gridded and not item.one_each) or high - low > 0.15 * usual:
            return None
        ends = np.where(cut, np.maximum(cases.origin[:, 0] + usual, cases.origin[:, 1]), cases.origin[:, 1])
        cases = replace(cases, origin=np.column_stack([cases.origin[:, 0], ends]))
    plane = replace(item.plane, likelihood="truncated", lag_model=item.plane.lag_model and "stratified")
    if not gridded:
        return type(item)(cases, plane, item.shape, item.delay, None)
    own = cases, plane, item.shape, item.delay, None, item.grid, item._given_cells, False
    return GridLikelihood(*own) if item.one_each or not plane.lag_model else None


def _of_delays(likelihood: Likelihood, item: Any, values: Values) -> Iterator[Finding]:
    """Given the origins if that can be, so that a wrong intensity is not taken for a wrong delay."""
    bendable: Any = Bendable(item.delay.delay, backwards=True)
    delay, plane, why_not = replace(item.delay, delay=bendable), item.plane, ""
    if isinstance(item, GridLikelihood) or not item.cases.is_exact:
        conditional = _given_origins(item)
        bent, why_not = (conditional, "") if conditional else (copy.copy(item), "The origins' windows are too wide.")
        bent.delay = delay
        terms, rows = partial(_terms, bent), _rows(bent)
    else:  # no integral, so no second likelihood to build
        rows = _rows(item)
        longest = np.minimum(plane.end - rows.origin - item.cases.lag, plane.max_delay)

        def terms(batch: Values) -> np.ndarray:  # type: ignore[misc]
            seen = delay.seen(NUMPY, batch, item.arrays, rows.design, 0)
            return seen.log_density(rows.rough) - seen.log_cdf(longest)

    member = partial(item.delay.member, NUMPY, values, item.arrays)
    yield from delay_findings(likelihood, values, terms, bendable, member, rows, _DRIFT_REMEDY, why_not)


@dataclass(frozen=True, eq=False)
class _Stepped(Smooth):
    """An intensity with a factor on each bin between the `edges`. The logs of the factors are among the values."""

    edges: np.ndarray

    def bins(self, times: np.ndarray) -> np.ndarray:
        """They overlap, so that the likelihood's own nodes can integrate them."""
        beyond = special.expit((times[..., None] - self.edges) * 50 / self.length)
        return -np.diff(beyond, axis=-1, prepend=1, append=0)

    def log_shape(self, xp: Namespace, values: Values, times: Array, length: Array) -> Array:
        return super().log_shape(xp, values, times, length) + np.tensordot(values[_FACTORS], self.bins(times), (-1, -1))


def _of_origins(likelihood: Likelihood, item: Any, values: Values) -> Finding:
    stepped, rows, start = copy.copy(item), _rows(item), item.plane.start
    edges = np.unique(quantiles(rows.origin, rows.weight, SHARES)) - start
    stepped.shape = _Stepped(item.shape.name, item.shape.length, edges)
    factors = {_FACTORS: STEP * np.eye(len(edges) + 3, len(edges) + 1, -2)}

    slopes = term_slopes(likelihood, values, lambda batch: differences(_terms(stepped, batch)), factors, rows.source)
    own, by_bin = slopes[:, : -len(edges) - 2], slopes[:, -len(edges) - 1 :]
    scores = Scores(likelihood, own, slopes[:, -len(edges) - 2], rows.source, rows.weight)

    def tally() -> Tally:
        seen = stepped.shape.bins(rows.origin - start)
        at = (rows.weight * rows.origin) @ seen / (rows.weight @ seen)
        return Tally("time of origin", "calendar", at, *tallied(rows.weight, seen, by_bin), noun="cases")

    return _intensity_finding(item.shape, scores.smooth_test(by_bin, rows.weight.sum()), tally)


def _of_cells(item: GridLikelihood, values: Values) -> Iterator[Finding]:
    """On the triangle of counts by period and delay, summed over any covariates."""
    family = item.delay if isinstance(item.delay, FamilyDelay) else None
    own = [] if family is None else [x for x in family.parameters if not x.name.endswith("_ratio")]
    levels, masses = item._log_means(nudged([*own, *(item.shape.parameters if item.shape else ())], values))
    tables = np.exp(levels).swapaxes(-1, -2) @ np.exp(masses) + 1e-300
    table = np.zeros(tables.shape[1:])
    np.add.at(table, item._cells[:2], item._cells[2])
    period, step = np.nonzero(item._visible & ((tables[0] > 1e-6) | (table > 0)))
    observed, means = table[period, step], np.maximum(tables[0, period, step], 1e-6)
    slopes = differences(np.log(tables[:, period, step]))
    of_delay = slopes[:, : sum(x.size for x in own)] if family else step[:, None] == np.unique(step)
    excess, labels, grid = float(values.get("overdispersion", [0.0])[0]) ** 2, item.grid.labels, item.grid

    def matched(means: np.ndarray, margin: np.ndarray) -> np.ndarray:
        damping = 1 / (1 + excess * means)
        return (
            means * (np.bincount(margin, observed * damping) / (np.bincount(margin, means * damping) + 1e-300))[margin]
            + 1e-9
        )

    # With a free level for each period and each delay, so that a wrong family or intensity is not taken for noise.
    free = means
    for _ in range(8):
        free = matched(matched(free, step), period)
    counts, report = Counts(observed, free, free + excess * free**2), period + step
    by_report = counts.tally("time of the event", "calendar", labels, report)
    if not item.overdispersed:
        leverage = free / np.bincount(period, free)[period] + free / np.bincount(step, free)[step]
        test = counts.spread(leverage)
        yield spread_finding(test, by_report)
        if test.p_value < ALARM:  # nor noise for a wrong family
            excess = max(float(np.sum((observed - free) ** 2 - free) / np.sum(free**2)), 0.0)
    place = np.full((grid.size + 1, grid.steps + 1), -1)
    place[period, step] = np.arange(len(step))
    beside = place[period + 1, step - 1]
    test = counts.together(
        Residuals(counts.pearson, np.zeros((len(step), 0))), np.flatnonzero(beside >= 0), beside[beside >= 0]
    )
    yield Finding(
        "correlation", "counts that rise and fall together with the period of their event", "`Nowcast`", test, by_report
    )

    given = matched(matched(means, period), period)
    counts = Counts(observed, given, given + excess * given**2)
    weight, starts = counts.reach**2, np.flatnonzero(np.diff(period, prepend=-1))
    row = np.cumsum(np.diff(period, prepend=period[0]) > 0)

    def within(columns: np.ndarray) -> np.ndarray:
        """Given each period's total."""
        return counts.reach * (
            columns - (np.add.reduceat(weight * columns, starts) / np.add.reduceat(weight, starts))[row]
        )

    residuals, events = Residuals.of(counts.pearson, within(of_delay)), float(weight.sum())
    longer, later = ranks(step, weight[:, 0]), ranks(period, weight[:, 0])

    def by_delay() -> Tally:
        bins, at = binned(grid.step * step, given, 12)
        return counts.tally("delay", "time", at, bins.argmax(axis=1))

    def by_origin() -> Tally:
        bins, at = binned(labels[period], given, 12)
        short = np.where((longer < 0) & (np.bincount(period, longer >= 0) > 0)[period], bins.argmax(axis=1), -1)
        return counts.tally("time of origin", "calendar", at, short, "cases with a short delay")

    names, scale = [x.name for x in own for _ in range(x.size)], longer
    if family:
        waves = np.cos(np.pi / 2 * np.outer(1 + longer, np.arange(1, 8))) / np.arange(1, 8)
        yield shape_finding(family.delay, residuals.smooth_test(within(waves), events), by_delay)
        if names.count(size := family.delay.family.size) == 1:
            scale = of_delay[:, names.index(size)]
    # In units of the log of the mean delay, over the delays that can be seen.
    chances = tables[0].sum(axis=0)[step] / np.bincount(step)[step]
    scale = scale * (chances @ step) / (chances @ (scale * (step - np.average(step, weights=chances))) + 1e-300)
    directions = within(scale[:, None] * later[:, None] ** np.arange(1, 4))
    yield drift_finding(_DRIFT_REMEDY, residuals.test(directions, [events] * 3, lead=True), by_origin)

    if item.shape is not None and item.plane.likelihood != "truncated":
        cells = Counts(observed, means, means + excess * means**2)
        fitted = np.column_stack([np.ones(len(step)), slopes, *[of_delay] * (family is None)])
        waves = cells.reach * smooth_contrasts(item.periods)[period, :8]
        test = Residuals.of(cells.pearson, cells.reach * fitted).smooth_test(waves, float(np.sum(cells.reach**2)))
        tally = cells.tally("time of origin", "calendar", labels, period)
        yield (finding := _intensity_finding(item.shape, test, tally))
        totals = Counts(tally.observed, tally.expected + 1e-9, tally.variance + 1e-9)
        test = totals.spread(np.full(len(labels), (len(item.shape.parameters) + 1.0) / item.periods))
        yield replace(finding, name="clusters", fault="periods of origin whose totals vary too much", test=test)
