"""What a batch of parameter draws says about one subject's future: occupancy, stays and first passage."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from bayeshiv.numerics.quadrature import panel_rule

from .graph import Graph
from .numerics.ladder import advance, expected_times, half_time

#: Nodes on (0, 1) for an integral over log time, counted down from its end, where they are densest.
_DEPTHS, _WEIGHTS = panel_rule(np.linspace(0, 1, 25) ** 2, 8)
_HUGE = 1e200
#: One period's rates, and the transitions' sources and targets: the first arguments of a kernel.
type Chain = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Process:
    """Results have draws on their first axis. Times count from `since`, with shape (1 or draws, times).

    Attributes
    ----------
    rates
        Shape (draws, periods, transitions), per unit of *operational time* (t / span)^shape, in which
        they are constant within a period.
    shape
        Shape (draws, 1), or None for a constant clock.
    breaks
        When each period after the first starts.
    """

    graph: Graph
    rates: np.ndarray
    shape: np.ndarray | None
    span: float
    since: float
    breaks: np.ndarray

    def stopped(self, end: np.ndarray) -> Self:
        """The process in which nobody leaves the states `end`."""
        return replace(self, graph=self.graph.stopped(end), rates=self.rates[..., ~end[self.graph.source]])

    def _periods(self) -> Iterator[tuple[float, float, Chain]]:
        """Each period's start, length and chain."""
        edges = [0.0, *self.breaks, np.inf]
        for place in range(len(edges) - 1):
            rates = np.array(self.rates[:, place], order="C")
            yield edges[place], edges[place + 1] - edges[place], (rates, self.graph.source, self.graph.target)

    def _operational(self, begin: float, lengths: np.ndarray) -> np.ndarray:
        origin, times = (self.since + begin) / self.span, lengths / self.span
        if self.shape is not None:
            share = -np.expm1(-self.shape * np.log1p(times / origin)) if origin > 0 else 1.0
            times = np.minimum((origin + times) ** self.shape, _HUGE) * share
        return np.array(np.broadcast_to(times, (len(self.rates), times.shape[1])), order="C")

    def _real(self, begin: float, operational: np.ndarray) -> np.ndarray:
        """The inverse of `_operational`, for one time a draw."""
        if self.shape is None:
            return operational * self.span
        origin, shape = (self.since + begin) / self.span, self.shape[:, 0]
        if origin > 0:
            return self.span * origin * np.expm1(np.log1p(operational / np.clip(origin**shape, 1e-300, _HUGE)) / shape)
        return self.span * operational ** (1 / shape)

    def _unit(self, start: int) -> np.ndarray:
        vector = np.zeros((len(self.rates), self.graph.size))
        vector[:, start] = 1.0
        return vector

    def _advanced(self, chain: Chain, vector: np.ndarray, begin: float, lengths: np.ndarray) -> np.ndarray:
        """The chances so long after `begin`, within one period."""
        return advance(*chain, vector, self._operational(begin, lengths))

    def _half_time(self, chain: Chain, vector: np.ndarray, begin: float, end: np.ndarray) -> np.ndarray:
        """How long after `begin` half are in `end`, if this period went on for ever."""
        return self._real(begin, half_time(*chain, vector, end.copy(), self.graph.reach @ end))

    def occupancy(self, start: int, times: np.ndarray) -> np.ndarray:
        """The chance of each state, shape (draws, times, states)."""
        vector = self._unit(start)
        result = vector[:, None]
        for begin, length, chain in self._periods():
            found = self._advanced(chain, vector, begin, np.clip(times - begin, 0, length))
            result = np.where((times > begin)[..., None], found, result) if begin else found
            if length < np.inf:
                vector = self._advanced(chain, vector, begin, np.array([[length]]))[:, 0].copy()
        return result

    def speed(self, times: np.ndarray) -> np.ndarray:
        """Operational time per unit of time."""
        if self.shape is None:
            return np.full(times.shape, 1 / self.span)
        return self.shape / self.span * (np.maximum(self.since + times, 0) / self.span) ** (self.shape - 1)

    def _in_period(self, table: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The rows of a (draws, periods, …) table that hold at each time."""
        return table[np.arange(len(table))[:, None], np.searchsorted(self.breaks, times, side="right")]

    def hazards(self, times: np.ndarray) -> np.ndarray:
        """Of each transition, shape (draws, times, transitions)."""
        return self._in_period(self.rates, times) * self.speed(times)[..., None]

    def scale_rates(self) -> np.ndarray:
        """The first period's rates, per unit of time."""
        return self.rates[:, 0] ** (1.0 if self.shape is None else 1 / self.shape) / self.span

    def next_states(self) -> np.ndarray:
        """Each transition's share of the moves out of its state, in the first period."""
        return self.rates[:, 0] / (self.rates[:, 0] @ (self.graph.source[:, None] == self.graph.source))

    def mean_stays(self, states: np.ndarray) -> np.ndarray:
        """Of one stay in each of these states, at the first period's rates; under a Weibull clock, from the origin."""
        power = 1.0 if self.shape is None else 1 / self.shape
        exits = self.rates[:, 0] @ (self.graph.source[:, None] == states)
        return self.span * np.exp(special.gammaln(1 + power) - power * np.log(exits))

    def inflow(self, occupancy: np.ndarray, end: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The density of entering the states `end` from outside them."""
        graph = self.graph
        entering = end[graph.target] & ~end[graph.source]
        flow = np.sum(occupancy[..., graph.source[entering]] * self._in_period(self.rates[..., entering], times), -1)
        return flow * np.where((flow > 0) & (times >= 0), self.speed(times), 0.0)

    def density(self, start: int, end: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Of the time to the absorbing states `end`."""
        return self.inflow(self.occupancy(start, times), end, times)

    def hazard(self, start: int, end: np.ndarray, at_risk: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The density of entering the absorbing states `end`, over the chance of being in one of those `at_risk`."""
        occupancy = self.occupancy(start, times)
        left = occupancy @ at_risk
        result = self.inflow(occupancy, end, times) / np.maximum(left, 1e-300)
        if np.any(left < 1e-280):
            result = np.where(left < 1e-280, self._final_hazard(start, at_risk, times), result)
        return result

    def _final_hazard(self, start: int, at_risk: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The hazard's limit, for times when too few are left to divide by: the slowest rate of decay."""
        return self._in_period(self._slowest_decay(self.rates, start, at_risk), times) * self.speed(times)

    def _slowest_decay(self, rates: np.ndarray, start: int, at_risk: np.ndarray) -> np.ndarray:
        graph, inside = self.graph, at_risk & self.graph.reach[start]
        generator = np.zeros((*rates.shape[:2], graph.size, graph.size))
        generator[..., graph.source, graph.target] = rates
        generator -= generator.sum(axis=-1, keepdims=True) * np.eye(graph.size)
        return np.abs(np.linalg.eigvals(generator[..., inside, :][..., inside]).real.max(axis=-1))

    def median(self, start: int, end: np.ndarray) -> np.ndarray:
        """When half have reached the absorbing states `end`; inf if that many never do."""
        vector, result = self._unit(start), np.full(len(self.rates), np.inf)
        for begin, length, chain in self._periods():
            time = self._half_time(chain, vector, begin, end)
            result = np.where(np.isinf(result) & (time <= length), begin + time, result)
            if length < np.inf:
                vector = self._advanced(chain, vector, begin, np.array([[length]]))[:, 0].copy()
        return result

    def _last_period(self) -> tuple[float, Chain, np.ndarray]:
        """Its start, its chain, and the operational time that it gives in each passing state from each."""
        *_, (begin, _, chain) = self._periods()
        return begin, chain, expected_times(*chain, self.graph.passing)

    def horizon(self, start: int) -> np.ndarray:
        """A time by which all but a negligible share have left the passing states."""
        begin, _, times = self._last_period()
        longest = times[:, self.graph.reach[start]].sum(axis=-1).max(axis=-1)
        return np.clip(begin + self._real(begin, 40 * longest), 1e-100 * self.span, 1e100 * self.span)

    def integral(self, function: Callable[[np.ndarray], np.ndarray], until: np.ndarray) -> np.ndarray:
        """Of a bounded function, with values of shape (draws, times, any), from 0 to one time a draw."""
        shape = np.ones((1, 1)) if self.shape is None else self.shape.min(axis=1, keepdims=True)
        depth = 24 + 4 / np.maximum(shape, 0.05)
        total = 0.0
        for begin, length, _ in self._periods():
            steps = np.clip(until[:, None] - begin, 0, length) * np.exp(-depth * _DEPTHS)
            total = total + np.einsum("dt,dts->ds", steps * depth * _WEIGHTS, function(begin + steps))
        return np.asarray(total)

    def stays(self, start: int, until: float = np.inf) -> np.ndarray:
        """The expected total time in each state, shape (draws, states)."""
        if until < np.inf:
            return self.integral(lambda times: self.occupancy(start, times), np.full(len(self.rates), until))
        if self.shape is None and not len(self.breaks):
            stays = self._last_period()[2][:, start] * self.span
        else:
            stays = self.integral(lambda times: self.occupancy(start, times), self.horizon(start))
        return np.where(self.graph.reach[start] & ~self.graph.passing, np.inf, stays)

    def chance(self, start: int, end: np.ndarray) -> np.ndarray:
        """Of ever reaching the absorbing states `end`."""
        begin, (rates, source, target), times = self._last_period()
        vector = self.occupancy(start, np.array([[begin]]))[:, 0]
        visits = np.einsum("da,dab->db", vector, times)
        return np.minimum(vector @ end + (visits[:, source] * rates) @ end[target], 1.0)

    def mean(self, start: int, end: np.ndarray) -> np.ndarray:
        """The mean time to the absorbing states `end`, among those who get there."""
        if self.graph.is_certain(start, end):
            return self.stays(start)[:, ~end].sum(axis=-1)

        def moments(times: np.ndarray) -> np.ndarray:
            return (times * self.density(start, end, times))[..., None]

        return self.integral(moments, self.horizon(start))[:, 0] / np.maximum(self.chance(start, end), 1e-300)


class SeveralClocks(Process):
    """Hazards that share no operational time, so that even a single stay has no closed form."""

    def _leaving(self, state: int) -> Self:
        """The process at the first period's rates that stops when this state is left."""
        first = replace(self, rates=self.rates[:, :1], breaks=self.breaks[:0])
        return first.stopped(np.arange(self.graph.size) != state)

    def mean_stays(self, states: np.ndarray) -> np.ndarray:
        return np.column_stack([replace(self._leaving(a), since=0.0).stays(a)[:, a] for a in states])

    def next_states(self) -> np.ndarray:
        moves = zip(self.graph.source, self.graph.target, strict=True)
        return np.column_stack([self._leaving(a).chance(a, np.arange(self.graph.size) == b) for a, b in moves])
