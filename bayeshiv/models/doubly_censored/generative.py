"""The doubly censored model in PyMC, after Polakow, Dunne and Whitworth's study of survival with HIV.

For each subject, neither of two times is seen:

    X ~ w                   the origin, such as infection
    T ~ family(θ, z'β)      the delay from the origin to the event, independent of X, given covariates z

The table holds the windows X ∈ (XL, XR] and X + T ∈ (ZL, ZR]. Integrating X out, a subject's probability is

    ∫ w(x) [F(ZR − x) − F(ZL − x)] dx   over (XL, XR],

divided by the chance of being in the table at all, where `entry` or `observed_until` truncates it.
"""

from __future__ import annotations

from bayeshiv.mcmc.builder import Builder

from .likelihood import WindowLikelihood


def generate(model: Builder[WindowLikelihood]) -> None:
    cohort = model.likelihood
    model.columns()

    # θ and β. The prior is on the median where the family allows, and its scale follows from that.
    model.priors(*cohort.delay.sampled(model.named))
    model.row_effect()

    # w: nothing if it is uniform, a growth rate, or the chance of an origin in each bin of calendar time.
    model.priors(*cohort.origins.parameters)
    model.natural_parameters()

    # Each subject's value is the time until the event was seen, or follow-up ended. A draw is censored at the study's
    # own visits, and its windows are in `observed_windows`.
    model.observe("DoublyCensored")
