"""Checks of whether the rates change with the time in a state, with the clock, or from subject to subject.

Each asks whether the intervals between rows would be likelier if the hazards in them were multiplied by something
that was known at their start, or by a function of time. The scores are exact under any recording of the states.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from bayeshiv.components.delay_checks import binned
from bayeshiv.components.group_effects import GroupEffects
from bayeshiv.components.score_tests import STEP, Scores, differences
from bayeshiv.core.goodness import Finding, Tally, Test
from bayeshiv.core.likelihood import ROW_EFFECT
from bayeshiv.core.parameters import Level, Values
from bayeshiv.numerics import NUMPY
from bayeshiv.numerics.compiled import kernel
from bayeshiv.results.parametric import ParametricFit

from .constraints import Slot
from .likelihood import PanelLikelihood

_PACE = "hazard_pace"
#: The edges of the bins of time, in multiples of its mean at a change of state.
_EDGES = np.array([0, 0.1, 0.3, 0.6, 1.0, 1.7, np.inf])
_MIDDLES = np.array([0.05, 0.2, 0.45, 0.8, 1.3, 2.4])


@dataclass(frozen=True)
class Remedies:
    """What a model offers. `stay` has places for a state and its phases, and `subjects` for a column."""

    stay: str = "phases={{{!r}: {}}}"
    clock: str = '`breakpoints`, or clock="weibull"'
    transition: str = "`breakpoints`"
    regular: str = "`phases`"
    subjects: str = 'group_effects="{}", or `covariates`'


@kernel
def edge_chances(
    begins: np.ndarray, origin: np.ndarray, state: np.ndarray, logs: np.ndarray, first: np.ndarray, count: int
) -> np.ndarray:
    """The chance of each edge of a `Trellis`, given all of its subject's rows."""
    chances, states = np.zeros(len(logs)), np.zeros((len(first), count))
    for point in range(len(first)):
        top, total = -1e300, 1e-300
        for e in range(begins[point], begins[point + 1]):
            top = max(top, logs[e])
        for e in range(begins[point], begins[point + 1]):
            chances[e] = math.exp(logs[e] - top) * (1.0 if first[point] else states[point - 1, origin[e]])
            total += chances[e]
        for e in range(begins[point], begins[point + 1]):
            chances[e] /= total
            states[point, state[e]] += chances[e]
    smoothed = np.zeros((len(first), count))
    for point in range(len(first) - 1, -1, -1):
        for e in range(begins[point], begins[point + 1]):
            if point + 1 < len(first) and not first[point + 1]:
                chances[e] *= smoothed[point, state[e]] / (states[point, state[e]] + 1e-300)
            if not first[point]:
                smoothed[point - 1, origin[e]] += chances[e]
    return chances


def _slopes(item: PanelLikelihood, batch: Values) -> np.ndarray:
    """Of the interval that ends at each row: by Fisher's identity, the mean of those of its edges."""
    trellis, scheme, free = item.trellis, item.scheme, item._free(NUMPY, batch)
    size = len(item._pattern_rows) * len(scheme.phases.arcs[0])
    if ROW_EFFECT not in batch:
        free = np.hstack([free, np.zeros((len(free), size))])
    free[:, -size:] += batch[_PACE]
    logs = np.array([item._evaluate(own, False)[2] for own in np.ascontiguousarray(free)])
    slopes, factors = differences(logs), trellis.factors
    if len(factors) == len(trellis.first):
        return sum(slopes.take(places, axis=0) for places in factors.T if places.any()) + np.zeros((len(factors), 1))
    weights, size = np.maximum(logs[0], -1e250).take(factors) @ np.ones(3), scheme.phases.graph.size
    chances = edge_chances(trellis.begins, trellis.origin, trellis.state, weights, trellis.first, size)
    shape = len(trellis.first), len(slopes)
    return sparse.csr_array((chances.repeat(3), factors.ravel(), 3 * trellis.begins), shape) @ slopes


class _Intervals:
    """The interval that ends at each row: what was known at its start, and whether it ended in a change."""

    def __init__(self, likelihood: Any, values: Values, remedies: Remedies, untimed: int) -> None:
        """An entry into the state `untimed` does not follow the clock of the other transitions."""
        item, self.scheme, self.remedies = getattr(likelihood, "inner", likelihood), likelihood.scheme, remedies
        self.points = points = item.panel.cut(self.scheme.terms.breakpoints)
        places, self.starts, self.weight = np.arange(len(points)), np.flatnonzero(points.first), points.weight
        paces = {_PACE: np.array([[0.0], [STEP]])}
        self.scores = Scores(likelihood, values, partial(_slopes, item), paces, points.row, self.weight, self.starts)
        self.pace, self.before = self.scores.departures[:, 0].copy(), places - ~points.first
        code = points.code if points is item.panel else points.code[np.maximum.accumulate(places * (points.code >= 0))]
        self.state = code[self.before]
        changed = code != self.state
        self.entered = np.maximum.accumulate(places * (changed | points.first))[self.before]
        self.changed, self.timed = changed & (code != untimed), points.entry & ~points.first & (code != untimed)
        # With a marker, the states may never be recorded.
        self.moves = self.weight * (self.pace**2 if self.scheme.marker else self.changed)
        self.left = np.bincount(self.state, self.moves)
        self.states = np.flatnonzero(self.left)
        #: The times on the scale on which all hazards are constant; none does that for a shape for each transition.
        self.shape = self.scheme.full(values)[-2] if self.scheme.weibull else 1.0
        self.end = points.time if self.shape == 1 else points.time**self.shape
        self.start = self.end[self.before]

    def _usual(self, each: np.ndarray) -> np.ndarray:
        """The mean at the changes from each state."""
        return np.bincount(self.state, self.moves * each) / (self.left + 1e-300) + 1e-300

    def _trend(self, zero: np.ndarray | float, offset: np.ndarray | float) -> np.ndarray:
        """The score for multiplying all hazards by a power of `offset` + the time since `zero`."""
        low, high = (self.start - zero) / offset + 1, (self.end - zero) / offset + 1
        if self.scheme.separate_shapes:
            return np.log(low) * self.pace
        last, width = np.log(high), np.maximum((high - low) / low, 1e-12)
        return last * self.pace + (np.log1p(width) / width - 1) * (self.pace - self.timed)

    def _by_state(self, scores: np.ndarray) -> np.ndarray:
        return ((self.state == self.states[:, None]) * scores).T

    def _tally(
        self, axis: str, at: np.ndarray, shares: np.ndarray, ends: np.ndarray, noun: str = "changes of state"
    ) -> Tally:
        """`shares` is how much of each interval lies in each bin, and `ends` marks the bin in which it ends."""
        # One interval may span several moves.
        steps, timed = self.changed * np.maximum(np.ceil(self.pace), 1), self.timed[:, None]
        seen, scores = (ends * timed + shares * (own[:, None] - timed) for own in (steps, self.pace))
        return Tally(axis, "time" if axis.startswith("time") else "", at, *self.scores.counts(seen, scores), noun)

    def _over_time(self, axis: str, zero: np.ndarray, state: int | None, shift: float = 0.0) -> Tally:
        """By the time since `zero`, for the intervals that start in that state."""
        kept, time = (self.state == state) | (state is None), self.points.time
        scale = np.average(time - zero, weights=self.moves * kept)
        edges, end = zero[:, None] + scale * _EDGES, time[:, None]
        passed = np.minimum(np.maximum(edges, end[self.before]), end) ** self.shape
        shares = np.diff(passed) / (passed[:, -1:] - passed[:, :1] + 1e-300)
        ends = (edges[:, :-1] < end) & (end <= edges[:, 1:])
        noun = "changes of state" if state is None else f"changes from state {self.scheme.recording.codes[state]}"
        return self._tally(axis, shift + scale * _MIDDLES, shares * kept[:, None], ends * kept[:, None], noun)

    def stays(self) -> Finding:
        scheme, zero = self.scheme, self.end[self.entered]
        trend = self._trend(zero, 0.1 * self._usual(self.end - zero)[self.state])
        test = self.scores.test(self._by_state(trend - 2 * self.pace), self.left[self.states])
        name, remedy = scheme.recording.codes[state := int(self.states[test.worst])], self.remedies.transition
        if state < scheme.graph.size:
            remedy = self.remedies.stay.format(int(name) if name.isdigit() else name, scheme.phases.counts[state] + 1)
        tally = partial(
            self._over_time, f"time since state {name} was first seen", self.points.time[self.entered], state
        )
        return Finding("stays", f"hazards that change with the time spent in state {name}", remedy, test, tally)

    def clock(self) -> Finding:
        zero, first = self.end.min(), self.points.time.min()
        scale = self.moves @ (self.end - zero) / self.left.sum()
        early, late = self._trend(zero, 0.1 * scale) - 2 * self.pace, self._trend(zero, 3 * scale) - self.pace / 4
        test = self.scores.test(
            np.column_stack([self._by_state(early), late]), np.append(self.left[self.states], self.left.sum())
        )
        state = int(self.states[test.worst]) if test.worst < len(self.states) else None
        remedy = self.remedies.transition if self.scheme.weibull else self.remedies.clock
        tally = partial(self._over_time, "time", np.full(len(early), first), state, first)
        return Finding("clock", "hazards that change over time in a way that the model lacks", remedy, test, tally)

    def transitions(self, rates: dict[int, Slot]) -> Finding:
        each, start = self.scores.own[:, list(rates)], self.points.time[self.before]
        each = each / np.where([slot.name == "death_rate" for slot in rates.values()], 1, self.shape)
        since = start - start.min()
        test = self.scores.test(each * np.log(since / (since.mean() + 1e-300) + 0.5)[:, None], self.weight @ each**2)

        def tally() -> Tally:
            bins, at = binned(start, self.weight * ~self.points.first)
            own = bins * each[:, test.worst, None]
            return Tally("time", "time", at, *self.scores.counts(np.maximum(own, 0), own), "moves of that kind")

        fault = f"a trend over time in {list(rates.values())[test.worst]}"
        return Finding("transitions", fault, self.remedies.transition, test, tally)

    def subjects(self, column: str) -> Finding:
        length = self.end - self.start
        crude = (self.left / (np.bincount(self.state, self.weight * length) + 1e-300))[self.state] * length
        first = self.starts[self.points.subject]
        seen, expected = ((sums := np.cumsum(own))[self.before] - sums[first] for own in (self.changed, crude))
        speed = (seen - expected) / (2 + expected)
        test = self.scores.test((speed * self.pace)[:, None], self.moves @ (speed != 0))

        def tally() -> Tally:
            bins, at = binned(1 + speed, self.weight * ~self.points.first)
            return self._tally("subject's earlier pace against the usual", at, bins, bins)

        fault, remedy = (
            "subjects who are quicker or slower than others throughout",
            self.remedies.subjects.format(column),
        )
        if self.weight @ (speed * self.pace) < 0:
            fault = "subjects who make up for a slow start, or the reverse"
            remedy = f"{self.remedies.regular}, and check that no visit was prompted by a change of state"
        return Finding("subjects", fault, remedy, test, tally)

    def marker(self, means: list[int]) -> Finding:
        marker, points = self.scheme.marker, self.points
        last = np.where(points.first, np.nan, points.marker[self.before])
        directions = np.nan_to_num((last - marker.centre) / marker.spread)[:, None] * self.scores.own[:, means]
        test = self.scores.test(directions, self.weight @ np.isfinite(last + points.marker))
        fault = f"values of {marker.column} that follow the last one even within a state"
        return Finding("marker", fault, "more states in `transitions`", test)


def findings(
    fit: ParametricFit, level: Level, remedies: Remedies | None = None, untimed: int = -1
) -> Iterator[Finding]:
    likelihood = fit.study.strata[level]
    if likelihood.panel is None:
        yield Finding.none("This model has no data.")
        return
    rows, scheme = _Intervals(likelihood, fit.checked_point(level), remedies or Remedies(), untimed), likelihood.scheme
    if not len(rows.states):
        yield Finding.none("Nobody was seen to change state.")
        return
    yield rows.stays()
    yield rows.clock()
    slots = dict(enumerate(slot for block in scheme.blocks.values() for slot in block))
    rates = {at: slot for at, slot in slots.items() if slot.name.endswith("rate")}
    if rates and len(scheme.graph.labels) > np.count_nonzero(~scheme.graph.absorbing):
        yield rows.transitions(rates)
    if isinstance(likelihood, GroupEffects):
        yield Finding("subjects", "subjects who differ", "", Test(why_not="The group effects allow for that."))
    else:
        yield rows.subjects(fit.study.arguments["subject"])
    if means := [at for at, slot in slots.items() if slot.name.endswith("marker_mean")]:
        yield rows.marker(means)
