"""The paper's estimates, which stand in for data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayeshiv.core.parameters import Parameter
from bayeshiv.core.prior_plan import Slot
from bayeshiv.core.priors import as_prior
from bayeshiv.numerics.domains import POSITIVE
from bayeshiv.units import conversion

#: Mariotto et al. (1992), as Salvaggio quotes them: estimates and standard errors, with rates per month.
PAPER = {"rate[1->2]": (7.221e-3, 1.276e-3), "rate[2->3]": (3.691e-2, 0.600e-2), "shape": (1.194, 0.100)}
PAPER_DEATHS_A_YEAR = 0.01


def add_the_papers(
    held: dict[str, Any], quoted: dict[str, Any], priors: Mapping[str, Any], death: str, unit: str
) -> None:
    """Fill in the paper's values for whatever the user has not named."""
    months = conversion(unit, "months")
    for name, pair in PAPER.items():
        if name not in held:
            quoted.setdefault(name, pair if name == "shape" else (pair[0] * months, pair[1] * months))
    name = "weibull_death_rate" if death == "weibull" else "death_rate"
    if name in held or name in quoted:
        return
    if name not in priors:
        held[name] = PAPER_DEATHS_A_YEAR * conversion(unit, "years")
        return
    # `mle()` has nothing else to go on, so it takes the prior's median and spread as the published ones.
    prior = as_prior(name, priors[name]).on(POSITIVE, name)
    if prior.distribution == "LogNormal" and set(prior.parameters) == {"mu", "sigma"}:
        centre, spread = prior.parameters["mu"], prior.parameters["sigma"]
    else:
        from bayeshiv.mcmc.prior_math import draw_slot

        slot = Slot(Parameter(name, POSITIVE), 0, name, prior, name)
        low, centre, high = np.quantile(np.log(draw_slot(slot, 20_000, np.random.default_rng(0))), [0.025, 0.5, 0.975])
        spread = (high - low) / 3.92
    quoted[name] = (float(np.exp(centre)), float(np.exp(centre) * spread))
