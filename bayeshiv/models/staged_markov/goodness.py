"""Checks of whether the rates change with the time in a state, with the clock, or from subject to subject.

Each asks whether the intervals between rows would be likelier if the hazards in them were multiplied by something
that was known at their start, or by a function of time. The scores are exact under any recording of the states.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayeshiv.components.delay_checks import binned
from bayeshiv.components.group_effects import GroupEffects
from bayeshiv.components.score_tests import STEP, Scores, tallied, term_slopes
from bayeshiv.core.goodness import ALARM, KEY, Finding, Tally, Test
from bayeshiv.core.likelihood import ROW_EFFECT, Likelihood
from bayeshiv.core.parameters import Level, Values
from bayeshiv.numerics import NUMPY
from bayeshiv.results.parametric import ParametricFit

from .constraints import Slot
from .departures import at_changes, edge_chances, interval_slopes, spells, subject_scores
from .likelihood import PanelLikelihood
from .marker import Marker
from .panel import Panel

_PACE = "hazard_pace"
_PACES = {_PACE: np.array([[0.0], [STEP]])}
#: The edges of the bins of time, in multiples of its mean at a change of state.
_EDGES = np.array([0, 0.1, 0.3, 0.6, 1.0, 1.7, np.inf])
_MIDDLES = np.array([0.05, 0.2, 0.45, 0.8, 1.3, 2.4])


@dataclass(frozen=True)
class Remedies:
    """What a model offers. `stay` has places for a state and its phases."""

    stay: str = "phases={{{!r}: {}}}"
    clock: str = '`breakpoints`, or clock="weibull"'
    transition: str = "`breakpoints`"
    regular: str = "`phases`"


_REMEDIES = Remedies()


def _slopes(item: PanelLikelihood, batch: Values) -> np.ndarray:
    trellis, scheme, phases, free = item.trellis, item.scheme, item.scheme.phases, item._free(NUMPY, batch)
    size = len(item._pattern_rows) * (count := len(phases.arcs[0]))
    if ROW_EFFECT not in batch:
        free = np.concatenate([free, np.zeros((len(free), size))], axis=1)
    free[:, -size:] += batch[_PACE]
    # Where each transition has a rate of its own and no more, the pace is the sum of their steps.
    plain = not (scheme.weibull or phases or scheme.layout.derives) and scheme.slots[:count].tolist() == [*range(count)]
    logs = np.empty((len(free), item._uses.shape[1]))
    for at, own in enumerate(np.ascontiguousarray(free)[: len(free) - plain]):
        logs[at] = item._evaluate(own, False)[2]
    if plain:
        logs[-1] = logs[1 : count + 1].sum(axis=0) - (count - 1) * logs[0]
    if len(trellis.factors) == len(trellis.first):
        chances = np.ones(len(trellis.first))
    else:
        weights = np.maximum(logs[0], -1e250).take(trellis.factors) @ np.ones(3)
        chances = edge_chances(trellis.begins, trellis.origin, trellis.state, weights, trellis.first, phases.graph.size)
    return interval_slopes(logs, STEP, trellis.begins, trellis.factors, chances)


def _said(test: Test, rising: str, falling: str) -> Test:
    """With the way in which it is off, for a note that then has no need of the picture's counts."""
    if not test.p_value <= ALARM:
        return test
    way = rising if test.change > 0 else falling
    return replace(test, meaning=f"{way}, and the hazard is typically off by about {{}}", located=True)


class _Intervals:
    """The interval that ends at each row: what was known at its start, and whether it ended in a change."""

    def __init__(
        self, likelihood: Likelihood, item: PanelLikelihood, panel: Panel, values: Values, untimed: int
    ) -> None:
        """An entry into the state `untimed` does not follow the clock of the other transitions."""
        self.scheme = scheme = item.scheme
        self.points = points = panel.cut(scheme.terms.breakpoints)
        self.slopes = term_slopes(likelihood, values, partial(_slopes, item), _PACES, points.row)
        self.pace, self.weight = self.slopes[:, -1], points.weight
        known = spells(points.code, points.first, points.entry, untimed)
        self.state, self.entered, self.changed, self.timed = known
        # With a marker, the states may never be recorded.
        self.moves = self.weight * (self.pace**2 if scheme.marker else self.changed)
        # The times on the scale on which all hazards are constant; none does that for a shape for each transition.
        self.shape = scheme.full(values)[-2] if scheme.weibull else 1.0
        end = points.time if self.shape == 1 else points.time**self.shape
        end = end - end.min()
        left, crude, units = at_changes(self.state, self.entered, self.moves, self.weight, end)
        self.left = left.tolist()
        self.total = sum(self.left)
        own, self.trends, self.frail, self.speed = subject_scores(
            self.slopes, points.subject, *known, end, units, crude, bool(scheme.separate_shapes)
        )
        self.starts, size = np.flatnonzero(points.first), self.slopes.shape[1]
        subjects = points.row[self.starts], self.weight[self.starts]
        self.scores, self.own_trends = (
            Scores(likelihood, own[:, : size - 1], own[:, size - 1], *subjects),
            own[:, size:],
        )

    @property
    def before(self) -> np.ndarray:
        return np.arange(len(self.points)) - ~self.points.first

    def _tally(
        self, axis: str, at: np.ndarray, shares: np.ndarray, ends: np.ndarray, noun: str = "changes of state"
    ) -> Tally:
        """`shares` is how much of each interval lies in each bin, and `ends` marks the bin in which it ends."""
        # One interval may span several moves.
        steps, timed = self.changed * np.maximum(np.ceil(self.pace), 1), self.timed[:, None]
        seen, scores = (ends * timed + shares * (own[:, None] - timed) for own in (steps, self.pace))
        return Tally(axis, "time" if axis.startswith("time") else "", at, *tallied(self.weight, seen, scores), noun)

    def _over_time(self, state: int | None, in_state: bool = False) -> Tally:
        """By the time, or by the time `in_state`, for the intervals that start in that state."""
        kept, time = (self.state == state) | (state is None), self.points.time
        name, shift = "" if state is None else self.scheme.recording.codes[state], 0 if in_state else time.min()
        zero = time[self.entered] if in_state else np.full(len(time), shift)
        scale = np.average(time - zero, weights=self.moves * kept)
        edges, end = zero[:, None] + scale * _EDGES, time[:, None]
        passed = np.minimum(np.maximum(edges, end[self.before]), end) ** self.shape
        shares = np.diff(passed) / (passed[:, -1:] - passed[:, :1] + 1e-300)
        ends = (edges[:, :-1] < end) & (end <= edges[:, 1:])
        axis = f"time since state {name} was first seen" if in_state else "time"
        noun = "changes of state" if state is None else f"changes from state {name}"
        return self._tally(axis, shift + scale * _MIDDLES, shares * kept[:, None], ends * kept[:, None], noun)

    def stays(self, remedies: Remedies) -> Finding:
        scheme, test = self.scheme, self.scores.test(self.trends[:, : len(self.left)], self.left)
        name, remedy = scheme.recording.codes[state := test.worst], remedies.transition
        if state < scheme.graph.size:
            remedy = remedies.stay.format(int(name) if name.isdigit() else name, scheme.phases.counts[state] + 1)
        test = _said(test, "They rise as the stay goes on", "They fall as the stay goes on")
        fault = f"hazards that change with the time spent in state {name}"
        return Finding("stays", fault, remedy, test, partial(self._over_time, state, True))

    def clock(self, remedies: Remedies, frailty: str) -> Finding:
        test = self.scores.test(self.trends[:, len(self.left) :], [self.total, *self.left, self.total], lead=True)
        state = test.worst - 1 if 0 < test.worst <= len(self.left) else None
        which = "They" if state is None else f"Those from state {self.scheme.recording.codes[state]}"
        if self.scheme.weibull:
            test = _said(test, *[f"{which} bend away from the Weibull clock"] * 2)
        else:
            test = _said(test, f"{which} rise", f"{which} fall")
        remedy = remedies.transition if self.scheme.weibull else remedies.clock
        if frailty and (test.change < 0 or self.scheme.weibull):
            remedy += f". Subjects who differ look much the same, since the quick move first: try also {frailty}"
        fault = "hazards that change over time in a way that the model lacks"
        return Finding("clock", fault, remedy, test, partial(self._over_time, state), KEY)

    def transitions(self, remedies: Remedies, rates: dict[int, Slot]) -> Finding:
        information = (self.weight @ self.slopes**2).tolist()
        events = [information[at] / (1 if slot.name == "death_rate" else self.shape**2) for at, slot in rates.items()]
        test = self.scores.test(self.own_trends[:, list(rates)], events)
        at, slot = list(rates.items())[test.worst]

        def tally() -> Tally:
            bins, times = binned(self.points.time[self.before], self.weight * ~self.points.first)
            own = bins * self.slopes[:, at, None] / (1 if slot.name == "death_rate" else self.shape)
            return Tally("time", "time", times, *tallied(self.weight, np.maximum(own, 0), own), "moves of that kind")

        test = _said(test, "It rises against the fit", "It falls against the fit")
        return Finding("transitions", f"a trend over time in {slot}", remedies.transition, test, tally, KEY)

    def subjects(self, remedies: Remedies, remedy: str) -> Finding:
        test = self.scores.test(self.frail[:, None], [self.moves @ (self.speed != 0)])
        test = _said(test, "An early change foretells a quicker one", "An early change foretells a slower one")

        def tally() -> Tally:
            bins, at = binned(1 + self.speed, self.weight * ~self.points.first)
            return self._tally("subject's earlier pace against the usual", at, bins, bins)

        fault = "subjects who are quicker or slower than others throughout"
        if test.change < 0:
            fault = "subjects who make up for a slow start, or the reverse"
            remedy = f"{remedies.regular}, and check that no visit was prompted by a change of state"
        return Finding("subjects", fault, remedy, test, tally)

    def marker(self, marker: Marker, means: list[int]) -> Finding:
        points = self.points
        last = np.where(points.first, np.nan, points.marker[self.before])
        directions = np.nan_to_num((last - marker.centre) / marker.spread)[:, None] * self.slopes[:, means]
        pairs = self.weight * np.isfinite(last + points.marker)
        test = self.scores.test(np.add.reduceat(directions, self.starts), [pairs.sum()] * len(means))
        fault = f"values of {marker.column} that follow the last one even within a state"
        # The score for a shift of all the means is each value's residual, over the states that it may be in.
        now = self.slopes[:, means].sum(axis=1)
        earlier = now[self.before]
        alike = pairs @ (now * earlier) / np.sqrt((pairs @ now**2) * (pairs @ earlier**2) + 1e-300)
        meaning = "Neighbouring residuals have a correlation of {}"
        test = replace(test, size=abs(alike), meaning=meaning, tolerance=0.1, located=True)

        def tally() -> Tally:
            bins, at = binned(earlier / np.sqrt(np.average(earlier**2, weights=pairs)), pairs)
            share, counts = np.average(now > 0, weights=pairs), pairs @ bins
            above = (pairs * (now > 0)) @ bins, share * counts, share * (1 - share) * counts
            return Tally("last residual, in standard deviations", "", at, *above, "values above their state's mean")

        return Finding("marker", fault, "more states in `transitions`", test, tally)


def findings(fit: ParametricFit, level: Level, remedies: Remedies = _REMEDIES, untimed: int = -1) -> Iterator[Finding]:
    likelihood = fit.study.strata[level]
    item: PanelLikelihood = getattr(likelihood, "inner", likelihood)
    if item.panel is None:
        yield Finding.none("This model has no data.")
        return
    rows, scheme = _Intervals(likelihood, item, item.panel, fit.checked_point(level), untimed), item.scheme
    if not rows.total:
        yield Finding.none("Nobody was seen to change state.")
        return
    grouped = isinstance(likelihood, GroupEffects)
    frailty = "" if grouped else f'group_effects="{fit.study.arguments["subject"]}", or `covariates`'
    yield rows.stays(remedies)
    yield rows.clock(remedies, frailty)
    slots = dict(enumerate(slot for block in scheme.blocks.values() for slot in block))
    rates = {at: slot for at, slot in slots.items() if slot.name.endswith("rate")}
    if rates and len(scheme.graph.labels) > np.count_nonzero(~scheme.graph.absorbing):
        yield rows.transitions(remedies, rates)
    if grouped:
        yield Finding("subjects", "subjects who differ", "", Test(why_not="The group effects allow for that."))
    else:
        yield rows.subjects(remedies, frailty)
    if scheme.marker and (means := [at for at, slot in slots.items() if slot.name.endswith("marker_mean")]):
        yield rows.marker(scheme.marker, means)
