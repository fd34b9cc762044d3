"""Where a sampler integrates on a fixed mesh, check that mesh against adaptive quadrature at the draws."""

from __future__ import annotations

import numpy as np

from bayeshiv.core.likelihood import ROW_EFFECT, Likelihood, in_batches, select
from bayeshiv.core.parameters import Level, Values, for_level
from bayeshiv.notes import Note
from bayeshiv.numerics import NUMPY

#: The largest error allowed in one subject's log-likelihood.
ACCURACY = 1e-6
#: How often a sampler runs before it settles for a mesh.
ATTEMPTS = 3
_CHECKED = 24


def telling_draws(values: Values, *others: np.ndarray) -> Values:
    """From values led by (chain, draw): the extremes of each and of the `others`, and some spread over the chains."""
    shape = next(iter(values.values())).shape[:2]
    count = shape[0] * shape[1]
    watched = [item for name, item in values.items() if name != ROW_EFFECT]
    watched += [pick(values[ROW_EFFECT], axis=-1) for pick in (np.min, np.max) if ROW_EFFECT in values]
    columns = np.hstack([item.reshape(count, -1) for item in (*watched, *others)])
    chosen = [columns.argmin(axis=0), columns.argmax(axis=0), np.arange(0, count, count // _CHECKED + 1)]
    return select(values, np.unravel_index(np.unique(np.concatenate(chosen)), shape))


def joined(earlier: Values | None, draws: Values) -> Values:
    return draws if earlier is None else {name: np.concatenate([earlier[name], draws[name]]) for name in draws}


def mesh_error(likelihood: Likelihood, fixed: Likelihood, draws: Values) -> float:
    """The largest difference in a row's term between the sampler's likelihood and the adaptive one."""

    def worst(values: Values) -> np.ndarray:
        with np.errstate(over="ignore"):  # as in adaptive quadrature, a probability may overflow to 0
            gap = fixed.row_terms(NUMPY, values, fixed.arrays) - likelihood.pointwise(values)
        return np.abs(np.nan_to_num(gap, nan=np.inf)).max(axis=-1)

    return 0.0 if fixed is likelihood else float(in_batches(worst, draws, fixed.cost).max())


def mesh_notes(error: float, level: Level) -> list[Note]:
    message = (
        f"At some extreme draws{for_level(level)}, the sampler's integration over the origin "
        f"is off by up to {error:.2g} in a subject's log-likelihood. Narrower priors would avoid them."
    )
    return [Note("not_converged" if error > 1e-3 else "inexact", message, level=level)] * (error >= ACCURACY)
