"""The Poisson plane in PyMC, after Kalbfleisch and Lawless (1989, Journal of the American Statistical Association 84).

Origins, such as infections, arrive as a Poisson process with the intensity h(x). Each is followed by a delay s with the
density f(s), given covariates z. So the points (x, s) are a Poisson process on the plane, with the intensity h(x) f(s).
Only those with x + s ≤ T are seen:

    Z       = ∫ h(x) F(T − x) dx
    n       ~ Poisson(Z)                  the number of cases
    (x, s)  ~ h(x) f(s) / Z               each case, independently

The data determine Z whatever the delay is, so Z takes a prior as `expected_cases`, and h keeps only its shape. The
conditional likelihood leaves out the line for n, and the truncated one takes each x as given too.
"""

from __future__ import annotations

from bayeshiv.mcmc.builder import Builder

from .likelihood import PlaneLikelihood


def generate(model: Builder[PlaneLikelihood]) -> None:
    plane = model.likelihood
    model.columns()

    # Z, and the shape of h: a closed form, or a random walk on its log.
    model.priors("expected_cases")
    model.priors(*(plane.shape.parameters if plane.shape else ("walk_sd", "walk")))

    # f: a family with its covariates' effects, or a hazard in reverse time for each period of delay.
    model.priors(*plane.delay.sampled(model.named))
    model.row_effect()

    # A second delay from the event to its report, and counts that vary more than Poisson's.
    model.priors(*(plane.lag.sampled(model.named) if plane.lag else ()))
    model.priors("overdispersion")
    model.natural_parameters()

    # Each case's term holds an equal share of the line for n. Its value is the delay.
    # With negative binomial counts, there is a term for each cell of the triangle, and its value is the count.
    model.observe("PoissonPlane")
