"""The nowcast in PyMC: a Poisson plane on a grid, with a hazard of report as in Höhle and an der Heiden (2014).

Cases with an origin in period t wait to be reported. Of those still waiting after d periods, the share h(t, d) is:

    log λ(t)       = log level + trend(t) + origin_walk(t) + origin_shock(t) + origin_weekday + origin_holiday
    logit h(t, d)  = delay(d) + log exposure(t, d)
                     + drift(t + d) + swing(t + d, d) + shock(t + d)                    by period of report
                     + report_weekday + weekday_by_delay(d) + report_holiday
                     + cohort(t) + cohort_swing(t, d)                                   by period of origin
    μ(t, d)        = λ(t) h(t, d) Π over j < d of (1 − h(t, j)) × exp hold_up(t + d)
    count(t, d)    ~ NegativeBinomial(μ(t, d), overdispersion(d))

So cases that are not reported on a slow day come later, as a backlog. The exposure is 0 on a closed day, and counts the
closed days on the next open one. `trend` has a growth rate that fades; `origin_walk`, `delay` and `drift` are random
walks; the swings fade; `shock` and `cohort` are new in each period. `effects.py` builds each from normal steps.

If weekdays with few reports also have few origins, so does any other quiet day: `origin_shock` and `origin_holiday`
take that share of `shock`, `hold_up` and `report_holiday`. `hold_up` is near 0 unless a share of all reports has been
missing for the latest periods, as when one laboratory's link is down.
"""

from __future__ import annotations

import pymc as pm

from bayeshiv.mcmc.builder import Builder
from bayeshiv.numerics.symbolic import SYMBOLIC

from .likelihood import NowcastLikelihood


def generate(model: Builder[NowcastLikelihood]) -> None:
    groups = model.groups
    model.columns()

    # Each effect has its own standard deviation, so one that the counts do not support shrinks away. Unless
    # `effect_sd` is given a prior, those come from the empirical-Bayes fit, as do the places of any abrupt steps.
    model.priors("level", "effect_sd", "overdispersion")

    # `walk` holds the steps of all the effects, turned and scaled so that NUTS explores them easily.
    model.priors("walk")
    effects = [group.likelihood.natural(SYMBOLIC, group.values, group.arrays) for group in groups]
    for effect in model.likelihood.structure.effects:
        model.deterministic(effect.name, [own[effect.name] for own in effects])

    model.row_effect()
    model.observe_stock(
        pm.NegativeBinomial,
        mu=[group.likelihood.means(SYMBOLIC, group.values, group.arrays) + 1e-300 for group in groups],
        alpha=[group.likelihood.sizes(group.values) for group in groups],
    )
