"""Where a spline's knots go."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np

from bayeshiv.arguments import whole_number
from bayeshiv.errors import DataError
from bayeshiv.families.spline import MOST_KNOTS, read_knots


@dataclass(frozen=True, eq=False)
class SeenDelays:
    """The delays that ended, in all `levels`. Each is known to about ± `blur`, from the middles of its windows."""

    delay: np.ndarray
    blur: np.ndarray
    weight: np.ndarray
    levels: int

    @property
    def events(self) -> float:
        return float(self.weight.sum()) / self.levels

    def knots(self, name: str, given: object, span: float) -> tuple[float, ...]:
        """From the user's argument: the knots themselves, their number, or None."""
        if given is not None and not isinstance(given, Real):
            return read_knots(given)
        count = None if given is None else whole_number(name, given, least=3)
        if count and count > MOST_KNOTS:
            raise DataError(f"`{name}` can be at most {MOST_KNOTS}, not {count}.")
        return read_knots(self._placed(count, span))

    def _placed(self, count: int | None, span: float) -> np.ndarray:
        """Even in a mean of rank, time and log time, so that a gap between modes gets some too.

        By default they are no closer than the delays are known. The data could not show a shape between such knots.
        """
        used = (self.delay > 0) & (self.weight > 0)
        times, place = np.unique((self.delay[used] / span).round(12), return_inverse=True)
        if len(times) < 3:
            return span * np.geomspace(0.1, 0.9, count or 3)
        shares = np.bincount(place, self.weight[used]) / self.weight[used].sum()
        ranks, margin = np.cumsum(shares) - shares / 2, np.clip(5 / self.events, 0.025, 0.1)
        low, high = np.interp([margin, 1 - margin], ranks, times)
        blur = np.quantile(self.blur[used], 0.5, weights=self.weight[used], method="inverted_cdf") / span
        grid = np.geomspace(max(low, min(blur, high / 3), 1e-12), high, 400)
        gaps = np.diff([np.interp(grid, times, ranks), grid, np.log(grid)])
        steps = np.mean(gaps / gaps.sum(axis=1, keepdims=True), axis=0)
        if count is None:
            wanted = np.clip(min(1.6 * self.events**0.25, len(times) - 1), 3, 12) - 1
            steps = np.minimum(wanted * steps, np.diff(grid) / max(blur, 1e-12))
            count = max(round(steps.sum() + 1e-6) + 1, 3)
        return span * np.interp(np.linspace(0, steps.sum(), count), np.append(0, np.cumsum(steps)), grid)
