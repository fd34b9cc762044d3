"""A Weibull shape for each transition. The likelihood has a closed form where every move is timed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayeshiv.core.parameters import Parameter
from bayeshiv.families.base import lognormal_prior
from bayeshiv.numerics.domains import POSITIVE

from .numerics.ladder import crossing, march
from .options import Block, Option
from .process import Chain, SeveralClocks

BY_TRANSITION = "weibull_by_transition"
_ENDLESS = 1e20
_GRADED, _AT_ONCE = (np.inf, *3.0 ** np.arange(6, -1, -1), 0.0), (np.inf, 0.0)


@dataclass(frozen=True, eq=False)
class SeparateShapes(Option):
    labels: tuple[str, ...]

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        shape = Parameter("shape", POSITIVE, lognormal_prior(1.0, 0.5), self.labels, reach=4.0)
        return (Block(shape, np.ones(len(self.labels)), "the Weibull shape of the hazard"),)


@dataclass(frozen=True, eq=False)
class OwnShapes(SeveralClocks):
    """Transition r has the cumulative hazard rates[r] × (t / span)^shape[r]."""

    shape: np.ndarray
    closing: tuple[float, ...] = _GRADED

    def stopped(self, end: np.ndarray) -> Self:
        return replace(super().stopped(end), shape=self.shape[:, ~end[self.graph.source]])

    def _arguments(self, chain: Chain, vector: np.ndarray, begin: float) -> tuple:
        return *chain, np.array(self.shape, order="C"), vector, (self.since + begin) / self.span

    def _advanced(self, chain: Chain, vector: np.ndarray, begin: float, lengths: np.ndarray) -> np.ndarray:
        ends = np.array(np.broadcast_to(self.since + begin + lengths, (len(vector), lengths.shape[1])), order="C")
        order, closing = np.argsort(ends, axis=1), np.array(self.closing)
        return march(*self._arguments(chain, vector, begin), ends / self.span, order, closing)

    def _until(self, chain: Chain, vector: np.ndarray, begin: float, states: np.ndarray, level: float) -> np.ndarray:
        """How long after `begin` the `states`, which nobody enters from outside, still hold more than `level`."""
        stuck = states & ~(self.graph.reach @ ~states)
        return self.span * crossing(*self._arguments(chain, vector, begin), states, stuck, level) - self.since - begin

    def _half_time(self, chain: Chain, vector: np.ndarray, begin: float, end: np.ndarray) -> np.ndarray:
        return self._until(chain, vector, begin, ~end, 0.5)

    def horizon(self, start: int) -> np.ndarray:
        *_, (begin, _, chain) = self._periods()
        vector = self.occupancy(start, np.array([[begin]]))[:, 0].copy()
        time = begin + self._until(chain, vector, begin, self.graph.passing.copy(), 1e-16)
        return np.clip(time, 1e-100 * self.span, 1e100 * self.span)

    def stays(self, start: int, until: float = np.inf) -> np.ndarray:
        # Short last steps matter only to states too brief to add to a total, and would take most of the time.
        stays = SeveralClocks.stays(replace(self, closing=_AT_ONCE), start, until)
        # A way back whose hazard outgrows the way on holds some people for ever, and the integral only meets its limit.
        return np.where(stays > _ENDLESS * self.span, np.inf, stays) if until == np.inf else stays

    def mean_stays(self, states: np.ndarray) -> np.ndarray:
        return np.hstack([self._mean_stay(self.graph.source == state) for state in states])

    def _mean_stay(self, exits: np.ndarray) -> np.ndarray:
        logs, shape = np.log(self.rates[:, :1, exits]), self.shape[:, None, exits]

        def survival(times: np.ndarray) -> np.ndarray:
            return np.exp(-np.exp(logs + shape * np.log(times / self.span)[..., None]).sum(axis=-1, keepdims=True))

        end = self.span * np.exp(np.clip(((np.log(40) - logs) / shape).min(axis=(1, 2)), -230, 230))
        return replace(self, breaks=self.breaks[:0]).integral(survival, end)

    def chance(self, start: int, end: np.ndarray) -> np.ndarray:
        return np.minimum(self.occupancy(start, self.horizon(start)[:, None])[:, 0] @ end, 1.0)

    def hazards(self, times: np.ndarray) -> np.ndarray:
        clock, shape = np.maximum(self.since + times, 1e-100 * self.span)[..., None] / self.span, self.shape[:, None]
        return np.minimum(self._in_period(self.rates, times) * shape / self.span * clock ** (shape - 1), 1e200)

    def inflow(self, occupancy: np.ndarray, end: np.ndarray, times: np.ndarray) -> np.ndarray:
        entering = end[self.graph.target] & ~end[self.graph.source]
        return np.sum((occupancy[..., self.graph.source] * self.hazards(times))[..., entering], axis=-1) * (times >= 0)

    def _final_hazard(self, start: int, at_risk: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self._slowest_decay(self.hazards(times), start, at_risk)
