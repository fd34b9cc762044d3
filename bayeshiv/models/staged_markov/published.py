"""Published estimates carried through the model, for use without data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayeshiv.arguments import probability
from bayeshiv.core.outputs import Quantity
from bayeshiv.core.parameters import Level, Values
from bayeshiv.numerics.domains import Domain
from bayeshiv.results.fit import COLUMNS, curve_frame
from bayeshiv.results.parametric import ParametricFit
from bayeshiv.units import Times

from .study import StagedStudy

_STEP = 1e-4


class PublishedEstimates(ParametricFit):
    """Published values, with delta-method intervals on the log or logit scale. Their errors count as independent."""

    kind = "mle"
    _saved_as = "published_estimates"
    study: StagedStudy

    @property
    def label(self) -> str:
        return "Plug-in"

    @cached_property
    def _linked(self) -> np.ndarray:
        """The estimates and their standard errors, shape (2, values)."""
        scheme = self.study.setup.scheme
        return np.array([scheme.linked_published(slot) for block in scheme.blocks.values() for slot in block]).T

    def values_of(self, deviations: np.ndarray) -> Values:
        """The values at so many standard errors from the estimates."""
        scheme = self.study.setup.scheme
        linked = scheme.split(self._linked[0] + deviations * self._linked[1])
        return {parameter.name: parameter.domain.unlink(linked[parameter.name]) for parameter in scheme.parameters}

    def point(self, level: Level) -> Values:
        return self.values_of(np.zeros(1))

    def value_draws(self, level: Level, count: int, rng: np.random.Generator) -> Values:
        return self.values_of(rng.standard_normal((count, self._linked.shape[1])))

    def _delta(self, function: Callable[[Values], np.ndarray], domain: Domain, prob: float) -> np.ndarray:
        """`COLUMNS` on the first axis."""
        steps = _STEP * np.eye(self._linked.shape[1])
        found = function(self.values_of(np.vstack([0 * steps[:1], steps, -steps])))
        estimate, (above, below) = found[0], np.split(found[1:], 2)
        # At an end of its range a value has no logit or log, and no spread either.
        inside = np.all((domain.lower < found) & (found < domain.upper), axis=0)
        above, below, middle = (np.where(inside, item, 0.5) for item in (above, below, estimate))
        error = np.linalg.norm((above - below) / domain.slope(middle), axis=0) / (2 * _STEP)
        half = special.ndtri((1 + prob) / 2) * error
        ends = (np.where(inside, domain.unlink(domain.link(middle) + side * half), estimate) for side in (-1, 1))
        return np.array([estimate, np.where(np.isinf(estimate), np.inf, error * domain.slope(middle)), *ends])

    def interval(self, level: Level, quantity: Quantity, prob: float) -> pd.DataFrame:
        names = [row.name for row in quantity.rows(level)]
        return pd.DataFrame(self._delta(quantity, quantity.domain, prob).T, names, COLUMNS)

    def _summary(self, prob: float) -> pd.DataFrame:
        return pd.concat([self.interval(None, item, prob) for item in self.study.strata[None].quantities()])

    def wald(self, prob: float = 0.95) -> pd.DataFrame:
        """The same as `summary`, whose intervals are already Wald intervals."""
        return self.summary(probability("prob", prob))

    def _curve(self, name: str, at: Times | None, prob: float, **options: Any) -> pd.DataFrame:
        ((level, curve, times),) = self._curves(name, at, options)
        estimate, _, lower, upper = self._delta(lambda values: curve(values, times), curve.domain, prob)
        groups: Sequence[str | None] = curve.groups or [None]
        pieces = [(level, group, times, estimate[g], lower[g], upper[g]) for g, group in enumerate(groups)]
        return curve_frame(self.study, curve.axes, pieces)

    def method_text(self) -> str:
        return (
            "With no data to fit, the published estimates stand in for the MLE. Their intervals are by the delta "
            "method, on the log or logit scale, from the published standard errors taken as independent."
        )
