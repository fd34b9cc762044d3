"""New histories under a study's own design. Paths are drawn jump by jump, with no use of the likelihood."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bayeshiv.core.likelihood import ROW_EFFECT
from bayeshiv.core.parameters import Values
from bayeshiv.errors import DataError
from bayeshiv.limits import within_limit
from bayeshiv.numerics import NUMPY
from bayeshiv.numerics.rows import spread

from .data import find_entries
from .misreading import ODDS_RATIO
from .numerics.paths import walk
from .panel import Panel
from .scheme import Scheme

_MOST_JUMPS = 300_000_000
#: The cohort of a model with no data: this many subjects, each seen this many times over the span.
SUBJECTS, VISITS = 500, 16


class Design:
    """Subjects keep their first state, covariates, visit times, and the visits that could tell only a set."""

    def __init__(self, scheme: Scheme, panel: Panel | None) -> None:
        self.scheme = scheme
        self.panel = _regular_cohort(scheme) if panel is None else panel

    @cached_property
    def schedule(self) -> Panel:
        """The visits that each subject would have had, whatever happened to them."""
        recording = self.scheme.recording
        panel = self.panel.repeated(self.panel.weight[self.panel.first])
        # A subject's last row starts no interval, so the covariates that held up to it go on holding.
        rows = np.arange(len(panel))
        holder = np.where(panel.last & ~panel.first, rows - 1, rows)
        panel = panel.take(
            rows, row=panel.row[holder], design=panel.design[holder], conditions=panel.conditions[holder]
        )
        ended = panel.last & ~panel.first & recording.ends[panel.code]
        same = np.all(panel.design == np.roll(panel.design, 1, axis=0), axis=1)
        is_visit = ~panel.entry | ~same | (panel.last & ~ended)

        # Nobody knows how long those who were absorbed would have been followed, or when they would have been seen.
        gaps = np.diff(panel.time, prepend=0.0)[~panel.first & ~panel.entry]
        longest = panel.elapsed.max()
        gap = max(np.median(gaps), longest / 100) if len(gaps) and not recording.exact.all() else 2 * longest
        ends = panel.time - panel.elapsed
        ends[panel.last] += _follow_up(panel.elapsed[panel.last], ended[panel.last])
        latest = panel.time[np.maximum.accumulate(np.where(is_visit, rows, 0))]
        more = np.where(ended & (ends - latest > 1e-9 * longest), np.maximum(np.round((ends - latest) / gap), 1), 0)
        within_limit("simulated rows", len(panel) + more.sum(), "Simulate from a smaller table.")
        source, step = spread(1 + more.astype(np.int64))
        added = step > 0
        times = latest[source] + (ends - latest)[source] * step / np.maximum(more[source], 1)
        # Of a marker, a schedule keeps only whether it is measured. It is at every visit in place of a death.
        new = added | (ended[source] & (recording.blank is not None))
        code, marker = np.where(new, recording.blank or 0, panel.code[source]), np.where(new, 0, panel.marker[source])
        schedule = panel.take(source, time=np.where(added, times, panel.time[source]), code=code, marker=marker)
        return schedule.take(np.flatnonzero(added | is_visit[source]))

    @cached_property
    def _points(self) -> Panel:
        return self.schedule.cut(self.scheme.terms.breakpoints)

    @cached_property
    def _dated(self) -> np.ndarray:
        """The chance that an entry to each state gets a row: outside `exact_entry`, as often as in the data."""
        panel, recording = self.panel, self.scheme.recording
        arrivals = panel.weight * (~panel.first & (panel.entry | (panel.code != np.roll(panel.code, 1))))
        dated, seen = (
            np.bincount(panel.code, weight, len(recording.codes)) @ recording.members
            for weight in (arrivals * panel.entry, arrivals)
        )
        return np.where(recording.exact, 1.0, dated / np.maximum(seen, 1))

    def cohort(self, values: Values, rng: np.random.Generator) -> Panel:
        """Each history ends at its last visit, or when an absorbing state is first recorded."""
        recording, points = self.scheme.recording, self._points
        full = self.scheme.full(values)
        named = self.scheme.named(NUMPY, full)
        point, time, state, entered = self._histories(points, full, values.get(ROW_EFFECT), rng)
        holder = point - entered
        first = points.first[point] & ~entered
        seen = self._read(state, points.conditions[holder], first, named, rng)
        planned = points.code[point]
        code = np.where(~entered & recording.members[planned, seen], planned, seen)
        marker = np.full(len(point), np.nan)
        if self.scheme.marker:
            measured = np.flatnonzero(~recording.exact[state] & ~entered & np.isfinite(points.marker[point]))
            normal = np.cumsum(~recording.exact)[state[measured]] - 1
            marker[measured] = rng.normal(named["marker_mean"][normal], named["marker_sd"][normal])
        ended = np.cumsum(recording.ends[code]) - recording.ends[code]
        entry = find_entries(code, first, recording) | (entered & ~recording.exact[state])
        panel = points.take(holder, first=first, time=time, code=code, entry=entry, marker=marker)
        return panel.take(np.flatnonzero(ended == ended[first][np.cumsum(first) - 1]))

    def _histories(
        self, points: Panel, full: np.ndarray, row_effect: np.ndarray | None, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For each new row: the point at or after it, its time, its true state, and whether it is an exact entry."""
        scheme, recording, phases = self.scheme, self.scheme.recording, self.scheme.phases
        named, exact = scheme.named(NUMPY, full[None]), (self._dated > 0)[phases.state_of] & phases.is_first
        rates = scheme.operational_rates(full[None], scheme.terms.design(points.design, points.time))
        if row_effect is not None:
            rates = rates * np.exp(row_effect[points.row, None] * scheme.shifted)
        rates = np.array(phases.hidden_rates(rates, named)[0], order="C")
        starts, chances = np.full(len(points), -1), recording.first_chances[points.code[points.first]]
        if recording.estimated:
            chances[:, chances[0] > 0] = named["start_probability"]
        starts[points.first] = phases.first[_choose(chances, rng)]
        # Dates are written to the second.
        resolution = scheme.clock.from_microseconds(2e6) if scheme.clock.dated and exact.any() else 0.0
        clock, seed = (float(full[-2]), scheme.span, float(resolution)), rng.integers(2**63)
        shapes = scheme.shapes(full).copy() if scheme.separate_shapes else np.empty(0)
        rows = np.empty((0, 4))
        count = 2 * len(points)
        while count > len(rows):
            within_limit("simulated rows", count, "Lower the rates of the states in `exact_entry`.")
            rows = np.empty((count, 4))
            chain = points.time, starts, rates, phases.graph.source, phases.graph.target, exact
            count = walk(np.random.default_rng(seed), *chain, clock, shapes, float(full[-1]), _MOST_JUMPS, rows)
        if count < 0:
            raise DataError(f"These rates make more than {_MOST_JUMPS:,} moves, too many to simulate. Lower them.")
        point, time, entered = rows[:count, 0].astype(np.int64), rows[:count, 1], rows[:count, 3] > 0
        state = phases.state_of[rows[:count, 2].astype(np.int64)]
        kept, doubtful = (points.code[point] >= 0) | entered, entered & (self._dated[state] < 1)
        kept[doubtful] = rng.random(doubtful.sum()) < self._dated[state[doubtful]]
        return point[kept], time[kept], state[kept], entered[kept]

    def _read(
        self, state: np.ndarray, conditions: np.ndarray, first: np.ndarray, named: Values, rng: np.random.Generator
    ) -> np.ndarray:
        """Each true state as it is seen."""
        recording, size = self.scheme.recording, self.scheme.graph.size
        if not recording.misreads:
            return state
        right = 1 - np.bincount([true for true, _ in recording.misreads], named["misclassification"], size)
        odds = np.diag(np.maximum(right, 0))[state]
        effects = named.get(ODDS_RATIO, np.empty(0)).reshape(len(recording.misreads), conditions.shape[1])
        for (true, seen), chance, effect in zip(recording.misreads, named["misclassification"], effects, strict=True):
            odds[state == true, seen] = chance * np.exp(np.minimum(conditions[state == true] @ effect, 600))
        return np.where(first & (not recording.first_is_misread), state, _choose(odds, rng))


def _choose(chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One column for each row."""
    totals = np.cumsum(chances, axis=1)
    return np.argmax(totals > rng.random((len(chances), 1)) * totals[:, -1:], axis=1)


def _follow_up(lengths: np.ndarray, ended: np.ndarray) -> np.ndarray:
    """How long each subject would have been followed: for one who was absorbed, a longer time drawn from
    the reverse Kaplan–Meier estimate. The draw is the same in every simulation, as a design must be."""
    order = np.lexsort((~ended, lengths))
    followed = np.cumprod(1 - ~ended[order] / np.arange(len(order), 0, -1))
    level = followed * np.random.default_rng(0).random(len(order))
    drawn = lengths[order][np.minimum(np.searchsorted(-followed, -level, side="right"), len(order) - 1)]
    result = lengths.copy()
    result[order] = np.where(ended[order], drawn, lengths[order])
    return result


def _regular_cohort(scheme: Scheme) -> Panel:
    size = SUBJECTS * VISITS
    time = np.tile(np.linspace(0, scheme.span, VISITS), SUBJECTS)
    code, zeros = np.full(size, scheme.origin), np.zeros(size)
    rows, none = np.arange(size), np.zeros((size, 0))
    return Panel(
        rows, time == 0, time, zeros, code, zeros > 0, none, np.ones(size), rows // VISITS, zeros * np.nan, none
    )
