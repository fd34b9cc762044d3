"""Turn a panel into the flat arrays that the kernel reads.

The likelihood is a product over *segments*: the stretches of a history between rows whose state is known.
Most are one edge from state to state. The others sum over their unseen states, node by node, which is the
forward algorithm. Equal factors and equal segments are computed once.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from itertools import pairwise

import numpy as np
import pandas as pd

from bayeshiv.limits import within_limit
from bayeshiv.numerics.rows import collapse, run_starts

from .numerics.paths import list_edges, narrow
from .numerics.sections import EDGE
from .panel import Panel
from .scheme import Scheme

#: log(end / start) of an interval that starts at the origin.
_ENDLESS = 1e200


@dataclass(frozen=True, eq=False)
class Edges:
    """Moves from a state at one row to a state at the next. Nodes are the (row, state) pairs that are possible.

    Attributes
    ----------
    point
        The row that it leads to.
    source, target
        Nodes. The source is −1 at the start of a segment; a segment's last row has one node for all states.
    origin, column
        The entry: the first state, and the last state, plus the number of states for an exact entry.
        `column` is −1 where there is no entry.
    start, end
        Its times, under a Weibull clock.
    log_constant, deaths, exposure
        A further factor, exp(log_constant − d × exposure) × d^deaths, where d is the constant death rate.
    state
        The state at that row. Here and above, a state with phases counts as one for each.
    """

    point: np.ndarray
    source: np.ndarray
    target: np.ndarray
    origin: np.ndarray
    column: np.ndarray
    start: np.ndarray
    end: np.ndarray
    log_constant: np.ndarray
    deaths: np.ndarray
    exposure: np.ndarray
    state: np.ndarray

    def take(self, edges: np.ndarray, **changes: np.ndarray) -> Edges:
        return Edges(**({item.name: getattr(self, item.name)[edges] for item in fields(self)} | changes))

    @classmethod
    def joined(cls, parts: list[Edges]) -> Edges:
        return cls(*(np.concatenate([getattr(part, item.name) for part in parts]) for item in fields(cls)))


@dataclass(frozen=True, eq=False)
class Trellis:
    """Every edge in the order of its point, with the places of its factors among the kernel's logs.

    The edges into point p are begins[p] to begins[p + 1].
    """

    begins: np.ndarray
    origin: np.ndarray
    state: np.ndarray
    factors: np.ndarray
    first: np.ndarray
    is_visit: np.ndarray

    @property
    def last_states(self) -> np.ndarray:
        """Those that are possible at the very last point."""
        return np.unique(self.state[self.begins[-2] :])


@dataclass(frozen=True, eq=False)
class Network:
    """Each subject among the `owners` has a term in its log-likelihood at one of the `places` of the kernel's logs.

    `pattern_rows` gives a row of the user's table for each pattern of covariates.
    """

    index: np.ndarray
    numbers: np.ndarray
    owners: np.ndarray
    places: np.ndarray
    pattern_rows: np.ndarray
    trellis: Trellis


def find_edges(points: Panel, scheme: Scheme) -> tuple[Edges, np.ndarray]:
    """The edges of a panel that is cut at the breakpoints, and the segment of each of its rows."""
    recording, phases, size = scheme.recording, scheme.phases, scheme.phases.graph.size
    support, leads = points.support(recording)[0], phases.hidden(recording).leads
    if phases:
        support = np.array(
            support[:, phases.state_of] & (phases.is_first | ~(points.first | points.entry)[:, None]), order="C"
        )
        narrow(support, points.first, points.entry, leads)
    counts = support.view(np.uint8) @ np.ones(size, dtype=np.int64)
    closes, before = (counts == 1) | points.last, np.where(points.first, 1, np.roll(counts, 1))
    within_limit("grid cells", float(most := before @ counts), "Give fewer `breakpoints`, `state_sets` or rows.")
    table = np.empty((6, most), dtype=np.int64)
    found = list_edges(support, points.first, points.entry, closes, leads, phases.graph.absorbing, table)
    point, source, target, origin, column, state = table[:, :found]
    opening, log_constant, none = np.flatnonzero(points.first[point]), np.zeros(found), np.zeros(found)
    chances = recording.first_chances[points.code[point[opening]], phases.state_of[state[opening]]]
    log_constant[opening] = np.log(chances)
    start, end = (points.time[point - 1], points.time[point]) if scheme.weibull else (none, none)
    edges = Edges(point, source, target, origin.copy(), column, start, end, log_constant, none, none, state.copy())
    return edges, np.cumsum(closes) - closes


def _records(points: Panel, scheme: Scheme, edges: Edges) -> tuple[np.ndarray, ...]:
    """The kernel's runs of distinct records, their markers and their covariates; and each edge's record, or −1."""
    recording, size = scheme.recording, scheme.graph.size
    misread = (points.code >= 0) & np.where(points.first, recording.first_is_misread, bool(recording.misreads))
    code, measured = np.where(misread, points.code, -1), ~np.isnan(points.marker)
    starting, mark = points.first & recording.estimated, np.where(measured, points.marker, 0.0)
    conditions, form = points.conditions * misread[:, None], 4 * (code + 1) + 2 * measured + starting
    rows, kind = _distinct([form, mark, *conditions.T], form > 0)
    # Each record is a kind of row in a true state.
    kind, true = kind[edges.point], scheme.phases.state_of[edges.state]
    cell = np.where(kind < 0, -1, true * len(rows) + kind)
    used = np.bincount(cell + 1, minlength=size * len(rows) + 1)[1:].reshape(size, len(rows)) > 0
    true, kinds = np.nonzero(used)
    rows = rows[kinds]
    begins = run_starts(form[rows] * size + true)
    heads, true = rows[begins], true[begins]
    starts = np.zeros(size, int) if recording.start is None else np.cumsum(recording.start > 0) - 1
    runs = [true, code[heads], np.where(measured[heads], np.cumsum(~recording.exact)[true] - 1, -1)]
    runs += [np.where(starting[heads], starts[true], -1), np.append(begins, len(rows))[1:]]
    return np.column_stack(runs), mark[rows], conditions[rows], np.append(np.cumsum(used) - 1, -1)[cell]


def assemble(
    points: Panel, scheme: Scheme, edges: Edges, segments: np.ndarray, effect_rows: np.ndarray | None
) -> Network:
    """Rows of the table that differ in `effect_rows` share no pattern."""
    recording, graph, layout = scheme.recording, scheme.phases.graph, scheme.layout
    if np.any(edges.target[1:] < edges.target[:-1]):
        edges = edges.take(np.argsort(edges.target, kind="stable"))
    design = scheme.terms.design(points.design, points.time)
    apart = [] if effect_rows is None else [effect_rows[points.row]]
    pattern_rows, pattern = _distinct([*design.T, *apart], ~points.last)

    real = edges.column >= 0
    group = (np.roll(pattern, 1) * graph.size)[edges.point] + edges.origin
    if scheme.weibull:
        start, end = (np.where(real, times, 1.0) for times in (edges.start, edges.end))
        lengths = np.where(start > 0, np.log1p((end - start) / np.maximum(start, 1e-300 * end)), _ENDLESS)
        entry_rows, entry = _distinct([group, edges.column, end, lengths], real)
        lengths, log_ends = lengths[entry_rows], np.log(end[entry_rows] / scheme.span)
    else:
        gaps = _tidied(points.time - np.roll(points.time, 1))
        entry_rows, entry = _distinct([(group * 2 * graph.size + edges.column), _ranks(gaps)[edges.point]], real)
        lengths, log_ends = gaps[edges.point[entry_rows]] / scheme.span, np.zeros(len(entry_rows))
    keys, begins = np.unique(group[entry_rows], return_index=True)
    groups = np.column_stack([*np.divmod(keys, graph.size), begins, np.append(begins, len(entry_rows))[1:]])
    scalars = [edges.log_constant, edges.deaths, edges.exposure]
    scalar_rows, scalar = _distinct(scalars, np.any([item != 0 for item in scalars], axis=0))
    records, marks, conditions, record = _records(points, scheme, edges)

    # Places in the kernel's logs; place 0 is log 1.
    *bases, first_segment = np.cumsum([1, len(entry_rows), len(scalar_rows), len(marks)])
    parts = zip((entry, scalar, record), bases, strict=True)
    factors = np.zeros((len(real), 3), dtype=np.uint32)
    for place, (part, base) in enumerate(parts):
        np.add(part, base, out=factors[:, place], where=part >= 0, casting="unsafe")
    begins = np.append(0, np.cumsum(np.bincount(edges.point, minlength=len(points))))
    openings = run_starts(segments)
    counts = np.diff(begins[openings], append=len(real))
    summed = counts > 1
    hidden, single = np.repeat(summed, counts), begins[openings[~summed]]
    source, target, own = (part.compress(hidden, axis=0) for part in (edges.source, edges.target, factors))
    links, ends, twin = _links(source, target, own, np.append(0, np.cumsum(counts[summed])))

    owners = points.subject[np.concatenate([np.repeat(openings[~summed], 3), openings[summed]])]
    places = np.concatenate([factors.take(single, axis=0).ravel().astype(np.int64), first_segment + twin])
    owners, places = owners[places > 0], places[places > 0]
    weights = np.bincount(places, points.weight[points.first][owners], first_segment + len(ends) - 1)

    hidden_states, direction = scheme.phases.hidden(recording), scheme.marker.direction if scheme.marker else 0
    index: list = [[graph.size, design.shape[1], scheme.weibull, scheme.graph.size, conditions.shape[1], direction]]
    index += [layout.slots, *scheme.phases.arcs[1:], hidden_states.taboo, hidden_states.leads, layout.effects]
    index += [recording.misreads, recording.members, groups, edges.column[entry_rows], ends, links]
    index += [records, layout.places]
    numbers: list = [layout.fixed, [scheme.span], design[pattern_rows], lengths, log_ends]
    numbers += [np.column_stack([item[scalar_rows] for item in scalars]), marks, conditions, weights]
    stops = [np.cumsum([0, *(np.size(part) for part in store)]) for store in (index, numbers)]
    directory = [stops[0] + len(stops[0]) + len(stops[1]), stops[1]]
    trellis = Trellis(begins, edges.origin, edges.state, factors, points.first, points.code >= 0)
    arrays = _flat([*directory, *index], np.int64), _flat(numbers, np.float64)
    return Network(*arrays, owners, places, points.row[pattern_rows], trellis)


def _flat(parts: list, dtype: type) -> np.ndarray:
    return np.concatenate([np.asarray(part, dtype=dtype).ravel() for part in parts])


def _tidied(gaps: np.ndarray) -> np.ndarray:
    """Rounded to twelve digits, so that equal gaps at different times count as equal."""
    mantissa, exponent = np.frexp(gaps)
    return np.ldexp(np.round(mantissa * 2.0**42), exponent - 42)


def _distinct(columns: list[np.ndarray], kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One kept row for each distinct one, in sorted order, and each row's place among them or −1."""
    rows, places = np.flatnonzero(kept), np.full(len(kept), -1)
    if not columns or not len(rows):
        places[rows] = 0
        return rows[:1], places
    chosen, _, places[rows] = collapse([_ranks(item[rows]) for item in columns], np.ones(len(rows)))
    return rows[chosen], places


def _ranks(values: np.ndarray) -> np.ndarray:
    """Whole numbers in the same order. Most values are repeats, and hashing leaves far fewer to sort."""
    if values.dtype.kind == "i":
        return values
    codes, distinct = pd.factorize(values)
    ranks = np.empty_like(codes, shape=len(distinct))
    ranks[np.argsort(distinct)] = np.arange(len(distinct))
    return ranks[codes]


def _links(source: np.ndarray, target: np.ndarray, factors: np.ndarray, begins: np.ndarray) -> tuple[np.ndarray, ...]:
    """The distinct segments' edges, as `sections.EDGE` has them, and where they begin; and each segment's place.

    A segment's edges are begins[s] to begins[s + 1], here and in the result. Its nodes are numbered from 1.
    """
    links, root = np.empty((len(target), 4), dtype=np.uint32), np.repeat(target[begins[:-1]] - 1, np.diff(begins))
    links[:, 0] = 2 * np.maximum(source - root, 0) + (np.diff(target, prepend=-1) > 0)
    for part in range(3):
        links[:, 1 + part] = factors[:, part]
    whole, seen = links.tobytes(), dict[bytes, int]()
    pieces = (whole[begin:end] for begin, end in pairwise((begins * EDGE.itemsize).tolist()))
    twin = np.array([seen.setdefault(piece, len(seen)) for piece in pieces], dtype=np.int64)
    return np.frombuffer(b"".join(seen), dtype=np.int64), np.cumsum([0, *map(len, seen)]) // EDGE.itemsize, twin
