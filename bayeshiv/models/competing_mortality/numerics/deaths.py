"""Death from other causes: a constant hazard beside Weibull stages, and its Weibull look-alike.

A constant hazard d does not share the stages' clock. But it is the same in both living states, so it only
multiplies their chances by e^(−dt). What is left is one integral over the time u of such a death:

    P(dead by t) = ∫ d e^(−du) S(u) du,    P(AIDS by t) = e^(−dt) F(t) + ∫ d e^(−du) F(u) du,

where F = 1 − S is the chance of AIDS with no other deaths. The integrands are bounded and smooth, which suits
quadrature.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayeshiv.models.staged_markov.network import Edges
from bayeshiv.models.staged_markov.process import Process, SeveralClocks
from bayeshiv.numerics.quadrature import panel_rule
from bayeshiv.numerics.rows import spread

WELL, ARC, AIDS, DEAD = range(4)
_STATES = 4


def _tanh_sinh(half: int, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1) that crowd at both ends, where a Weibull curve has its kink and its steep part."""
    grid = step * np.arange(-half, half + 1)
    nodes = special.expit(np.pi * np.sinh(grid))
    weights = np.cosh(grid) * nodes * (1 - nodes)
    return nodes, weights / weights.sum()


#: For an interval between visits, or up to a median, in which the curves do not level off early.
_NODES, _WEIGHTS = _tanh_sinh(28, 0.1)
#: For a range of any length: panels that widen geometrically.
_GRADED, _GRADED_WEIGHTS = panel_rule(np.append(0.0, np.geomspace(1e-7, 1, 30)), 8)


def matched_rate(rate: np.ndarray, shape: np.ndarray, until: float) -> np.ndarray:
    """The λ for which 1 − exp(−(λt)^shape) is closest to 1 − exp(−rate t), in least squares over (0, until)."""
    total, powers = np.clip(rate * until, 1e-300, 1e6)[..., None], _GRADED ** shape[..., None]
    target = -np.expm1(-total * _GRADED)
    # Each residual changes sign at one value of log (λ until)^shape, so those values bracket the minimum.
    roots = np.log(total * _GRADED) - shape[..., None] * np.log(_GRADED)
    low, high = roots.min(axis=-1, keepdims=True), np.minimum(roots.max(axis=-1, keepdims=True), 600)
    guess = np.clip(np.log(total), low, high)
    for _ in range(200):
        hazard = np.exp(guess) * powers
        slope, residual = hazard * np.exp(-hazard) / total, (-np.expm1(-hazard) - target) / total
        pull = np.sum(_GRADED_WEIGHTS * slope * residual, axis=-1, keepdims=True)
        stiffness = np.sum(_GRADED_WEIGHTS * slope**2, axis=-1, keepdims=True)
        low, high = np.where(pull < 0, guess, low), np.where(pull < 0, high, guess)
        step = -np.clip(pull / np.maximum(stiffness, 1e-300), -2, 2)
        if np.all(np.minimum(np.abs(step), high - low) < 1e-13):
            break
        guess = np.where((low <= guess + step) & (guess + step <= high), guess + step, (low + high) / 2)
    return np.where(rate > 0, np.exp(guess[..., 0] / shape) / until, 0.0)


def with_constant_deaths(edges: Edges, arc_is_exact: bool) -> Edges:
    """The edges of a panel, rewritten as sums of the kernel's entries for a process with no other deaths."""
    real, length = edges.column >= 0, edges.end - edges.start
    edges = replace(edges, exposure=np.where(real, length, 0.0))
    dies, found_dead = edges.column == DEAD + _STATES, edges.column == DEAD

    def integrated(chosen: np.ndarray) -> Edges:
        source, node = spread(chosen * len(_NODES))
        wait = length[source] * _NODES[node]
        weight = edges.log_constant[source] + np.log(length[source] * _WEIGHTS[node])
        end = np.maximum(edges.start[source] + wait, np.nextafter(edges.start[source], np.inf))
        return edges.take(source, end=end, exposure=wait, log_constant=weight, deaths=np.ones(len(source)))

    others = edges.take(np.flatnonzero(~dies & ~found_dead))
    deaths = Edges.joined([edges.take(np.flatnonzero(dies)), integrated(found_dead)])
    # Someone who dies was still in the same state or, unless that move would have a row, had gone on to ARC.
    source, onward = spread(1 + ((deaths.origin == WELL) & (not arc_is_exact)))
    deaths = deaths.take(source, column=deaths.origin[source] + onward, deaths=np.ones(len(source)))
    return Edges.joined([others, integrated(edges.column == AIDS), deaths])


@dataclass(frozen=True, eq=False)
class ConstantDeaths(SeveralClocks):
    """The stages' own process, from which `death` (shape (draws, 1)) takes the living to the last state."""

    death: np.ndarray

    @property
    def _stages(self) -> Process:
        return Process(self.graph, self.rates, self.shape, self.span, self.since, self.breaks)

    def _living(self, start: int, times: np.ndarray) -> np.ndarray:
        """The chance of each state that can still be left, and 0 for the others."""
        alive = np.exp(-self.death * np.maximum(times, 0))[..., None] * ~self.graph.absorbing
        return self._stages.occupancy(start, times) * alive

    def _at_death(self, start: int, times: np.ndarray) -> np.ndarray:
        """The density of the other death's time, by the state that the stages would then be in."""
        return self._stages.occupancy(start, times) * (self.death * np.exp(-self.death * times))[..., None]

    def occupancy(self, start: int, times: np.ndarray) -> np.ndarray:
        times = np.maximum(times, 0)
        if len(times) > 1 or not times.any():
            nodes = (times[..., None] * _NODES).reshape(len(times), -1)
            parts = self._at_death(start, nodes).reshape(len(self.rates), times.shape[1], len(_NODES), _STATES)
            cut_short = times[..., None] * (_WEIGHTS @ parts)
        else:  # times that all draws share: integrate once, from each to the next
            least, most = max(times[times > 0].min(), 1e-30 * times.max()) / 2**16, times.max()
            edges = np.union1d(np.append(times, 0.0), np.geomspace(least, most, int(2 * np.log(most / least))))
            nodes, weights = panel_rule(edges, 6)
            parts = self._at_death(start, nodes[None]) * weights[:, None]
            totals = np.cumsum(parts.reshape(len(parts), -1, 6, _STATES).sum(axis=2), axis=1)
            cut_short = np.where(times[..., None] > 0, totals[:, np.searchsorted(edges, times[0]) - 1], 0.0)
        # The total is known exactly. Where deaths come too fast for any node, they find everyone in `start`.
        cut_short[..., start] += 1e-300
        cut_short *= (-np.expm1(-self.death * times) / cut_short.sum(axis=-1))[..., None].clip(max=1e300)
        result = self._stages.occupancy(start, times) * np.exp(-self.death * times)[..., None]
        result += cut_short * self.graph.absorbing
        result[..., DEAD] += cut_short @ ~self.graph.absorbing
        return np.minimum(result, 1.0)

    def inflow(self, occupancy: np.ndarray, end: np.ndarray, times: np.ndarray) -> np.ndarray:
        dying = self.death * (occupancy @ ~self.graph.absorbing) * (times >= 0) if end[DEAD] else 0.0
        return super().inflow(occupancy, end, times) + dying

    def density(self, start: int, end: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.inflow(self._living(start, times), end, times)

    def hazard(self, start: int, end: np.ndarray, at_risk: np.ndarray, times: np.ndarray) -> np.ndarray:
        if np.any(at_risk & self.graph.absorbing & self.graph.reach[start]):
            return self.density(start, end, times) / np.maximum(self.occupancy(start, times) @ at_risk, 1e-300)
        return self._stages.hazard(start, end, at_risk, times) + self.death * end[DEAD] * (times >= 0)

    def horizon(self, start: int) -> np.ndarray:
        return np.minimum(super().horizon(start), 40 / np.maximum(self.death[:, 0], 1e-300))

    def stays(self, start: int, until: float = np.inf) -> np.ndarray:
        if until < np.inf:
            return until * (_GRADED_WEIGHTS @ self.occupancy(start, until * _GRADED[None]))
        stays = self.integral(lambda times: self._living(start, times), self.horizon(start))
        return np.where(self.graph.reach[start] & ~self.graph.passing, np.inf, stays)

    def chance(self, start: int, end: np.ndarray) -> np.ndarray:
        horizon = self.horizon(start)
        cut_short = self.integral(lambda times: self._at_death(start, times), horizon)
        spared = self._stages.occupancy(start, horizon[:, None])[:, 0] * np.exp(-self.death * horizon[:, None])
        return np.minimum((cut_short + spared) @ end + end[DEAD] * (cut_short @ ~self.graph.absorbing), 1.0)

    def median(self, start: int, end: np.ndarray) -> np.ndarray:
        """By Newton's method, within a bracket that is halved when a step leaves it."""
        result = np.full(len(self.rates), np.inf)
        open_ = np.flatnonzero(self.chance(start, end) > 0.5)
        high = self.horizon(start)[open_]
        low, guess = 1e-30 * high, np.minimum(self._stages.median(start, end)[open_], high / 8)
        for _ in range(100):
            if not len(open_):
                break
            part = replace(self, rates=self.rates[open_], shape=self.shape[open_], death=self.death[open_])  # type: ignore[index]
            occupancy = part.occupancy(start, guess[:, None])
            excess = occupancy[:, 0] @ end - 0.5
            step = -excess / np.maximum(part.inflow(occupancy, end, guess[:, None])[:, 0], 1e-300)
            low, high = np.where(excess < 0, guess, low), np.where(excess < 0, high, guess)
            inside = (low <= guess + step) & (guess + step <= high)
            result[open_] = guess = np.where(inside, guess + step, np.sqrt(low) * np.sqrt(high))
            # Each step doubles the digits, so one this small leaves an error near rounding.
            going = np.where(inside, np.abs(step) > 1e-6 * guess, high - low > 1e-12 * guess)
            open_, low, high, guess = (item[going] for item in (open_, low, high, guess))
        return result

    def scale_rates(self) -> np.ndarray:
        return np.where(self.graph.target == DEAD, self.death, super().scale_rates())
