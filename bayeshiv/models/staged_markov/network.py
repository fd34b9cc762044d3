"""Turn a panel into the flat arrays that the kernel reads.

The likelihood is a product over *segments*: the stretches of a history between rows whose state is known.
Most are one edge from state to state. The others sum over their unseen states, node by node, which is the
forward algorithm. Equal factors and equal segments are computed once.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse

from bayeshiv.limits import within_limit
from bayeshiv.numerics.rows import collapse, spread

from .numerics.paths import narrow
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
    """`uses` says how often each subject's log-likelihood holds each of the kernel's logs.

    `pattern_rows` gives a row of the user's table for each pattern of covariates.
    """

    index: np.ndarray
    numbers: np.ndarray
    uses: sparse.csr_array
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
    counts, states = support.sum(axis=1), np.nonzero(support)[1]
    first_node, closes = np.cumsum(counts) - counts, (counts == 1) | points.last
    before = np.where(points.first, 1, np.roll(counts, 1))
    within_limit("grid cells", float(before @ counts), "Give fewer `breakpoints`, `state_sets` or rows.")
    point, pair = spread(before * counts)
    opening, target = points.first[point], first_node[point] + pair // before[point]
    source = np.where(opening, target, first_node[point - 1] + pair % before[point])
    origin, state, code = states[source], states[target], points.code[point]
    column = state + size * points.entry[point]
    edges = Edges(
        point,
        source=np.where(opening | closes[point - 1], -1, source),
        target=np.where(closes[point], first_node[point], target),
        origin=origin,
        column=np.where(opening | phases.graph.absorbing[origin], -1, column),
        start=points.time[point - 1],
        end=points.time[point],
        log_constant=np.log(np.where(opening, recording.first_chances[code, phases.state_of[state]], 1.0)),
        deaths=np.zeros(len(point)),
        exposure=np.zeros(len(point)),
        state=state,
    )
    return edges.take(np.flatnonzero(opening | leads[origin, column])), np.cumsum(closes) - closes


def _records(points: Panel, scheme: Scheme, edges: Edges) -> tuple[np.ndarray, ...]:
    """The kernel's distinct records, their markers and their covariates; and each edge's record, or −1."""
    recording, true = scheme.recording, scheme.phases.state_of[edges.state]
    code, mark, opening = points.code[edges.point], points.marker[edges.point], points.first[edges.point]
    misread = (code >= 0) & np.where(opening, recording.first_is_misread, bool(recording.misreads))
    starts = np.cumsum(recording.start > 0) - 1 if recording.start is not None else np.zeros(scheme.graph.size, int)
    table = [
        true,
        np.where(misread, code, -1),
        np.where(np.isnan(mark), -1, np.cumsum(~recording.exact)[true] - 1),
        np.where(opening & recording.estimated, starts[true], -1),
    ]
    mark, conditions = np.nan_to_num(mark), points.conditions[edges.point] * misread[:, None]
    rows, record = _distinct([*table, mark, *conditions.T], np.max(table[1:], axis=0) >= 0)
    return np.column_stack([item[rows] for item in table]), mark[rows], conditions[rows], record


def assemble(
    points: Panel, scheme: Scheme, edges: Edges, segments: np.ndarray, effect_rows: np.ndarray | None
) -> Network:
    """Rows of the table that differ in `effect_rows` share no pattern."""
    recording, graph, layout = scheme.recording, scheme.phases.graph, scheme.layout
    edges = edges.take(np.argsort(edges.target, kind="stable"))
    design = scheme.terms.design(points.design, points.time)
    apart = [] if effect_rows is None else [effect_rows[points.row]]
    pattern_rows, pattern = _distinct([*design.T, *apart], ~points.last)

    real = edges.column >= 0
    if scheme.weibull:
        start, end = (np.where(real, times, 1.0) for times in (edges.start, edges.end))
        log_ends = np.log(end / scheme.span)
        lengths = np.where(start > 0, np.log1p((end - start) / np.maximum(start, 1e-300 * end)), _ENDLESS)
    else:
        log_ends, lengths = np.zeros(len(real)), _tidied(edges.end - edges.start) / scheme.span
    group = pattern[edges.point - 1] * graph.size + edges.origin
    entry_rows, entry = _distinct([group, edges.column, log_ends, lengths], real)
    keys, begins = np.unique(group[entry_rows], return_index=True)
    groups = np.column_stack([*np.divmod(keys, graph.size), begins, np.append(begins, len(entry_rows))[1:]])
    scalars = np.column_stack([edges.log_constant, edges.deaths, edges.exposure])
    scalar_rows, scalar = _distinct([*scalars.T], scalars.any(axis=1))
    records, marks, conditions, record = _records(points, scheme, edges)

    # Places in the kernel's logs; place 0 is log 1.
    sizes = [len(entry_rows), len(scalar_rows), len(records)]
    *bases, first_node = np.cumsum([1, *sizes])
    parts = zip((entry, scalar, record), bases, strict=True)
    factors = np.column_stack([np.where(part >= 0, part + base, 0) for part, base in parts])
    segment = segments[edges.point]
    single = np.bincount(segment)[segment] == 1
    hidden = np.flatnonzero(~single)
    nodes, links, last_edges, finals = _nodes(edges.take(hidden), factors[hidden], segment[hidden], first_node)

    owners = points.subject[np.concatenate([np.repeat(edges.point[single], 3), edges.point[hidden[last_edges]]])]
    places = np.concatenate([factors[single].ravel(), finals])
    shape = (points.subject[-1] + 1, first_node + len(nodes) - 1)
    uses = sparse.csr_array((np.ones(np.count_nonzero(places)), (owners[places > 0], places[places > 0])), shape)

    hidden_states, direction = scheme.phases.hidden(recording), scheme.marker.direction if scheme.marker else 0
    index: list = [[graph.size, design.shape[1], scheme.weibull, scheme.graph.size, conditions.shape[1], direction]]
    index += [layout.slots, *scheme.phases.arcs[1:], hidden_states.taboo, hidden_states.leads, layout.effects]
    index += [recording.misreads, recording.members, groups, edges.column[entry_rows], nodes, links]
    index += [records, layout.places]
    numbers: list = [layout.fixed, [scheme.span], design[pattern_rows], lengths[entry_rows], log_ends[entry_rows]]
    numbers += [scalars[scalar_rows], marks, conditions, points.weight[points.first] @ uses]
    ends = [np.cumsum([0, *(np.size(part) for part in store)]) for store in (index, numbers)]
    directory = [ends[0] + len(ends[0]) + len(ends[1]), ends[1]]
    begins = np.searchsorted(edges.point, np.arange(len(points) + 1))
    trellis = Trellis(begins, edges.origin, edges.state, factors, points.first, points.code >= 0)
    arrays = _flat([*directory, *index], np.int64), _flat(numbers, np.float64)
    return Network(*arrays, uses, points.row[pattern_rows], trellis)


def _flat(parts: list, dtype: type) -> np.ndarray:
    return np.concatenate([np.asarray(part, dtype=dtype).ravel() for part in parts])


def _tidied(gaps: np.ndarray) -> np.ndarray:
    """Rounded to twelve digits, so that equal gaps at different times count as equal."""
    mantissa, exponent = np.frexp(gaps)
    return np.ldexp(np.round(mantissa * 2.0**42), exponent - 42)


def _distinct(columns: list[np.ndarray], kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One kept row for each distinct one, in sorted order, and each row's place among them or −1."""
    rows, places = np.flatnonzero(kept), np.full(len(kept), -1)
    chosen, _, places[rows] = collapse([item[rows] for item in columns] or [np.zeros(len(rows))], np.ones(len(rows)))
    return rows[chosen], places


def _nodes(edges: Edges, factors: np.ndarray, segment: np.ndarray, first_node: int) -> tuple[np.ndarray, ...]:
    """For the distinct segments, where each node's edges start and each edge's four factors.

    Then, for every segment, its last edge and the place of its value.
    """
    _, begins, own, counts = np.unique(segment, return_index=True, return_inverse=True, return_counts=True)
    base, last_edges = edges.target[begins][own], begins + counts - 1
    table = np.column_stack([np.where(edges.source < 0, -1, edges.source - base), edges.target - base, factors])
    seen: dict[bytes, int] = {}
    pieces = (table[begin : last + 1].tobytes() for begin, last in zip(begins, last_edges, strict=True))
    twin = np.array([seen.setdefault(piece, place) for place, piece in enumerate(pieces)], dtype=np.int64)
    kept = np.flatnonzero(twin[own] == own)
    targets, starts = np.unique(edges.target[kept], return_index=True)
    sources = np.where(edges.source[kept] < 0, 0, first_node + np.searchsorted(targets, edges.source[kept]))
    finals = first_node + np.searchsorted(targets, edges.target[last_edges[twin]])
    return np.append(starts, len(kept)), np.column_stack([sources, factors[kept]]), last_edges, finals
