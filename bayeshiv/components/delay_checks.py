"""Checks of a delay from censored or truncated subjects: its family's shape, and what it changes with."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from bayeshiv.core.goodness import KEY, Finding, Tally, Test
from bayeshiv.core.likelihood import Likelihood
from bayeshiv.core.parameters import Values
from bayeshiv.families import Family
from bayeshiv.numerics import NUMPY, Array, Namespace

from .delay import Delay
from .score_tests import FEWEST, STEP, TOO_FEW, Scores, differences, smooth_contrasts, tallied, term_slopes

_BEND = "hazard_bend"
#: The shares of the events at which the hazard may step up or down.
SHARES = np.array([0.03, 0.12, 0.28, 0.5, 0.72, 0.88, 0.97])
_BINS = 6


@dataclass(frozen=True)
class Bent(Family):
    """A distribution whose hazard is multiplied by 1 + `tilt` once its cumulative hazard is past `knot` ± `width`.

    With `backwards` it is the hazard in reverse time, which is the one that right-truncated data show. All its
    delays are divided by `haste`.
    """

    base: Family
    knot: Array
    width: Array
    tilt: Array
    haste: Array
    backwards: bool

    def __post_init__(self) -> None:
        pass

    def expanded(self, axes: int = 1) -> Self:
        own = {name: getattr(self, name)[(..., *[None] * axes)] for name in ("knot", "width", "tilt", "haste")}
        return replace(self, base=self.base.expanded(axes), **own)

    def _bend(self, t: Array) -> tuple[Array, Array, Array]:
        """The cumulative hazard, what the bend adds to it, and the slope of that in it."""
        total = np.minimum(-(self.base.inner_log_cdf(t) if self.backwards else self.base.inner_log_survival(t)), 1e100)
        root = np.sqrt((total - self.knot) ** 2 + self.width**2)
        mean = 1 + (total - 2 * self.knot) / (root + np.hypot(self.knot, self.width))
        return total, self.tilt / 2 * total * mean, self.tilt / 2 * (1 + (total - self.knot) / root)

    def _tail(self, t: Array, own: bool) -> Array:
        total, added, _ = self._bend(t * self.haste)
        return -total - added if own else NUMPY.log1mexp(np.minimum(-total - added, -1e-300))

    def inner_log_survival(self, t: Array) -> Array:
        return self._tail(t, not self.backwards)

    def inner_log_cdf(self, t: Array) -> Array:
        return self._tail(t, self.backwards)

    def inner_log_density(self, t: Array) -> Array:
        _, added, slope = self._bend(t := t * self.haste)
        return self.base.inner_log_density(t) - added + np.log((1 + slope) * self.haste)


@dataclass(frozen=True, eq=False)
class Bendable:
    """Stands in for a likelihood's `Delay`, and reads a bend among the values."""

    inner: Delay
    backwards: bool

    def __getattr__(self, name: str) -> Any:
        return getattr(self.inner, name)

    def member(self, xp: Namespace, values: Values, design: Array | None = None) -> Family:
        knot, width, tilt, haste = (values[_BEND][..., at, None] for at in range(4))
        return Bent(self.inner.member(xp, values, design), knot, width, tilt, haste, self.backwards)


@dataclass(frozen=True, eq=False)
class Delays:
    """Each distinct row's rough delay, whether that `ended`, its time of origin, and its row in the user's table."""

    rough: np.ndarray
    ended: np.ndarray
    origin: np.ndarray
    design: np.ndarray
    weight: np.ndarray
    source: np.ndarray


def quantiles(values: np.ndarray, weight: np.ndarray, shares: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    totals = np.cumsum(weight[order])
    return values[order[np.searchsorted(totals, shares * totals[-1])]]


def binned(values: np.ndarray, weight: np.ndarray, count: int = _BINS) -> tuple[np.ndarray, np.ndarray]:
    """Which of up to `count` bins of about equal weight each value is in, shape (values, bins); and their means."""
    edges = np.unique(quantiles(values, weight, np.arange(1, count) / count))
    member = np.searchsorted(edges, values)[:, None] == np.arange(len(edges) + 1)
    member = member[:, weight @ member > 0]
    return member, (weight * values) @ member / (weight @ member)


def ranks(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """From −1 to 1."""
    place = np.unique(values, return_inverse=True)[1]
    each = np.bincount(place, weight)
    return ((2 * np.cumsum(each) - each) / each.sum() - 1)[place]


def _powers(knots: np.ndarray) -> np.ndarray | None:
    """Ever smaller polynomials in the log cumulative hazard, over the bins between the `knots`.

    The usual families differ most in their tails, which these stretch. In reverse time so few are at risk there that
    false alarms would grow.
    """
    if len(knots) < 3:
        return None
    logs = np.log(np.maximum(knots, 1e-12))
    edges = np.concatenate([[2 * logs[0] - logs[1]], logs, [2 * logs[-1] - logs[-2]]])
    middles, order = edges[1:] + edges[:-1], np.arange(len(knots) + 1)
    return np.linalg.qr((middles - middles.mean())[:, None] ** order)[0] * 0.7**order


def shape_finding(delay: Delay, test: Test, tally: Callable[[], Tally] | None = None) -> Finding:
    name = delay.family.name
    remedy = "more `knots`" if name == "spline" else 'family="spline"'
    return Finding("shape", f"a delay whose shape the {name} family does not have", remedy, test, tally, KEY)


def drift_finding(remedy: str, test: Test, tally: Callable[[], Tally] | None = None) -> Finding:
    """The test's first direction adds to the log delay from −1 at the earliest origins to 1 at the latest.

    Truncation can hide nearly all of a large drift, so its size is that of the drift, and not of what shows.
    """
    if test.worst == 0 and not test.why_not:
        change = float(np.expm1(np.clip(2 * test.change, -3, 3)))
        meaning = f"The latest origins have delays about {{}} {'longer' if change > 0 else 'shorter'} than the earliest"
        test = replace(test, size=abs(change), meaning=meaning, located=True)
    return Finding("drift", "a delay that changes with the time of origin", remedy, test, tally, KEY)


def delay_findings(
    likelihood: Likelihood,
    values: Values,
    terms: Callable[[Values], np.ndarray],
    delay: Bendable,
    member: Callable[[np.ndarray | None], Family],
    rows: Delays,
    drift_remedy: str,
    why_no_drift: str = "",
) -> Iterator[Finding]:
    """`terms` gives each row's log-likelihood under `delay`, given its origin. `member` is the fit, for a design."""
    ended = rows.weight * rows.ended
    if (events := ended.sum()) < FEWEST:
        yield shape_finding(delay.inner, TOO_FEW)
        return
    fitted = member(rows.design if delay.varies else None)
    total = np.clip(-(fitted.log_cdf if delay.backwards else fitted.log_survival)(rows.rough), 0, 1e3)
    knots = np.unique(quantiles(total, ended, SHARES))
    widths = 0.3 * np.gradient(knots) if len(knots) > 1 else 0.3 * knots + 1e-9
    # The model itself, a factor on the whole hazard, one from each knot on, and a factor on the delay.
    bends = np.array(
        [
            [-1, -1, *knots, -1],
            [1e-9, 1e-9, *widths, 1e-9],
            [0, *[STEP] * (len(knots) + 1), 0],
            [*[1] * (len(knots) + 2), 1 - STEP],
        ]
    )
    slopes = term_slopes(likelihood, values, lambda batch: differences(terms(batch)), {_BEND: bends.T}, rows.source)
    own, steps, longer = slopes[:, : -len(knots) - 2], slopes[:, -len(knots) - 2 : -1], slopes[:, -1]
    whole, by_bin = steps[:, 0], -np.diff(steps, axis=1, append=0)
    scores, tilt = (
        Scores(likelihood, own, whole, rows.source, rows.weight),
        by_bin @ smooth_contrasts(len(knots) + 1)[:, 1],
    )

    def by_delay(kept: np.ndarray | bool = True, noun: str = "events") -> Tally:
        gaps = total[:, None] - bends[0, 1:-1]
        seen = -np.diff(rows.ended[:, None] * (1 + gaps / np.hypot(gaps, bends[1, 1:-1])) / 2, axis=1, append=0)
        middles = (rows.weight * rows.rough) @ seen / (rows.weight @ seen)
        return Tally("delay", "time", middles, *tallied(rows.weight * kept, seen, by_bin), noun)

    def by_origin() -> Tally:
        bins, at = binned(rows.origin, ended)
        counts = tallied(rows.weight, bins * rows.ended[:, None], bins * whole[:, None])
        return Tally("time of origin", "calendar", at, *counts, "events" + " in reverse time" * delay.backwards)

    test = scores.smooth_test(by_bin, events, None if delay.backwards else _powers(knots))
    yield shape_finding(delay.inner, test, by_delay)
    if why_no_drift:
        yield drift_finding(drift_remedy, Test(why_not=why_no_drift))
    else:
        later = ranks(rows.origin, ended + 1e-9)
        directions = later[:, None] * np.column_stack([longer, tilt, later * longer])
        yield drift_finding(drift_remedy, scores.test(directions, [events] * 3, lead=True), by_origin)

    if covariates := delay.covariates:
        design = rows.design[:, : len(covariates.terms)]
        design = design - ended @ design / events
        # The events on the rarer side of a term are those that say how its effect changes.
        bearing = np.minimum(ended @ (design > 0), ended @ (design <= 0))
        test = scores.test(design * tilt[:, None], bearing.tolist())
        term, column = covariates.terms[test.worst], covariates.column_of[test.worst]
        tally = partial(by_delay, design[:, test.worst] > 0, f"events with a high {term}")
        fault = f"an effect of {column} that changes along the delay"
        yield Finding("effects", fault, f"groups of {column} in `by`, or another `family`", test, tally)
