"""Back-calculation from CD4 counts in PyMC, after van Sighem et al. (2015, Epidemiology 26).

    log λ(t)   = log infection_level + growth_rate × t + a random walk of order 2        infections
    log δk(t)  = log testing_level[k] + testing_growth × t + log dip                     diagnosis rates
                 + a random walk of order 1 + stratum k's own
    dP/dt      = λ − αP                                                                  primary infection
    dUk/dt     = α fk P + U(k−1) / mean_stay[k−1] − (1 / mean_stay[k] + δk) Uk           undiagnosed; k = 5 is AIDS
    μ(i, k)    = the integral of δk Uk over period i, × the share reported so far

    diagnoses without AIDS   ~ NegativeBinomial(μ1 + … + μ4)
    those with a CD4 count   ~ DirichletMultinomial(in proportion to μ1 … μ4)
    late diagnoses           ~ NegativeBinomial(μ5)

`observed` holds the lines from dP/dt on, with one term for each period. `numerics/kernel.py` solves them exactly.
"""

from __future__ import annotations

from bayeshiv.mcmc.builder import Builder
from bayeshiv.numerics.symbolic import SYMBOLIC

from .likelihood import CD4Likelihood


def generate(model: Builder[CD4Likelihood]) -> None:
    model.columns()
    trends, groups = model.likelihood.trends, model.groups

    # The natural history. The stays are correlated, so they follow from `progression` unless they have priors.
    model.priors("mean_stay", "progression")
    if "progression" in groups[0].values:
        model.deterministic("mean_stay", [trends.mean_stays(SYMBOLIC, group.values, group.arrays) for group in groups])

    # `walk` holds the steps of all the walks, turned and scaled so that NUTS explores them easily.
    model.priors("infection_level", "growth_rate", "testing_level", "testing_growth", "dip")
    model.priors("walk_scale", "overdispersion", "walk")
    infections, rates, undiagnosed = [], [], []
    for group in groups:
        steps = trends.steps(SYMBOLIC, group.values, group.arrays)
        infections.append(trends.infections(SYMBOLIC, group.values, steps, group.arrays))
        rates.append(trends.diagnosis_rates(SYMBOLIC, group.values, steps, group.arrays))
        undiagnosed.append(trends.undiagnosed_at_start(SYMBOLIC, infections[-1], steps, group.arrays))
    model.deterministic("infections", infections)
    model.deterministic("diagnosis_rate", rates)
    model.deterministic("undiagnosed_at_start", undiagnosed)

    model.row_effect()
    model.observe("CD4BackCalculation")
