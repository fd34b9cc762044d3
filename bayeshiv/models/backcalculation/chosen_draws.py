"""The few draws of an uncertain incubation that stand for all of them."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import spatial, stats

from .course import Course

#: How many of a fit's draws there are to choose from, for each one that is used.
_CANDIDATES = 10
#: Draws are chosen this many at a time, which bounds the table of their distances.
_AT_ONCE = 100
#: Draws are compared where the mean distribution function reaches these shares of its value at the last period.
_SHARES = (0.01, 0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 0.95)


def chosen_draws(courses: Iterable[Course], count: int, by_speed: bool = False) -> dict[Course, np.ndarray]:
    """`count` draws of each uncertain incubation, which belong together across groups.

    They are spread evenly over the two main ways in which each incubation varies, since either may drive a result.
    `by_speed` takes even quantiles of how fast diagnosis comes instead; saved back-projections may ask for that.
    """
    drawn = {course: course.candidates(_CANDIDATES * count) for course in courses if course.incubation.uncertain}
    if not drawn:
        return {}
    if by_speed:
        order = np.argsort(np.sum([_speed(course, cdfs) for course, cdfs in drawn.items()], axis=0), kind="stable")
        chosen = order[_CANDIDATES // 2 :: _CANDIDATES]
    else:
        points = np.hstack([_coordinates(cdfs[:, course.within_periods]) for course, cdfs in drawn.items()])
        blocks = np.split(np.arange(len(points)), range(_CANDIDATES * _AT_ONCE, len(points), _CANDIDATES * _AT_ONCE))
        chosen = np.concatenate([block[_support_points(points[block], len(block) // _CANDIDATES)] for block in blocks])
    return {course: cdfs[chosen] for course, cdfs in drawn.items()}


def _speed(course: Course, cdfs: np.ndarray) -> np.ndarray:
    """For each draw, the log of the mean chance of diagnosis within the periods."""
    return np.log(np.trapezoid(cdfs[:, course.within_periods], course.lags[course.within_periods]) + 1e-300)


def _coordinates(cdfs: np.ndarray) -> np.ndarray:
    """Up to two principal components of the draws' normal scores, on one scale."""
    mean = cdfs.mean(axis=0)
    ranks = stats.rankdata(cdfs[:, np.searchsorted(mean, np.multiply(_SHARES, mean[-1]))], axis=0)
    scores = stats.norm.ppf((ranks - 0.5) / len(cdfs))
    components, sizes, _ = np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)
    return components[:, :2] * (sizes[:2] > 0.05 * sizes[0])


def _support_points(points: np.ndarray, count: int) -> np.ndarray:
    """The places of `count` points whose energy distance from all the points no single swap can lower much.

    These are the support points of Mak and Joseph (2018), kept to the points given.
    """
    distances = spatial.distance.cdist(points, points)
    pull, chosen = distances.mean(axis=1), np.arange(count)
    push = distances[chosen].sum(axis=0)
    for place in list(range(count)) * 8:
        push -= distances[chosen[place]]
        energy = pull - push / count
        energy[np.delete(chosen, place)] = np.inf
        chosen[place] = np.argmin(energy)
        push += distances[chosen[place]]
    return chosen
