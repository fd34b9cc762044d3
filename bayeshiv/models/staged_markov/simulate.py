"""New histories under a study's own design. Paths are drawn jump by jump, with no use of the likelihood."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bayeshiv.core.likelihood import ROW_EFFECT
from bayeshiv.core.parameters import Values
from bayeshiv.errors import DataError
from bayeshiv.limits import within_limit
from bayeshiv.numerics.rows import spread

from .data import Panel, find_entries
from .numerics.paths import walk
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
        panel = panel.take(rows, row=panel.row[holder], design=panel.design[holder])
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
        schedule = panel.take(
            source, time=np.where(added, times, panel.time[source]), code=np.where(added, 0, panel.code[source])
        )
        return schedule.take(np.flatnonzero(added | is_visit[source]))

    @cached_property
    def _points(self) -> Panel:
        return self.schedule.cut(self.scheme.terms.breakpoints)

    def cohort(self, values: Values, rng: np.random.Generator) -> Panel:
        """Each history ends at its last visit, or when an absorbing state is first recorded."""
        recording, points = self.scheme.recording, self._points
        point, time, code, entered = self._histories(points, values, rng)
        holder = point - entered
        first = points.first[point] & ~entered
        ended = np.cumsum(recording.ends[code]) - recording.ends[code]
        panel = points.take(holder, first=first, time=time, code=code, entry=find_entries(code, first, recording))
        return panel.take(np.flatnonzero(ended == ended[first][np.cumsum(first) - 1]))

    def _histories(
        self, points: Panel, values: Values, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For each new row: the point at or after it, its time, its code, and whether it is an exact entry."""
        scheme, recording, graph = self.scheme, self.scheme.recording, self.scheme.graph
        full, exact = scheme.full(values), recording.exact
        rates = scheme.operational_rates(full[None], scheme.terms.design(points.design, points.time))[0]
        if ROW_EFFECT in values:
            rates = rates * np.exp(values[ROW_EFFECT][points.row, None] * scheme.shifted)
        starts = np.full(len(points), -1)
        starts[points.first] = _choose(recording.first_chances[points.code[points.first]], rng)
        # Dates are written to the second.
        resolution = scheme.clock.from_microseconds(2e6) if scheme.clock.dated and exact.any() else 0.0
        clock, seed = (float(full[-2]), scheme.span, float(resolution)), rng.integers(2**63)
        rows = np.empty((0, 4))
        count = 2 * len(points)
        while count > len(rows):
            within_limit("simulated rows", count, "Lower the rates of the states in `exact_entry`.")
            rows = np.empty((count, 4))
            chain = points.time, starts, rates, graph.source, graph.target, exact
            count = walk(np.random.default_rng(seed), *chain, clock, float(full[-1]), _MOST_JUMPS, rows)
        if count < 0:
            raise DataError(f"These rates make more than {_MOST_JUMPS:,} moves, too many to simulate. Lower them.")
        rows = rows[:count]
        rows = rows[(points.code[rows[:, 0].astype(np.int64)] >= 0) | (rows[:, 3] > 0)]
        point, seen, entered = rows[:, 0].astype(np.int64), rows[:, 2].astype(np.int64), rows[:, 3] > 0
        if recording.misreads:
            chances = np.zeros((graph.size, graph.size))
            chances[tuple(np.transpose(recording.misreads))] = full[scheme.misreads]
            chances += np.diag(np.maximum(1 - chances.sum(axis=1), 0))
            seen = np.where(points.first[point] & (not recording.first_is_misread), seen, _choose(chances[seen], rng))
        planned = points.code[point]
        return point, rows[:, 1], np.where(~entered & recording.members[planned, seen], planned, seen), entered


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
    return Panel(np.arange(size), time == 0, time, zeros, code, zeros > 0, np.zeros((size, 0)), np.ones(size))
