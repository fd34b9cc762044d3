"""The pieces in closed form, as differences of the area under the survival curve.

Such differences cancel in the tails and across very narrow windows. So each comes with the size of its terms, which
says how many digits are left, and quadrature takes over where too few are.
"""

from __future__ import annotations

import numpy as np

from bayeshiv.families import Family
from bayeshiv.numerics import NUMPY
from bayeshiv.numerics.tape import plain

from .pieces import DENSITY, Pieces

#: The most by which the terms may exceed their sum. The MLE differences these values twice, so it needs most digits.
MOST_CANCELLED = 1e4
#: Areas are defined above 0; this stands for 0.
_ZERO = 1e-300
_SIGNS = np.array([[1.0], [-1.0], [-1.0], [1.0]])


def corners(pieces: Pieces) -> tuple[np.ndarray, np.ndarray]:
    """The times at which a piece takes the area, shape (4, pieces), and which of them it has: an open end has none."""
    times = np.array([pieces.low, pieces.low + pieces.width, pieces.high, pieces.high + pieces.width])
    return np.where(present := np.isfinite(times), np.maximum(times, _ZERO), 1.0), present


def _terms(pieces: Pieces, kind: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The corners that some piece has, the sign of each or 0, and how far along its piece it lies."""
    times, present = corners(pieces)
    used = present[: 2 if kind == DENSITY else 4].any(axis=1).nonzero()[0]
    return times[used], (_SIGNS * present)[used], pieces.width * (used % 2)[:, None]


def closed_form(
    pieces: Pieces, kind: int, member: Family, growth: np.ndarray | None, most_cancelled: float = MOST_CANCELLED
) -> tuple[np.ndarray, np.ndarray]:
    """The log of each piece of one kind, shape (draws, pieces), and how far to rely on it, from 0 to 1.

    That share falls gradually, so that a result never jumps under an optimiser.
    """
    if not (member.has_area if growth is None else member.has_tilted_area):
        return np.zeros((1, len(pieces))), np.zeros((1, len(pieces)))
    times, factors, later = _terms(pieces, kind)
    certain = (pieces.low == -np.inf) * pieces.width
    # A form that overflows, or does not hold at these values, is not finite and so is left to quadrature.
    with np.errstate(all="ignore"):
        if growth is None:
            parts = [] if kind == DENSITY else [member.area(times)]
        else:
            tilt = growth[:, None]
            factors = factors * np.exp(-tilt * later)
            certain = certain * np.exp(NUMPY.log_exprel(-growth * pieces.width))
            parts = [-tilt * part if kind == DENSITY else part for part in member.tilted_area(times, tilt)]
        if kind == DENSITY:  # by parts
            parts.insert(0, np.exp(member.inner_log_survival(times)))
        value, size = certain, plain(certain)
        for part in parts:
            terms = factors * part
            value, size = value + terms.sum(axis=1), size + np.abs(plain(terms)).sum(axis=1)
        share = np.fmin(np.fmax(plain(value) * most_cancelled / size - 1, 0), 1) * (value > 1e-250)
    return np.log(np.where(share > 0, value, 1.0)), share
