"""Draw origins and delays, keep those that the study would sample, and censor them as it would."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayeshiv.components.delay import Delay
from bayeshiv.core.parameters import Values
from bayeshiv.limits import within_limit
from bayeshiv.numerics import NUMPY

from .data import Records
from .design import Design
from .origins import Estimated, Growth, Uniform

_TRIES = 30
_CELLS = 256


class _Subjects:
    """The times of each subject, at one set of values."""

    def __init__(self, rows: Records, delay: Delay, origins: Uniform, values: Values) -> None:
        self.rows, self.delay, self.origins, self.values = rows, delay, origins, values
        self.first, self.last = rows.origin_left, rows.origin_right
        if isinstance(origins, Estimated):
            self.first, self.last = rows.sampled_origins(origins.edges)
        self.rate = 0.0
        if isinstance(origins, Growth):
            self.rate = float(values["growth_rate"][0]) if origins.rate is None else origins.rate

    def origin_at(self, share: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """The quantiles of the origin within (first, last]."""
        if isinstance(self.origins, Estimated):
            edges = self.origins.edges
            passed = np.append(0, np.cumsum(self.origins.shares(self.values) + 1e-12))[np.isfinite(edges)]
            edges, whole = edges[np.isfinite(edges)], 1 + 1e-12 * (len(edges) - 1)
            low, high = np.interp(first, edges, passed), np.where(last < np.inf, np.interp(last, edges, passed), whole)
            return np.clip(np.interp(low + share * (high - low), passed, edges, right=np.inf), first, last)
        bend = -abs(self.rate) * (last - first)
        steep = bend < -1e-9
        part = np.where(steep, np.log1p(share * np.expm1(bend)) / np.where(steep, bend, 1.0), share)
        return last - part * (last - first) if self.rate >= 0 else first + part * (last - first)

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        rows = self.rows
        origin, event, waiting = np.empty(len(rows)), np.empty(len(rows)), np.arange(len(rows))
        for _ in range(_TRIES):
            member = self.delay.member(NUMPY, self.values, rows.design[waiting])
            origin[waiting] = self.origin_at(rng.random(len(waiting)), self.first[waiting], self.last[waiting])
            event[waiting] = origin[waiting] + member.quantile(rng.random(len(waiting)))
            waiting = waiting[(event[waiting] <= rows.entry[waiting]) | (event[waiting] > rows.until[waiting])]
            if not len(waiting):
                break
        for first in range(0, len(waiting), 2000):
            part = waiting[first : first + 2000]
            origin[part], event[part] = self._draw_rare(part, rng)
        return origin, np.maximum(event, np.nextafter(origin, np.inf))

    def _draw_rare(self, who: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Where being sampled is too rare to wait for: resample fine strata of origins, then invert the delay."""
        entry, until = self.rows.entry[who], self.rows.until[who]
        member = self.delay.member(NUMPY, self.values, self.rows.design[who])
        shares = (np.arange(_CELLS)[:, None] + rng.random((_CELLS, len(who)))) / _CELLS
        options = self.origin_at(shares, self.first[who], np.minimum(self.last[who], until))
        finite = np.where(np.isfinite(options), options, np.where(np.isfinite(entry), entry, 0.0))
        chance = member.log_interval(entry - finite, until - finite)
        origin = options[np.argmax(chance + rng.gumbel(size=chance.shape), axis=0), np.arange(len(who))]
        start = np.where(np.isfinite(origin), origin, entry)
        least, most = np.maximum(entry - start, 0), until - start
        wanted = member.log_interval(least, most) + np.log1p(-rng.random(len(who)))
        # Bisect the log of the time beyond the shortest delay; a delay past the upper end is one that never comes.
        ceiling = np.log(np.clip(most - least, 1e-300, 1e30 * self.delay.span))
        low, high = ceiling - 200, ceiling
        for _ in range(48):
            middle = (low + high) / 2
            reached = member.log_interval(least, least + np.exp(middle)) >= wanted
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return origin, np.clip(origin + least + np.exp(high), np.nextafter(entry, np.inf), until)


def simulate(
    design: Design, counts: np.ndarray, delay: Delay, origins: Uniform, values: Values, rng: np.random.Generator
) -> Records:
    """New subjects of weight 1: `counts` for each of the design's rows."""
    within_limit("simulated rows", counts.sum(), "Simulate from a table with smaller weights.")
    index = np.repeat(np.arange(len(counts)), counts.astype(int))
    rows = replace(design.records[index], weight=np.ones(len(index)))
    subjects = _Subjects(rows, delay, origins, values)
    # Prior draws go far out, where a delay rightly overflows to "never".
    with np.errstate(over="ignore"):
        origin, event = subjects.draw(rng)
    left, right = design.events.censor(event, design.followed_like(index, rng), rng, rows.until, design.horizon)
    if design.origins is None:
        return replace(rows, event_left=left, event_right=right)

    edges = origins.edges
    end = np.minimum(subjects.last, edges[np.isfinite(edges)][-1])
    # Without a share of "later" origins, or once the origin is known to precede entry, testing cannot miss it.
    first, last = design.origins.censor(origin, index, rng, np.where(subjects.last < np.inf, end, np.inf), end.max())
    first = np.maximum(first, subjects.first)
    last = np.where((last == np.inf) & (right < np.inf), np.minimum(right, end), last)
    return replace(rows, origin_left=first, origin_right=last, event_left=left, event_right=right)
