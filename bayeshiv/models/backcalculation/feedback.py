"""An uncertain incubation as a few normal parameters, so that the counts can inform it."""

from __future__ import annotations

import numpy as np

from bayeshiv.core.parameters import Arrays
from bayeshiv.limits import within_limit
from bayeshiv.numerics import Array, Namespace

from .course import Course

COMPONENTS = 6
_DRAWS = 400


def check_size(course: Course) -> None:
    within_limit("grid cells", _DRAWS * course.matrix.size, "Merge periods, or leave `feedback` off.")


def components(course: Course) -> dict[str, np.ndarray]:
    """The mean and the leading principal components of the log hazard of diagnosis, over the incubation's draws.

    Any values of the log hazard give probabilities that add up to at most 1.
    """
    matrices = np.array(list(course.matrices(course.candidates(_DRAWS))))
    waiting = np.maximum(1 - np.cumsum(matrices, axis=1) + matrices, 1e-9)
    hazards = -np.log1p(-np.minimum(matrices / waiting, 1 - 1e-9))
    logs = np.log(np.maximum(hazards, 1e-100)).reshape(_DRAWS, -1)
    centred = logs - logs.mean(axis=0)
    # Cells count by their probability, or tails that hold nobody would decide the components.
    weighted = centred * np.sqrt(matrices.mean(axis=0)).ravel()
    scores = np.linalg.eigh(weighted @ weighted.T)[1][:, ::-1][:, :COMPONENTS]
    return {"log_hazard": logs.mean(axis=0).reshape(matrices.shape[1:]), "loadings": scores.T @ centred / _DRAWS**0.5}


def matrix(xp: Namespace, scores: Array, arrays: Arrays) -> Array:
    """P(diagnosed in period i | infected in period j) at these scores on the components."""
    mean = arrays["log_hazard"]
    shift = (scores @ arrays["loadings"]).reshape((*(scores.shape[at] for at in range(scores.ndim - 1)), *mean.shape))
    hazards = xp.exp(xp.minimum(mean + shift, 5.0))
    return xp.exp(hazards - xp.cumsum(hazards, axis=-2)) * -xp.expm1(-hazards) * arrays["not_before"]


def unit_spread(xp: Namespace, values: object, arrays: Arrays) -> Array:
    return xp.ones(COMPONENTS)
