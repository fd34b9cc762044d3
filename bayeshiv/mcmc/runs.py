"""What a sampler gives for one stratum, and a posterior saves."""

from __future__ import annotations

from typing import TypedDict

import numpy as np
import pandas as pd

from bayeshiv.core.likelihood import Likelihood
from bayeshiv.core.parameters import Values


class Run(TypedDict, total=False):
    """Arrays are led by (chain, draw). Of strata that ran together, the first has the `loglik` and `stats` of all."""

    #: By sampled name. `prior` is as many draws from the prior, as one chain.
    values: Values
    prior: Values
    log_prior: Values
    loglik: np.ndarray
    stats: dict[str, np.ndarray]
    #: One draw in this many was kept, before any run was made `longer`.
    thin: int
    #: Whether NUTS stalled, and the draws are those of Metropolis chains.
    metropolis: bool
    #: Where the sampler's likelihood has a mesh.
    mesh_error: float
    #: In the first of strata that ran together: the run of their common parameters.
    common: Run
    #: Where short runs were pooled: their diagnostics and divergences, and which of them each draw is from.
    within: pd.DataFrame
    divergences: int
    incubation_draw: np.ndarray
    #: What a nowcast needs to carry its effects on.
    outlook: dict[str, np.ndarray]


def with_working_values(likelihood: Likelihood, run: Run) -> Run:
    """The run with those too, for a model whose latent coordinates are no lasting format."""
    values, prior = (own | likelihood.working_values(own) for own in (run["values"], run["prior"]))
    return run | {"values": values, "prior": prior}
