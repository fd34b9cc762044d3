"""The pieces for the sampler, whose graph cannot adapt: closed forms, and a fixed mesh of quadrature nodes.

Every piece has nodes. Those whose closed form kept its digits at all the draws that the mesh was made for come last,
and their nodes are skipped for as long as all those closed forms still do.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayeshiv.core.parameters import Arrays
from bayeshiv.families import Family
from bayeshiv.families.base import LOG_ZERO
from bayeshiv.numerics import Array, Namespace
from bayeshiv.numerics.rows import collapse, run_starts

from .closed_forms import closed_form, corners
from .pieces import DENSITY, Pieces
from .quadrature import NODES, WEIGHTS, Members, Panels, adapt, chunks, log_between
from .sums import gathered_sums

#: The sampler has exact gradients, so it can spare more digits than the MLE.
_MOST_CANCELLED = 1e6


def make_mesh(
    pieces: Pieces, runs: list[tuple[int, slice]], members: Members, growth: np.ndarray | None, draws: int
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Arrays for `on_mesh` that serve all the draws, and each piece's place in its result."""
    closed, panels = np.zeros(len(pieces), dtype=bool), [Panels(np.zeros(0, dtype=int), np.zeros(0), np.zeros(0))]
    # Far-out parameters rightly overflow to a probability of 0.
    with np.errstate(over="ignore"):
        for kind, chunk in chunks(runs, draws):
            if (part := pieces[chunk]).width[0] > 0:
                found = adapt(part, kind, members, growth)[1]
                panels += [Panels(item.piece + chunk.start, item.offset, item.size) for item in found]
                if growth is None:  # under growth, closed forms hold only for some values of the parameters
                    share = closed_form(part, kind, members(part.profile), None, _MOST_CANCELLED / 10)[1]
                    closed[chunk] = np.all(share > 0, axis=0)
    order = np.argsort(closed, kind="stable")
    place = np.argsort(order)
    piece, offset, size = (np.concatenate([vars(item)[name] for item in panels]) for name in vars(panels[0]))
    nodes = _nodes(pieces[order], Panels(place[piece], offset, size), int(np.sum(~closed)))
    return nodes | _areas(pieces[closed]), place


def _distinct_times(times: np.ndarray, profiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One of each time that is the same but for rounding, in their order, and each time's place among those."""
    if not len(times):
        return np.zeros(0, dtype=int), np.zeros(0, dtype=int)
    mantissa, exponent = np.frexp(times)
    kept, _, place = collapse([profiles, np.ldexp(np.round(mantissa * 2**46), exponent)], times)
    return np.sort(kept), np.argsort(np.argsort(kept))[place]


def _areas(pieces: Pieces) -> dict[str, np.ndarray]:
    """`area_corners` index 0 and then the areas at `area_time`."""
    times, present = corners(pieces)
    profiles = np.broadcast_to(pieces.profile, times.shape)[present]
    kept, place = _distinct_times(times[present], profiles)
    index = np.zeros(times.shape, dtype=int)
    index[present] = place + 1
    certain = np.where(pieces.low == -np.inf, pieces.width, 0.0)
    return {
        "area_time": times[present][kept],
        "area_profile": profiles[kept],
        "area_corners": index,
        "certain": certain,
    }


def _nodes(pieces: Pieces, panels: Panels, always: int) -> dict[str, np.ndarray]:
    """The nodes in the order of their pieces, of which the first `always` have no closed form to rely on."""
    points, piece, offset, size = np.flatnonzero(pieces.width == 0), panels.piece, panels.offset, panels.size
    pole = (pieces.kind[piece] == DENSITY) & (pieces.low[piece] + offset == 0)
    s = (offset[~pole, None] + size[~pole, None] * NODES).ravel()
    weight = np.concatenate([np.ones(len(points) + pole.sum()), (size[~pole, None] * WEIGHTS).ravel()])
    owner = np.concatenate([points, piece[pole], np.repeat(piece[~pole], len(NODES))])
    none = np.zeros(len(points))
    low = pieces.low[owner] + np.concatenate([none, 0 * size[pole], s])
    high = pieces.high[owner] + np.concatenate([none, size[pole], s])
    s = np.concatenate([none, size[pole] / 2, s])
    order = np.flatnonzero(high > 0)[np.argsort(owner[high > 0], kind="stable")]
    owner, low, high, s, weight = (item[order] for item in (owner, low, high, s, weight))
    profile, exact = pieces.profile[owner], low == high

    # The family is evaluated once at each distinct time; neighbouring panels and windows share most of theirs.
    times = np.maximum(np.column_stack([low[~exact], high[~exact]]), 0.0)
    inside = (times > 0) & (times < np.inf)
    profiles = np.broadcast_to(profile[~exact, None], times.shape)[inside]
    kept, place = _distinct_times(times[inside], profiles)
    index = (times == np.inf).astype(int)
    index[inside] = place + 2
    needed = owner[~exact] < always
    return {
        "time": times[inside][kept],
        "time_profile": profiles[kept],
        "node_low": index[:, 0],
        "node_high": index[:, 1],
        "exact_time": low[exact],
        "exact_profile": profile[exact],
        "node_order": np.argsort(np.argsort(~exact, kind="stable")),
        "node_log_weight": np.log(weight),
        "node_lag": s,
        "node_place": np.arange(len(s)),
        "node_offset": np.zeros(len(s)),
        "node_piece": owner,
        "node_starts": run_starts(owner),
        # How many times, windowed nodes, nodes and pieces there are: in all, and without the closed pieces.
        "mesh_counts": np.array(
            [
                [len(kept), len(index), len(owner), len(pieces)],
                [index[needed].max(initial=1) - 1, needed.sum(), np.sum(owner < always), always],
            ]
        ),
    }


def _after(xp: Namespace, first: list[float], rest: Array) -> Array:
    ends = np.array(first)
    return xp.concatenate(
        [ends if xp.symbolic else np.broadcast_to(ends, (*rest.shape[:-1], len(ends))), rest], axis=-1
    )


def on_mesh(
    xp: Namespace,
    arrays: Arrays,
    member: Callable[[Array], Family],
    growth: Array | None,
    densities: bool,
    lower_tail: bool,
) -> Array:
    """The log of each piece, in the order of `make_mesh`. `densities` says if any node is one.

    `lower_tail` keeps chances right where survival is 1 to the last digit. Right truncation needs that: it divides
    one such chance by another, and two that had both underflowed would look like a perfect fit.
    """
    counts, delay = arrays["mesh_counts"], member(arrays["area_profile"])
    if growth is not None or not delay.has_area:
        return _on_nodes(xp, arrays, member, growth, densities, lower_tail, [None] * 4)
    areas = _after(xp, [0.0], delay.area(arrays["area_time"]))
    a, b, c, d = (areas[..., arrays["area_corners"][corner]] for corner in range(4))
    value = arrays["certain"] + (a - b) - (c - d)
    size = arrays["certain"] + xp.abs(a) + xp.abs(b) + xp.abs(c) + xp.abs(d)
    right = xp.all(value * _MOST_CANCELLED > size + 1e-240).astype("int64")
    summed = _on_nodes(xp, arrays, member, None, densities, lower_tail, [counts[right, place] for place in range(4)])
    return xp.concatenate([summed, xp.log(value[..., : right * value.shape[-1]])], axis=-1)


def _on_nodes(
    xp: Namespace,
    arrays: Arrays,
    member: Callable[[Array], Family],
    growth: Array | None,
    densities: bool,
    lower_tail: bool,
    counts: list,
) -> Array:
    times, windows, nodes, pieces = map(slice, counts)
    delay, at = member(arrays["time_profile"][times]), arrays["time"][times]
    low, high = arrays["node_low"][windows], arrays["node_high"][windows]
    above = _after(xp, [0.0, LOG_ZERO], delay.inner_log_survival(at))
    logs = log_between(xp, above[..., low], above[..., high])
    if lower_tail:
        below = _after(xp, [LOG_ZERO, 0.0], delay.inner_log_cdf(at))
        logs = xp.where(above[..., high] > -1e-100, log_between(xp, below[..., high], below[..., low]), logs)
    if densities:
        exact = member(arrays["exact_profile"]).inner_log_density(arrays["exact_time"])
        logs = xp.concatenate([exact, logs], axis=-1)[..., arrays["node_order"][nodes]]
    logs = logs + arrays["node_log_weight"][nodes]
    logs = logs if growth is None else logs - growth * arrays["node_lag"]
    own = arrays["node_place"][nodes], arrays["node_offset"][nodes]
    return gathered_sums(xp, logs, *own, arrays["node_starts"][pieces], arrays["node_piece"][nodes])
