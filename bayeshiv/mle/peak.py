"""Find the maximum of one likelihood, and tell a true peak from an edge or a ridge."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import optimize

from bayeshiv.core.likelihood import Likelihood
from bayeshiv.core.parameters import Values
from bayeshiv.errors import DataError

from .ascent import climb, creep
from .surface import IMPOSSIBLE, Box, Surface, curvature, invert

#: Two log-likelihoods closer than this are the same.
SAME = 1e-6
#: Rounding in a log-likelihood of this size hides the slope of a ridge.
SWAMPED = 1e11
_COSTLY = 2_000_000
#: A peak with less curvature than this in some direction may be a ridge, and gives later starts no guidance.
_SHARP = 0.04
#: A plateau has ended where the log-likelihood has fallen by this much.
_CLIFF = 10.0
#: The parameters' `reach` serves up to this many subjects.
_HEAVY = 1e4


@dataclass(frozen=True, eq=False)
class Peak:
    """A maximum, in a surface's coordinates.

    Attributes
    ----------
    sides
        −1 or 1 for each coordinate whose best value lies at or beyond an edge of the box.
    beyond
        The best point once those edges are moved out. What still changes there has no finite estimate.
    unbounded
        Whether the likelihood grows without limit.
    rivals
        Other local maxima, shape (count, size).
    """

    point: np.ndarray
    loglik: float
    information: np.ndarray
    sides: np.ndarray
    beyond: np.ndarray
    converged: bool
    unbounded: bool
    rivals: np.ndarray

    @cached_property
    def covariance(self) -> np.ndarray:
        return invert(self.information, self.sides == 0)

    def stored(self, surface: Surface) -> dict[str, object]:
        """Plain results by parameter name and on the linked scale, free of the search's own coordinates."""

        def named(points: np.ndarray) -> Values:
            return {name: points[..., places] for name, places in surface.places.items()}

        # Only a box that was made wider is stored.
        wider = {} if surface.box is surface.usual_box else {"reach": named(surface.box.upper - surface.start)}
        return wider | {
            "linked": named(self.point * surface.scales),
            "beyond": named(self.beyond * surface.scales),
            "rivals": named(self.rivals * surface.scales),
            "sides": named(self.sides),
            "information": self.information / np.outer(surface.scales, surface.scales),
            "loglik": self.loglik,
            "converged": self.converged,
            "unbounded": self.unbounded,
        }

    @classmethod
    def restored(cls, surface: Surface, stored: dict) -> Peak:
        """It also gives the surface the box that the peak was found in."""

        def joined(key: str) -> np.ndarray:
            return np.concatenate([stored[key][name] for name in surface.places], axis=-1)

        if "reach" in stored:
            surface.box = Box(surface.start - joined("reach"), surface.start + joined("reach"))
        point, beyond, rivals = (joined(key) / surface.scales for key in ("linked", "beyond", "rivals"))
        information = stored["information"] * np.outer(surface.scales, surface.scales)
        flags = stored["converged"], stored["unbounded"]
        return cls(point, stored["loglik"], information, joined("sides"), beyond, *flags, rivals)


def find_peak[L: Likelihood](surface: Surface[L], hint: np.ndarray | None = None, starts: int | None = None) -> Peak:
    """Climb from the likelihood's own start, scattered ones around it, and `hint`.

    Under enormous weights a bounded likelihood can still be rising fast at the box's edge, or have its peak beyond it.
    The surface's box is then made wider.
    """
    likelihood, peak = surface.likelihood, _find_in_box(surface, hint, starts)
    for times in (1, 2, 4):
        if not peak.unbounded or (weight := likelihood.arrays["weight"].sum()) < _HEAVY:
            break
        if not likelihood.is_bounded:  # if it has no bound, it gains as much with each further step
            near, far = (_past_edges(surface, peak.point, share)[1] for share in (0.125, 0.25))
            if far - near > 0.9 * (near - peak.loglik):
                break
        more = times * np.log(weight) * (peak.sides != 0)
        surface.box = Box(surface.box.lower - more, surface.box.upper + more)
        peak = _find_in_box(surface, peak.beyond, starts)
    if surface.box is not surface.usual_box and abs(peak.loglik) > SWAMPED:
        peak = replace(peak, converged=False)
    return replace(peak, unbounded=False) if peak.unbounded and likelihood.is_bounded else peak


def _past_edges(surface: Surface, point: np.ndarray, share: float) -> tuple[np.ndarray, float]:
    """The best point, and its height, once the edges that `point` lies on are moved out by a share of the box."""
    sides, wider = surface.box.sides(point), surface.box.widened(share=share)
    places = np.flatnonzero(sides)
    held = wider.holding(places, np.where(sides > 0, wider.upper, wider.lower)[places])
    beyond, further = creep(surface.value_and_gradient, point, held)
    # Along a narrow ridge the held search can lose its way; a free one then says whether it still rises.
    free, rising = creep(surface.value_and_gradient, point, wider)
    return (free, rising) if rising > further + SAME else (beyond, further)


def _find_in_box[L: Likelihood](surface: Surface[L], hint: np.ndarray | None, starts: int | None) -> Peak:
    likelihood = surface.likelihood
    count = starts or (min(2, likelihood.starts) if likelihood.cost > _COSTLY else likelihood.starts)
    scatter = np.random.default_rng(0).uniform(-1.5, 1.5, (count - 1, surface.size))
    points = [*([] if hint is None else [hint]), surface.start, *(surface.start + scatter)][: count + (count > 1)]
    found, (point, value, information, converged) = _climb_from(surface, points)
    if not converged and is_noisy(surface, point, value):
        bounds = optimize.Bounds(surface.box.lower, surface.box.upper)
        point = optimize.minimize(lambda at: -surface.loglik(at), point, method="Nelder-Mead", bounds=bounds).x
        value, information = float(surface.loglik(point)), curvature(surface.value_and_gradient, point)
        return Peak(point, value, information, surface.box.sides(point), point, False, False, np.empty((0, point.size)))
    pushed = _push_to_edges(surface, point, value, information)
    if pushed[0] is not point:
        point, value, information, converged = _polish(surface, *pushed)

    sides, beyond, unbounded = surface.box.sides(point), point, False
    if sides.any():
        beyond, further = _past_edges(surface, point, 0.125)
        unbounded = bool(further > value + 0.2)
    # A rival that can lie in a likelihood region may stand for a ridge, which shows only once it is on an edge.
    rivals = [
        _push_to_edges(surface, other, height, curvature(surface.value_and_gradient, other))[0]
        if height > value - _CLIFF / 2 and not surface.box.sides(other).any()
        else other
        for (_, higher), (other, height) in pairwise(found)
        if higher - height > 1e-3 and height > value - 20
    ]
    return Peak(point, value, information, sides, beyond, converged, unbounded, np.reshape(rivals, (-1, surface.size)))


class _Basin:
    """The surroundings of a peak in which its quadratic approximation holds, so that a climb can only end there."""

    def __init__(self, point: np.ndarray, value: float, information: np.ndarray) -> None:
        self.point, self.value, self.information = point, value, information
        self._covariance = np.linalg.inv(information)

    def holds(self, point: np.ndarray, value: float, gradient: np.ndarray) -> bool:
        """Whether it predicts both the height and the gradient at a point to within a quarter."""
        away = point - self.point
        squared = away @ self.information @ away
        if not abs(self.value - value - squared / 2) <= squared / 8 + SAME:
            return False
        missed = away + self._covariance @ gradient
        return bool(missed @ self.information @ missed <= squared / 16 + SAME)


def _climb_from(
    surface: Surface, starts: list[np.ndarray]
) -> tuple[list[tuple[np.ndarray, float]], tuple[np.ndarray, float, np.ndarray, bool]]:
    """The maxima that the starts reach, highest first; and the highest one polished."""
    found: list[tuple[np.ndarray, float]] = []
    best, basin = None, None
    for start in starts:
        guidance = () if basin is None else (basin.information, basin.holds)
        point, value = climb(surface.value_and_gradient, start, surface.box, *guidance)
        if len(back := surface.ways_back(point)) and (heights := surface.loglik(back)).max() > value + SAME:
            point, value = climb(surface.value_and_gradient, back[np.argmax(heights)], surface.box, *guidance)
        if basin is not None and basin.holds(point, *surface.value_and_gradient(point)):
            continue
        found.append((point, value))
        if value > IMPOSSIBLE and len(found) == 1:
            best = point, value, information, converged = _polish(surface, point, value)
            if converged and not surface.box.sides(point).any() and np.linalg.eigvalsh(information)[0] > _SHARP:
                basin = _Basin(point, value, information)
    found.sort(key=lambda pair: -pair[1])
    if found[0][1] <= IMPOSSIBLE:
        raise DataError("These data are impossible under this model at every starting value. Check its arguments.")
    return found, _polish(surface, *found[0]) if best is None or found[0][1] > best[1] + SAME / 100 else best


def is_noisy(surface: Surface, point: np.ndarray, value: float) -> bool:
    """Whether rounding error swamps the gradient, as it does under an enormous weight. Slopes then mislead a search."""
    if surface.box.sides(point).any():  # an edge has absurd values of its own
        return False
    heights = surface.loglik(point + 1e-7 * np.arange(24)[:, None])
    return bool(np.mean(np.abs(np.diff(heights, 3)) > 1e-5 + 1e-12 * abs(value)) > 0.4)


def _polish(surface: Surface, point: np.ndarray, value: float) -> tuple[np.ndarray, float, np.ndarray, bool]:
    """Finish with Newton steps. It has converged when a further step promises no gain."""
    objective, box = surface.value_and_gradient, surface.box
    for _ in range(8):
        gradient, information = objective(point)[1], curvature(objective, point)
        free = box.sides(point) * gradient <= 0
        step = invert(information, free & (box.sides(point) == 0)) @ gradient
        gain = gradient @ step / 2
        for length in 0.25 ** np.arange(6 if gain > 1e-10 else 1):
            trial = box.clip(point + length * step / max(1, np.abs(step).max()))
            if (height := objective(trial)[0]) > value:
                moved, point, value = np.abs(trial - point).max(), trial, height
                break
        else:
            break
        if gain < 1e-8 and moved < 1e-3:
            break
    return point, value, information, bool(gain < 1e-4 + 1e-12 * abs(value))


def falls_before(surface: Surface, point: np.ndarray, height: float, box: Box, place: int, edge: float) -> bool:
    """Whether a coordinate's profile falls far below a height before an edge, which can be costly to evaluate."""
    low = height - _CLIFF
    for level in np.linspace(point[place], edge, 9)[1:-1]:
        held = box.holding([place], level)
        point, value = climb(surface.value_and_gradient, point, held, enough=lambda _, at, __: at >= low, rough=True)
        if IMPOSSIBLE < value < low:
            return True
    return False


def _push_to_edges(
    surface: Surface, point: np.ndarray, value: float, information: np.ndarray
) -> tuple[np.ndarray, float]:
    """A search stops anywhere on a plateau: move each loose coordinate to an edge if just one is as high."""
    box = surface.box
    spread = np.sqrt(np.diag(invert(information, box.sides(point) == 0)))
    for place in np.flatnonzero(spread > 5).tolist():
        pinned = np.flatnonzero(box.sides(point))
        if place in pinned:
            continue
        base = box.holding(pinned, point[pinned])
        ends = [
            creep(surface.value_and_gradient, point, base.holding([place], edge[place]))
            for edge in (box.lower, box.upper)
            if not falls_before(surface, point, value, base, place, edge[place])
        ]
        level = [end for end in ends if end[1] >= value - SAME]
        if len(level) == 1 or (level and max(end[1] for end in level) > value + SAME):
            point, value = max(level, key=lambda end: end[1])
    return point, value
