"""Back-calculation in PyMC, after Heisterkamp et al. (2008, Statistics in Medicine 27).

    log r_j         a random walk, whose differences of the chosen order are Normal(0, walk_scale)
    infections_j    r_j × the time at risk in period j
    diagnoses_i     Σ_j P(diagnosed in period i | infected in period j) × infections_j
    count_i       ~ Poisson(diagnoses_i × the share reported so far)

The counts determine their own expected total, so that takes a prior as `expected_cases`, and the walk keeps only its
shape. Under a known incubation, `sample` computes these lines in one pass, by `kernel.walk_loglik`.
"""

from __future__ import annotations

import pymc as pm
import pytensor.tensor as pt

from bayeshiv.components.count_noise import size_of
from bayeshiv.components.walk import scale_in, turned_steps
from bayeshiv.mcmc.builder import Builder
from bayeshiv.numerics.symbolic import SYMBOLIC

from .likelihood import CountLikelihood
from .numerics.laplace import CEILING
from .shared_incubation import diagnosis_matrices


def generate(model: Builder[CountLikelihood]) -> None:
    model.columns()

    # `walk` holds the steps, turned and scaled so that NUTS explores them easily.
    model.priors("walk_scale", "precision", "expected_cases", "overdispersion", "walk")
    if "precision" in model.named:
        model.deterministic("walk_scale", [scale_in(group.values) for group in model.groups])

    infections, pairs = [], list(zip(model.groups, diagnosis_matrices(model), strict=True))
    for group, matrix in pairs:
        values, data = group.values, group.arrays
        log_rate = group.likelihood.walk.shape(SYMBOLIC, turned_steps(SYMBOLIC, values, data), data)
        log_shape = log_rate + data["log_exposure"]
        # The level is whatever makes the counts' means add up to `expected_cases`.
        counted = pt.maximum(data["reported"] @ matrix[data["counted"]], 1e-300)
        log_level = pt.log(values["expected_cases"]) - SYMBOLIC.logsumexp(log_shape + pt.log(counted))
        infections.append(pt.exp(pt.minimum(log_level + log_shape, CEILING)))
    model.deterministic("infections", infections)
    model.deterministic("diagnoses", [matrix @ group.values["infections"] for group, matrix in pairs])

    model.row_effect()
    means = [group.likelihood.means(SYMBOLIC, group.values, group.arrays) for group in model.groups]
    if model.likelihood.overdispersed:
        sizes = [size_of(group.values["overdispersion"]) * group.arrays["weight"] for group in model.groups]
        model.observe_stock(pm.NegativeBinomial, mu=means, alpha=sizes)
    else:
        model.observe_stock(pm.Poisson, mu=means)
