"""Integrate the pieces in NumPy: in closed form where that keeps its digits, and otherwise adaptively.

A panel takes the 8-point Gauss–Lobatto rule. That rule includes both ends, so a steep stretch of a monotone or
unimodal integrand cannot hide between panels. The error is judged from the last Legendre coefficients of the
polynomial through the nodes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from bayeshiv.families import Family
from bayeshiv.families.base import LOG_ZERO
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.numerics.rows import run_starts
from bayeshiv.numerics.tape import plain

from .closed_forms import MOST_CANCELLED, closed_form
from .pieces import CDF, DENSITY, SURVIVAL, Pieces
from .sums import log_sums

_ROOTS = np.concatenate([[-1.0], legendre.Legendre.basis(7).deriv().roots().real, [1.0]])
NODES = (_ROOTS + 1) / 2
#: From values at the nodes to Legendre coefficients 0 (the mean) and 4 to 7.
_RULES = np.linalg.inv(legendre.legvander(_ROOTS, 7))[[0, 4, 5, 6, 7]]
WEIGHTS = _RULES[0]
_EVEN, _GRADED = np.linspace(0, 1, 5), np.array([0, 1 / 27, 1 / 9, 1 / 3, 1])
#: The error allowed to one panel, as a share of its piece.
_TOLERANCE = 1e-8
_MOST_ROUNDS = 24
_AT_ONCE = 8192

#: The delay for each of some covariate profiles, with parameters of shape (draws, 1, profiles or 1).
Members = Callable[[np.ndarray], Family]


@dataclass(frozen=True, eq=False)
class Panels:
    """The stretches offset < s < offset + size of some pieces."""

    piece: np.ndarray
    offset: np.ndarray
    size: np.ndarray


def log_between(xp: Namespace, above_low: Array, above_high: Array) -> Array:
    """log(S(low) − S(high)) from the two logs. Near S = 1 a log keeps its digits, so this suits both tails."""
    return above_low + xp.log(-xp.expm1(xp.minimum(above_high - above_low, -1e-300)))


def _integrand(member: Family, kind: int, low: np.ndarray, high: np.ndarray, s: Array) -> np.ndarray:
    if kind == SURVIVAL:
        return member.log_survival(low + s)
    if kind == CDF:
        return member.log_cdf(high + s)
    if kind == DENSITY:
        return member.log_density(low + s)
    above_low, above_high = member.log_survival(low + s), member.log_survival(high + s)
    logs = log_between(NUMPY, above_low, above_high)
    if (cancelled := plain(above_low) - plain(above_high) < -1e-7 * plain(above_high)).any():
        # The window is very narrow, or the hazard has died away: integrate the hazard across it.
        times = [np.maximum(low + s + (high - low) * node, 1e-300) for node in NODES]
        rates = np.stack([*np.broadcast_arrays(*map(member.inner_log_hazard, times))], axis=-1)
        log_gap = member.xp.logsumexp(rates + np.log(WEIGHTS)) + np.log(high - low)
        share = np.where(log_gap < -30, log_gap, NUMPY.log1mexp(-np.exp(np.clip(log_gap, -30, 30))))
        logs = np.where(cancelled, above_low + share, logs)
    if (early := above_high > -1e-280).any():
        logs = np.where(early, log_between(NUMPY, member.log_cdf(high + s), member.log_cdf(low + s)), logs)
    return logs


def batches(pieces: Pieces) -> list[tuple[int, slice]]:
    """The runs of pieces of one kind, those with no width apart."""
    kind = pieces.kind
    edges = [*run_starts(kind + 4 * (pieces.width > 0)), len(pieces)]
    return [(int(kind[first]), slice(first, last)) for first, last in pairwise(edges)]


def chunks(runs: list[tuple[int, slice]], draws: int) -> Iterator[tuple[int, slice]]:
    step = max(_AT_ONCE // draws, 16)
    for kind, run in runs:
        for first in range(run.start, run.stop, step):
            yield kind, slice(first, min(first + step, run.stop))


def integrate(
    pieces: Pieces,
    runs: list[tuple[int, slice]],
    members: Members,
    growth: np.ndarray | None,
    draws: int,
    weight: float,
) -> np.ndarray:
    """The log of each piece, shape (draws, pieces). `weight` is the largest by which one's error is multiplied."""
    cancelled = MOST_CANCELLED / max(weight / 1e6, 1.0)
    # Far-out parameters rightly overflow to a probability of 0.
    with np.errstate(over="ignore"):
        parts = [_of_one_kind(pieces[chunk], kind, members, growth, cancelled) for kind, chunk in chunks(runs, draws)]
    parts = [part if len(part) == draws else np.broadcast_to(part, (draws, part.shape[1])) for part in parts]
    return np.maximum(np.concatenate(parts, axis=1), LOG_ZERO)


def _of_one_kind(
    pieces: Pieces, kind: int, members: Members, growth: np.ndarray | None, cancelled: float
) -> np.ndarray:
    if pieces.width[0] == 0:
        return _integrand(members(pieces.profile), kind, pieces.low, pieces.high, 0.0)[:, 0]
    closed, share = closed_form(pieces, kind, members(pieces.profile), growth, cancelled)
    if not (rest := (share < 1).any(axis=0)).any():
        return closed
    return share * closed + (1 - share) * _placed(adapt(pieces[rest], kind, members, growth)[0], rest, 0.0)


def _placed(values: np.ndarray, where: np.ndarray, others: np.ndarray | float) -> np.ndarray:
    """With a column for each place of the mask `where`: one of `values` where it is true, and otherwise `others`."""
    return values if where.all() else np.where(where, values[:, np.cumsum(where) - 1], others)


def _estimate(
    pieces: Pieces, kind: int, member: Family, growth: np.ndarray | None, panels: Panels
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each panel's log integral and relative error, and whether it lies close to a delay of 0."""
    low, high, size = pieces.low[panels.piece], pieces.high[panels.piece], panels.size
    s = panels.offset + size * NODES[:, None]
    logs = _integrand(member, kind, low, high, s)
    logs = np.maximum(logs if growth is None else logs - growth[:, None] * s, LOG_ZERO)
    top = plain(logs).max(axis=1)
    coefficients = _RULES @ np.exp(logs - top[:, None])
    mean, *rest = np.abs(plain(coefficients)).swapaxes(0, 1)
    value, rough = top + np.log(coefficients[:, 0] * size), (rest[2] + rest[3]) / mean
    decay = np.minimum(rough * mean / (rest[0] + rest[1] + 1e-300), 1.0)
    # Most families have a branch point at 0, near which the coefficients fall only slowly.
    from_zero = (high if kind == CDF else low) + panels.offset
    near = (from_zero >= 0) & (from_zero < 0.4 * size)
    slow = near
    if member.joins:  # so do they across a spline's knot
        passed = np.searchsorted(member.joins, np.array([low, high])[:, None] + s[[0, -1]])
        slow = near | (passed[:, 0] != passed[:, 1]).any(axis=0)
    error = rough * np.where(slow, 0.1, np.minimum(np.maximum(rough, decay**3), 0.1))
    if kind == DENSITY and growth is not None and np.any(first := from_zero == 0):
        # The density may have a pole at 0, so this panel takes its exact mass and the weight at its middle.
        value = np.where(first, member.log_cdf(size)[:, 0] - growth * size / 2, value)
        error = np.where(first, np.abs(plain(growth)) * size / 2, error)
    return value, error, near


def adapt(pieces: Pieces, kind: int, members: Members, growth: np.ndarray | None) -> tuple[np.ndarray, list[Panels]]:
    """A panel on the verge of being split is blended with its parts, so the result never jumps under an optimiser."""
    count, inherited = len(pieces), np.zeros((1, 1))
    panels, done = Panels(np.arange(count), np.zeros(count), pieces.width), []
    for attempt in range(_MOST_ROUNDS):
        value, error, near = _estimate(pieces, kind, members(pieces.profile[panels.piece]), growth, panels)
        value = np.maximum(value + inherited, LOG_ZERO)
        if not attempt:
            if np.all(error <= _TOLERANCE):
                return value, [panels]
            settled = np.full(value.shape, LOG_ZERO)
        starts = run_starts(panels.piece)
        owners, group = panels.piece[starts], np.cumsum(np.diff(panels.piece, prepend=panels.piece[0]) > 0)
        total = log_sums(plain(value), starts, group)
        total = (np.logaddexp(plain(settled)[:, owners], total) if attempt else total)[:, group]
        # Below a log of −10^4 nothing is at stake, and rounding would soon pass for roughness.
        allowed = _TOLERANCE * np.clip(-total / 1e4, 1, 1e10) ** 2
        passed_on = np.clip(np.nan_to_num(error * np.exp(plain(value) - total) / allowed) - 1, 0, 1)
        passed_on *= attempt < _MOST_ROUNDS - 1 and len(near) <= 512 * count
        split = passed_on.any(axis=0)
        with np.errstate(divide="ignore"):  # a share of 0
            kept = log_sums(value + np.log1p(-passed_on), starts, group)
            inherited = np.repeat((inherited + np.log(passed_on))[:, split], 4, axis=1)
        if attempt:
            kept = _placed(np.logaddexp(settled[:, owners], kept), np.bincount(owners, minlength=count) > 0, settled)
        settled = kept
        done.append(Panels(panels.piece[~split], panels.offset[~split], panels.size[~split]))
        if not split.any():
            break
        edges = np.where(near[split, None], _GRADED, _EVEN) * panels.size[split, None]
        offset = panels.offset[split, None] + edges[:, :-1]
        panels = Panels(np.repeat(panels.piece[split], 4), offset.ravel(), np.diff(edges).ravel())
    return settled, done
