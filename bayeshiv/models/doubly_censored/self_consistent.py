"""Maximise the discrete likelihood of origins and delays. Its stationary points are the self-consistent estimates.

Plain EM needs tens of thousands of steps where a mass heads for 0. So the search runs over the square roots of the
origins' masses and of the delay's hazard increments. There a mass of 0 is an ordinary interior point, quasi-Newton
and Newton steps converge fast, and the information matrix exposes both saddle points and masses wrongly held at 0.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from .grid import Grid

_TINY = 1e-300
#: Curvature, for each subject, below which a direction is flat.
_FLAT = 1e-6


@dataclass(frozen=True, eq=False)
class Solution:
    """`covariance` is of the origins' masses, the delay's masses and the effects, in that order.

    `loose` marks those of them that move along a direction in which the likelihood is flat.
    """

    origin_masses: np.ndarray
    delay_masses: np.ndarray
    effects: np.ndarray
    loglik: float
    covariance: np.ndarray
    loose: np.ndarray
    converged: bool
    saddle: bool
    least_divisor: float


class Objective:
    """The log-likelihood for each subject, of [√origin masses, √hazard increments, effects × spread]."""

    def __init__(self, grid: Grid, spread: np.ndarray) -> None:
        self.grid, self.spread = grid, spread
        self.design = grid.design / spread
        self.subjects = grid.count[grid.count > 0].sum()
        self.splits = np.cumsum([len(grid.origins), len(grid.classes) - 1])

    def masses(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The origins' masses, the delay's masses at the reference profile, and the effects."""
        roots, steps, effects = np.split(point, self.splits)
        survival = np.exp(-np.append(0.0, np.cumsum(steps**2)))
        return (
            roots**2 / max(roots @ roots, _TINY),
            survival * np.append(-np.expm1(-(steps**2)), 1.0),
            effects / self.spread,
        )

    def point(self, origin_masses: np.ndarray, delay_masses: np.ndarray) -> np.ndarray:
        left = np.cumsum(delay_masses[::-1])[::-1]
        roots = np.sqrt(origin_masses / max(origin_masses.sum(), _TINY))
        return np.concatenate([roots, np.sqrt(np.log(left[:-1] / left[1:])), np.zeros(len(self.spread))])

    def _terms(self, point: np.ndarray) -> tuple[np.ndarray, ...]:
        grid = self.grid
        roots, steps, effects = np.split(point, self.splits)
        first, end, profile = grid.ranges.T
        ratio = np.exp(np.clip(self.design @ effects, -30, 30))[profile]
        total = np.concatenate([[0.0], np.cumsum(steps**2), [0.0]])
        early, late = ratio * total[first], ratio * total[end]
        last = end == len(grid.classes)
        above_first, above_end = np.exp(-early), np.where(last, 0.0, np.exp(-late))
        chance = above_first * np.where(last, 1.0, -np.expm1(np.minimum(early - late, 0)))
        chance = np.where(first < end, chance, 0.0)[grid.range]
        mass = (roots**2 / (roots @ roots))[grid.origin] if len(roots) else np.ones(len(chance))
        terms = np.maximum(np.bincount(grid.term, mass * chance, len(grid.count)), 1e-150)
        return terms, mass, chance, ratio, early, late, above_first * (first < end), above_end * (first < end)

    def least_divisor(self, point: np.ndarray) -> float:
        return float(self._terms(point)[0][self.grid.count < 0].min(initial=1.0))

    def loglik(self, point: np.ndarray) -> float:
        return float(self.grid.count @ np.log(self._terms(point)[0]) + self.grid.constant)

    def loss(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log-likelihood for each subject, and its gradient. A penalty fixes the origins' total."""
        grid, size = self.grid, len(self.grid.classes) + 1
        roots, steps, _ = np.split(point, self.splits)
        terms, mass, chance, ratio, early, late, above_first, above_end = self._terms(point)
        pull = (grid.count / terms / self.subjects)[grid.term]
        by_range = np.bincount(grid.range, pull * mass, len(ratio))
        first, end, profile = grid.ranges.T
        by_total = np.bincount(end, by_range * ratio * above_end, size)
        by_total -= np.bincount(first, by_range * ratio * above_first, size)
        by_steps = 2 * steps * np.cumsum(by_total[-2:0:-1])[::-1]
        by_profile = np.bincount(profile, by_range * (late * above_end - early * above_first), len(self.design))
        value, by_roots = grid.count @ np.log(terms) / self.subjects, roots
        if len(roots):
            norm, by_mass = roots @ roots, np.bincount(grid.origin, pull * chance, len(roots))
            by_roots = 2 * roots * ((by_mass - by_mass @ roots**2 / norm) / norm - (norm - 1))
            value -= (norm - 1) ** 2 / 2
        return -float(value), -np.concatenate([by_roots, by_steps, by_profile @ self.design])


def starting_points(objective: Objective, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """The paper's start (its A4 and A5), that start with early and with late origins, and random ones."""
    grid = objective.grid
    first, end, _ = grid.ranges[grid.range].T
    weight, classes = np.maximum(grid.count, 0)[grid.term], len(grid.classes)

    def shares(atoms: np.ndarray) -> np.ndarray:
        return weight / np.maximum(np.bincount(grid.term, atoms)[grid.term], _TINY)

    def delays_given(mass: np.ndarray) -> np.ndarray:
        each = mass * shares(mass * (end - first)) * (first < end)
        found = np.cumsum(np.bincount(first, each, classes + 1) - np.bincount(end, each, classes + 1))[:-1]
        return np.maximum(found / objective.subjects, 1e-4 / classes)

    if not len(grid.origins):
        even = delays_given(np.ones(len(weight)))
        scatter = [np.ones(classes), *(rng.exponential(size=(count - 1, classes)) + 1e-3)]
        return [objective.point(np.zeros(0), even * factor) for factor in scatter]
    place = grid.origin - grid.origin[np.searchsorted(grid.term, grid.term)]
    share = place / np.maximum(np.bincount(grid.term)[grid.term] - 1, 1)
    points = []
    for tilt in (0, -5, 5)[:count]:
        atoms = (end - first) * np.exp(tilt * share)
        masses = np.bincount(grid.origin, atoms * shares(atoms), len(grid.origins)) + 1e-4 / len(grid.origins)
        points.append(objective.point(masses, delays_given(masses[grid.origin])))
    origins, delays, _ = objective.masses(points[0])
    for _ in range(count - len(points)):
        factors = rng.gamma(0.5, size=len(origins) + classes) + 1e-3
        points.append(objective.point(origins * factors[: len(origins)], delays * factors[len(origins) :]))
    return points


def ascend(loss: Callable[[np.ndarray], tuple[float, np.ndarray]], point: np.ndarray) -> np.ndarray:
    if not point.size:
        return point
    options = {"ftol": 1e-15, "gtol": 1e-8, "maxiter": 3000, "maxcor": 20}
    return optimize.minimize(loss, point, jac=True, method="L-BFGS-B", options=options).x


def latest(objective: Objective, point: np.ndarray) -> np.ndarray:
    """Slide along a ridge of equal likelihood to its longest delays, as mass past the last event goes to the tail."""
    cost = np.zeros(point.size)
    first, end = objective.splits
    cost[first:end] = 1e-4 * np.linspace(1, 0.1, end - first)

    def loss(at: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective.loss(at)
        return value + cost @ at**2, gradient + 2 * cost * at

    moved = ascend(objective.loss, ascend(loss, point))
    return moved if objective.loglik(moved) > objective.loglik(point) - 1e-6 else point


def _jacobian(function: Callable[[np.ndarray], np.ndarray], point: np.ndarray) -> np.ndarray:
    steps = 1e-5 * np.eye(point.size)
    rows = [(function(point + step) - function(point - step)) / 2e-5 for step in steps]
    return np.reshape(rows, (point.size, len(function(point)))).T


def finish(objective: Objective, point: np.ndarray) -> Solution:
    """Take Newton steps, and leave a saddle point along its rising direction."""
    for _ in range(6):
        value, gradient = objective.loss(point)
        information = _jacobian(lambda at: objective.loss(at)[1], point)
        strengths, directions = np.linalg.eigh((information + information.T) / 2)
        saddle, firm = bool(np.any(strengths < -10 * _FLAT)), strengths > _FLAT
        step = directions[:, firm] @ (gradient @ directions[:, firm] / strengths[firm])
        gain = gradient @ step / 2 + np.abs(gradient @ directions[:, ~firm]).max(initial=0.0) ** 2 / _FLAT / 100
        trials = [point - step / 4**power for power in range(3)]
        if saddle:
            trials += [ascend(objective.loss, point + sign * 0.05 * directions[:, 0]) for sign in (-1, 1)]
        best = min(trials, key=lambda trial: objective.loss(trial)[0])
        improvement = value - objective.loss(best)[0]
        point = best if improvement > 0 else point
        if improvement < 1e-13:
            break
    moves = _jacobian(lambda at: np.concatenate(objective.masses(at)), point) @ directions
    scaled = moves[:, firm] / np.sqrt(strengths[firm] * objective.subjects)
    units = np.append(np.ones(len(moves) - len(objective.spread)), objective.spread)
    loose = np.linalg.norm(moves[:, ~firm], axis=1) * units > 1e-3
    converged = bool(gain * objective.subjects < 1e-5 or gain < 1e-12)
    loglik, divisor = objective.loglik(point), objective.least_divisor(point)
    return Solution(*objective.masses(point), loglik, scaled @ scaled.T, loose, converged, saddle, divisor)
