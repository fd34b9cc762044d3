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


def corners(pieces: Pieces) -> tuple[np.ndarray, np.ndarray]:
    """The times at which a piece takes the area, shape (4, pieces), and which of them it has: an open end has none."""
    times = np.array([pieces.low, pieces.low + pieces.width, pieces.high, pieces.high + pieces.width])
    return np.where(np.isfinite(times), np.maximum(times, _ZERO), 1.0), np.isfinite(times)


def closed_form(
    pieces: Pieces, kind: int, member: Family, growth: np.ndarray | None, most_cancelled: float = MOST_CANCELLED
) -> tuple[np.ndarray, np.ndarray]:
    """The log of each piece of one kind, shape (draws, pieces), and how far to rely on it, from 0 to 1.

    That share falls gradually, so that a result never jumps under an optimiser.
    """
    if not (member.has_area if growth is None else member.has_tilted_area):
        return np.zeros((1, len(pieces))), np.zeros((1, len(pieces)))
    times, present = corners(pieces)
    used = np.flatnonzero(present[: 2 if kind == DENSITY else 4].any(axis=1))
    tilt = np.zeros((1, 1, 1)) if growth is None else growth[:, None]
    # A form that overflows, or does not hold at these values, is not finite and so is left to quadrature.
    with np.errstate(all="ignore"):
        factors = (np.array([1, -1, -1, 1])[:, None] * present)[used] * np.exp(
            -tilt * pieces.width * (used % 2)[:, None]
        )
        parts = [member.area(times[used])] if growth is None else member.tilted_area(times[used], tilt)
        if kind == DENSITY:  # by parts
            parts = [np.exp(member.inner_log_survival(times[used])), *(-tilt * part for part in parts)]
        certain = (pieces.low == -np.inf) * pieces.width * np.exp(NUMPY.log_exprel(-tilt[:, 0] * pieces.width))
        value = certain + sum((factors * part).sum(axis=1) for part in parts)
        size = plain(certain) + sum(np.abs(plain(factors) * plain(part)).sum(axis=1) for part in parts)
        share = np.where(value > 1e-250, np.nan_to_num(np.clip(plain(value) * most_cancelled / size - 1, 0, 1)), 0.0)
    return np.log(np.where(share > 0, value, 1.0)), share
