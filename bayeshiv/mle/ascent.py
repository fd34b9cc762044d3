"""Climb to a local maximum within a box."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from bayeshiv.numerics.threads import one_blas_thread

from .surface import IMPOSSIBLE, Box, Objective

#: From a point, its value and its gradient: whether the caller has seen enough.
Enough = Callable[[np.ndarray, float, np.ndarray], bool]


def climb(
    objective: Objective,
    start: np.ndarray,
    box: Box,
    information: np.ndarray | None = None,
    enough: Enough | None = None,
    rough: bool = False,
) -> tuple[np.ndarray, float]:
    """The local maximum, and its value. A `rough` search stops at a slope of 0.01.

    `information` is a positive definite guess at minus the Hessian. SciPy's bounded optimisers take no such guess,
    which saves most of the steps. So BFGS goes first, and L-BFGS-B takes over wherever that stalls.
    """
    with one_blas_thread():
        point, value, arrived = _bfgs(objective, box.clip(start), box, information, enough, 1e-2 if rough else 1e-7)
        return (point, value) if arrived else creep(objective, point, box, rough)


_identity = cache(np.eye)


def longest(vector: np.ndarray) -> float:
    """The largest size of an element. For so few, Python is quicker than NumPy."""
    return float(max(map(abs, vector.tolist())))


def _slope(point: np.ndarray, gradient: np.ndarray, box: Box) -> float:
    """The largest part of the gradient that the box does not block."""
    return longest(box.clip(point + gradient) - point)


def _newton_step(information: np.ndarray, point: np.ndarray, gradient: np.ndarray, box: Box) -> np.ndarray:
    """In the coordinates that neither the gradient nor the step itself presses against an edge."""
    low, high = point <= box.lower, point >= box.upper
    if not np.count_nonzero(low | high):
        return np.asarray(lapack.dposv(information, gradient)[1])
    step, free = np.zeros(point.size), ~(low & (gradient <= 0) | high & (gradient >= 0))
    while free.any():
        step[free] = lapack.dposv(information[free][:, free], gradient[free])[1]
        if not (blocked := low & (step < 0) | high & (step > 0)).any():
            break
        free, step[:] = free & ~blocked, 0.0
    return step


def _shortened(
    step: np.ndarray, limit: float, information: np.ndarray, point: np.ndarray, gradient: np.ndarray, box: Box
) -> np.ndarray:
    """By adding curvature in every direction, as Levenberg did, so that the least certain ones give way first."""
    added = 0.0
    for _ in range(8):
        if (length := longest(step)) <= 1.2 * limit:
            break
        added += (length / limit - 1) * gradient.dot(step) / step.dot(step)
        step = _newton_step(information + added * _identity(point.size), point, gradient, box)
    return step * (limit / length) if (length := longest(step)) > limit else step


def updated(
    information: np.ndarray, move: np.ndarray, change: np.ndarray, easing: float = 0.0
) -> tuple[np.ndarray, bool]:
    """By BFGS, for a `move` that lowered the gradient by `change`; and whether that needed none of Powell's damping.

    BFGS is slow to unlearn too high a curvature. So it then goes on towards the symmetric rank-one update, by at most
    the share `easing` of the way to a singular matrix (Broyden's family, with a negative parameter).
    """
    pushed, seen = information.dot(move), float(change.dot(move))
    if not (assumed := float(move.dot(pushed))) > 1e-200:
        return information, True
    if not (concave := seen >= 0.2 * assumed):
        share = 0.8 * assumed / (assumed - seen)
        change, seen = share * change + (1 - share) * pushed, 0.2 * assumed
    ease = 0.0
    if easing and seen < assumed:
        apart = float(change.dot(lapack.dposv(information, change)[1])) / seen * (assumed / seen) - 1
        ease = min(seen / (assumed - seen), easing / apart) if apart > 1e-8 else 0.0
    ways = np.array([change, pushed])
    weights = np.array([[(1 - ease * assumed / seen) / seen, ease / seen], [ease / seen, -(1 + ease) / assumed]])
    return information + ways.T.dot(weights).dot(ways), concave


def _bfgs(
    objective: Objective,
    point: np.ndarray,
    box: Box,
    information: np.ndarray | None,
    enough: Enough | None,
    least_slope: float,
) -> tuple[np.ndarray, float, bool]:
    """Projected BFGS, and whether it arrived."""
    value, gradient = objective(point)
    guessed, reach, concave, moving = information is not None, 1.0, False, (box.lower < box.upper) * 1.0
    information = np.eye(point.size) * (np.abs(gradient).max() or 1.0) if information is None else information
    for _ in range(60 + 5 * point.size if value > IMPOSSIBLE else 0):
        slope = _slope(point, gradient, box)
        if slope < least_slope or (enough is not None and enough(point, value, gradient)):
            return point, value, True
        step, rounding = _newton_step(information, point, gradient, box), 1e-15 * abs(value)
        if not (promise := gradient.dot(step)) > 0:
            break
        # Where it is not concave, a small promise may be the foot of a plateau.
        if concave and promise < 1e-10 + rounding:
            return point, value, slope < 1e-3 + 1e-6 * abs(value)
        limit = reach
        for attempt in range(8):
            step = _shortened(step, limit, information, point, gradient, box)
            trial = box.clip(point + step)
            move = trial - point
            (height, new_gradient), expected = objective(trial), float(gradient.dot(move))
            if height - value >= 1e-4 * abs(expected) - 4 * rounding:
                reach = max(0.5, 2 * longest(move), 0.0 if attempt else reach)
                break
            limit = longest(step) * min(max(abs(expected) / (2 * (abs(expected) + value - height)), 0.1), 0.5)
        else:
            return point, value, slope < 1e-3
        change = (gradient - new_gradient) * moving
        point, value, gradient = trial, height, new_gradient
        if not guessed and change @ move > 0:
            information, guessed = np.eye(point.size) * (change @ move) / (move @ move), True
        information, concave = updated(information, move, change, easing=0.65)
    return point, value, False


@one_blas_thread()
def creep(objective: Objective, start: np.ndarray, box: Box, rough: bool = False) -> tuple[np.ndarray, float]:
    """`climb` by L-BFGS-B alone, which goes on while it gains anything at all, as it must to follow a level ridge."""
    point = box.clip(start)
    value = objective(point)[0]
    if np.all(box.lower == box.upper):
        return point, value
    for _ in range(6):
        base = value

        def loss(trial: np.ndarray, base: float = base) -> tuple[float, np.ndarray]:
            found, gradient = objective(trial)
            # Logs tame the walls that a line search meets, which can be 10^100 high.
            return (
                (np.log1p(base - found), -gradient / (1 + base - found)) if found < base else (base - found, -gradient)
            )

        bounds = optimize.Bounds(box.lower, box.upper)
        options = {"ftol": 1e-13, "gtol": 1e-2 if rough else 1e-7, "maxiter": 200 + 20 * point.size, "maxcor": 30}
        point = optimize.minimize(loss, point, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
        value, gradient = objective(point)
        level = _slope(point, gradient, box) < (2e-2 if rough else 1e-3)
        if value - base < 1e-7 or (level and abs(base) < 1e6 * (1 + abs(value))):
            break
    return point, value
