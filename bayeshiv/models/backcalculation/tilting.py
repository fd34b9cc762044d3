"""Coordinates in which the counts' constraints on the curve are nearly straight.

The counts fix a few sums of the infections, and the walk is on their logs. The curves that fit therefore lie on a bent
sheet with steep walls, where NUTS needs tiny steps. So the sampler's first few values do not set the walk's leading
patterns `a` directly. They set the patterns' means μ(a) over the cases, and `a` is whatever gives those means:

    μ(a) − μ̂ + E (a − t) = Ĉ (t − â)

`t` is what the sampler's values would give without this map. μ̂, Ĉ and â are the patterns' means, covariance and sizes
at a rough fit, so near it a ≈ t. E is large for a pattern that its prior holds more firmly than the counts do. The left
side is the gradient of a strictly convex function of `a`, so the map is one to one and the posterior is unchanged.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from bayeshiv.components.walk import TREND_SD, Walk, scale_in, turned_steps
from bayeshiv.core.parameters import Arrays, Values
from bayeshiv.numerics import NUMPY, Array, Namespace

from .numerics.laplace import Mode

#: A pattern is tilted if the counts tell this much of it, beside the 1 that its prior tells.
_LEAST_INFORMATION = 0.02
#: E is this many times what the rough fit suggests. Less gave more divergences on the Dutch counts.
_STIFFER = 5.0
_MOST_PATTERNS = 12
KERNEL_ARRAYS = ("from_latent", "to_periods", "form", "tilt_offset", "tilt_patterns", "tilt_matrices", "tilt_size")


def tilting_arrays(walk: Walk, mode: Mode, scale: float, latent: np.ndarray, arrays: Arrays) -> dict[str, np.ndarray]:
    """From the rough fit, with its walk's scale and latent values."""
    trends, problem = walk.order - 1, mode.problem
    informed = int(np.sum(arrays["information"][trends:] * scale**2 > _LEAST_INFORMATION))
    count = min(trends + informed, _MOST_PATTERNS)
    patterns = walk.shape(NUMPY, np.eye(count, walk.size - 1), arrays)
    cases = mode.infections * np.exp(arrays["log_seen"]) + 1e-300
    patterns -= (patterns @ cases / cases.sum())[:, None]
    covariance = (patterns * cases / cases.sum()) @ patterns.T

    local = replace(
        problem, offset=problem.offset + problem.basis @ mode.point, basis=np.c_[np.ones(walk.size), patterns.T]
    )
    information = local.information(np.zeros(count + 1))
    information = (information - np.outer(information[0], information[0]) / max(information[0, 0], 1e-300))[1:, 1:]
    is_step = arrays["is_step"][:count]
    stiffness = []
    for own, other in (((1 - is_step) / TREND_SD**2, is_step / scale**2), (is_step, (1 - is_step) / TREND_SD**2)):
        ratios, axes = linalg.eigh(np.diag(own), information + np.diag(other + 1e-6 * own))
        root = axes * np.sqrt(np.maximum(ratios, 0)) @ np.linalg.inv(axes)
        stiffness.append(_STIFFER * root.T @ (covariance + 1e-9 * np.eye(count)) @ root)
    return {
        "tilt_offset": arrays["log_exposure"] + arrays["log_seen"],
        "tilt_patterns": patterns,
        "tilt_matrices": np.array([covariance, *stiffness]),
        "tilt_size": turned_steps(NUMPY, {"walk": latent, "walk_scale": np.array([scale])}, arrays)[:count],
    }


def tilted(xp: Namespace, size: int, latent: Array, values: Values, arrays: Arrays) -> tuple[Array, Array]:
    """The model's `walk` from the sampler's, and the log of the map's volume."""
    moving = [latent, turned_steps(xp, values | {"walk": 1.0}, arrays), scale_in(values)]
    fixed = [arrays[name] for name in KERNEL_ARRAYS]
    from .numerics.tilt import tilt, tilt_slopes

    if xp.symbolic:
        from pytensor.tensor import specify_shape

        from bayeshiv.numerics.kernel_op import MapOp

        found = MapOp(tilt, tilt_slopes, len(moving))(*moving, *fixed)
        return specify_shape(found[:size], size), found[size]
    rows = zip(*(np.ascontiguousarray(item).reshape(-1, item.shape[-1]) for item in moving), strict=True)
    fixed = list(map(np.ascontiguousarray, fixed))
    drawn = np.reshape([tilt(*row, *fixed) for row in rows], (*latent.shape[:-1], -1))
    return drawn[..., :size], drawn[..., size]
