"""Predictive checks: the same counts from the study's table and from tables censored in its way."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayeshiv.core.outputs import Axes, Check
from bayeshiv.core.parameters import Values
from bayeshiv.units import Clock

from .data import Records

_POINTS = 24


def _delay_to_detection(rows: Records) -> np.ndarray:
    """From the start of the origin's window to the end of the event's; inf without an event."""
    return rows.seen[1] - rows.origin_left


def _detection(rows: Records) -> np.ndarray:
    return rows.seen[1]


def _origin_detection(rows: Records) -> np.ndarray:
    return rows.origin_right


def predictive_checks(
    records: Records, simulated: Callable[[Values, np.random.Generator], Records], clock: Clock, origins: bool
) -> list[Check]:
    calendar = clock.calendar_label("Calendar time")
    since = f"Time since the start of the origin's window ({clock.units})"

    def check(statistic: Callable[[Records], np.ndarray], axes: Axes, end: float) -> Check:
        seen = statistic(records)
        at = np.unique(np.append(seen[np.isfinite(seen)], end))
        at = at[np.unique(np.linspace(0, len(at) - 1, _POINTS).round().astype(int))]
        # Simulated windows end at the same visits, but for rounding.
        limits = at + 1e-9 * records.longest()

        def counts(rows: Records) -> np.ndarray:
            return np.cumsum(np.bincount(np.searchsorted(limits, statistic(rows)), rows.weight, len(at) + 1))[:-1]

        return Check(axes, at, counts(records), lambda values, rng: counts(simulated(values, rng)))

    latest = records.times()[-1]
    found = [
        check(
            _delay_to_detection,
            Axes("Events by time since the origin", since, "Events seen by then"),
            records.longest(),
        )
    ]
    if np.ptp(records.origin_left) > 0:
        found.append(check(_detection, Axes("Events by calendar time", calendar, "Events seen by then", True), latest))
    if origins:
        axes = Axes("Origins by calendar time", calendar, "Origins seen by then", True)
        found.append(check(_origin_detection, axes, latest))
    return found
