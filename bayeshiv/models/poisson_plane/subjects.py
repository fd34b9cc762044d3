"""When each case's origin was, within its window."""

from __future__ import annotations

import numpy as np

from bayeshiv.core.origins import Windows
from bayeshiv.core.parameters import Values
from bayeshiv.errors import DataError
from bayeshiv.numerics import NUMPY

from .continuous import ContinuousLikelihood


def origin_windows(likelihood: ContinuousLikelihood) -> Windows:
    if hasattr(likelihood, "grid"):
        raise DataError("On a grid of periods, the model places no origin within its period. Leave `step` out.")
    cases, plane, arrays = likelihood.cases, likelihood.plane, likelihood.arrays
    limit = plane.end - cases.lag * (plane.lag_model == "stratified")
    left, right = cases.second.T

    def log_density(values: Values, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        seen = likelihood.delay.seen(NUMPY, values, arrays, cases.design[rows], 1)
        low, high = (end[rows, None] - (0 * times if cases.is_delay else times) for end in (left, right))
        exact, high = low == high, np.clip(high, 1e-300, np.minimum(limit[rows, None] - times, plane.max_delay))
        high = np.maximum(high, 1e-300)
        within = seen.log_interval(np.where(exact, 0, np.clip(low, 0, high)), high)
        chance = np.where(exact, seen.log_density(high), within)
        return chance + likelihood.shape.log_shape(NUMPY, values, times - plane.start, arrays["length"])

    first, last = np.minimum(cases.origin, plane.until).T
    if cases.is_delay:
        return Windows(first, np.clip(limit - left, first, last), log_density)
    return Windows(np.clip(left - plane.max_delay, first, last), last, log_density)
