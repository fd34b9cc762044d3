"""Checks of the delay's shape, and of whether it changes with the origin's time."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from bayeshiv.components.delay_checks import Bendable, Delays, delay_findings
from bayeshiv.core.goodness import Finding
from bayeshiv.core.parameters import Level
from bayeshiv.numerics import NUMPY
from bayeshiv.results.parametric import ParametricFit


def findings(fit: ParametricFit, level: Level) -> Iterator[Finding]:
    likelihood, values = fit.study.strata[level], fit.checked_point(level)
    bent: Any = copy.copy(getattr(likelihood, "inner", likelihood))
    rows, delay = bent.records, bent.delay
    bent.delay = Bendable(delay, backwards=bool(np.isfinite(rows.until).all()))
    # The start of a window, since its end is often set by the event.
    origin = np.maximum(rows.origin_left, rows.times()[0]) if np.isinf(rows.origin_left).any() else rows.origin_left
    delays = Delays(
        rows.rough_delays(), rows.has_event & rows.has_origin, origin, rows.design, rows.weight, rows.source
    )
    joint = bent.truncated and len(bent.origins.edges)
    yield from delay_findings(
        likelihood,
        values,
        bent.pointwise,
        bent.delay,
        lambda design: delay.member(NUMPY, values, design),
        delays,
        "the time of origin among the `covariates`, or check that `observed_until` and `entry` say who could be seen",
        "Truncation and estimated origins together leave this unchecked." if joint else "",
    )
