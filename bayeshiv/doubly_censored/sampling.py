"""Sample on a fixed quadrature mesh, and check that mesh against adaptive quadrature at the draws."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..inference.likelihood import in_batches, select
from ..inference.parameters import Values
from ..inference.prior_plan import PriorPlan
from ..inference.sampling import Settings, run_chains, working_values
from ..numerics import NUMPY
from .likelihood import WindowLikelihood

#: The largest error allowed in one subject's log-likelihood.
ACCURACY = 1e-6
_ATTEMPTS = 3
_CHECKED = 24


def sample_stratum(likelihood: WindowLikelihood, plan: PriorPlan, settings: Settings) -> tuple[dict[str, Any], float]:
    """The chains, and the worst error of a row at the checked draws. Where it is too large, it samples again."""
    outline = likelihood.plausible(4.5)
    for _ in range(_ATTEMPTS):
        fixed = likelihood.meshed(outline)
        run = run_chains(fixed, plan, settings)
        draws = _telling_draws(likelihood, run)
        error = mesh_error(likelihood, fixed, draws)
        if error < ACCURACY:
            break
        outline = {name: np.concatenate([outline[name], draws[name]]) for name in outline}
    return run, error


def _telling_draws(likelihood: WindowLikelihood, run: dict[str, Any]) -> Values:
    """The extremes of each sampled and working value and of the log-likelihood, and some spread over the chains."""
    values = working_values(likelihood, run["values"])
    count = run["loglik"].size
    columns = np.hstack(
        [item.reshape(count, -1) for item in (*values.values(), *run["values"].values(), run["loglik"])]
    )
    chosen = np.concatenate(
        [columns.argmin(axis=0), columns.argmax(axis=0), np.arange(0, count, count // _CHECKED + 1)]
    )
    return select(values, np.unravel_index(np.unique(chosen), run["loglik"].shape))


def mesh_error(likelihood: WindowLikelihood, fixed: WindowLikelihood, draws: Values) -> float:
    """The largest difference in a row's term between the sampler's likelihood and the adaptive one."""

    def worst(values: Values) -> np.ndarray:
        with np.errstate(over="ignore"):  # as in adaptive quadrature, a probability may overflow to 0
            gap = fixed.row_terms(NUMPY, values, fixed.arrays) - likelihood.pointwise(values)
        return np.abs(np.nan_to_num(gap, nan=np.inf)).max(axis=-1)

    return float(in_batches(worst, draws, fixed.cost).max())
