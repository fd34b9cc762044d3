"""What a fit says of one subject: when their origin was, and how long they will stay free of the event."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from bayeshiv.components.delay import Delay, delay_axes
from bayeshiv.core.likelihood import in_batches
from bayeshiv.core.origins import Windows
from bayeshiv.core.outputs import Curve
from bayeshiv.core.parameters import Values
from bayeshiv.errors import DataError
from bayeshiv.families import Family
from bayeshiv.numerics import NUMPY
from bayeshiv.numerics.domains import FRACTION, POSITIVE
from bayeshiv.units import Clock

from .data import Records
from .origins import Uniform


def _members(delay: Delay, values: Values, design: np.ndarray) -> Family:
    """To meet times of shape (rows, cells)."""
    return delay.member(NUMPY, values, design if delay.varies else None).expanded()


def origin_windows(records: Records, delay: Delay, origins: Uniform) -> Windows:
    left, right = records.seen

    def log_density(values: Values, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        member, low, high = _members(delay, values, records.design[rows]), left[rows, None], right[rows, None]
        ended, exact = np.isfinite(high), low == high
        chance = member.log_survival(np.maximum(low - times, 0))
        if ended.any():
            longest = np.maximum(np.where(ended, high, low) - times, 1e-300)
            within = member.log_interval(np.where(exact | ~ended, 0, np.maximum(low - times, 0)), longest)
            chance = np.where(exact, member.log_density(longest), np.where(ended, within, chance))
        return chance + origins.log_weight(values, times)

    last = np.where(records.has_origin, np.minimum(records.origin_right, right), np.inf)
    return Windows(records.origin_left, last, log_density)


def future(name: str, record: Records, delay: Delay, origins: Uniform, clock: Clock) -> Curve:
    """One of the delay's curves for one record, in the time since it was last seen free of the event."""
    if np.isfinite(record.seen[1][0]) or not record.has_origin[0]:
        had = "has had the event" if record.has_origin[0] else "had no origin during the study"
        raise DataError(f"This subject {had}, so there is no delay left to foresee.")
    windows, row = origin_windows(record, delay, origins), np.zeros(1, int)

    def of_draws(values: Values, at: np.ndarray) -> np.ndarray:
        points, logs = windows.cells(values, row, windows.first, windows.last)
        member, waited = _members(delay, values, record.design), record.seen[0] - points[:, 1::2]
        logs = logs - member.log_survival(np.maximum(waited, 0))
        later = waited + np.maximum(at, 0)[:, None]
        survival = NUMPY.logsumexp(logs + member.log_survival(np.maximum(later, 0)))
        if name in ("cdf", "survival"):
            return np.clip(np.exp(survival) if name == "survival" else -np.expm1(survival), 0, 1)
        density = NUMPY.logsumexp(np.where(later > 0, logs + member.log_density(np.maximum(later, 1e-300)), -1e300))
        return np.exp(density - survival if name == "hazard" else density)

    def function(values: Values, at: np.ndarray) -> np.ndarray:
        batch = next(iter(values.values())).shape[:-1]
        flat = {key: value.reshape(-1, value.shape[-1]) for key, value in values.items()}
        return in_batches(partial(of_draws, at=at), flat, 400 * len(at)).reshape(*batch, len(at))

    axes = replace(delay_axes(name, clock), xlabel=f"Time since the subject was last seen ({clock.units})")
    at = np.linspace(0, delay.span, 41)
    return Curve(function, FRACTION if name in ("cdf", "survival") else POSITIVE, at, axes)
