"""The staged Markov model in PyMC, after Longini et al. (1989, Statistics in Medicine 8).

A subject moves from state r to state s at the hazard

    q_rs(t) = λ_rs exp(z'β_rs)                        or, on a Weibull clock,
    q_rs(t) = ρ λ_rs (λ_rs t)^(ρ − 1) exp(z'β_rs),

where z holds the covariates and the periods between breakpoints. The moves are not seen. With Q the matrix of hazards,
the chance of state s at one visit, given state r at the visit before, is P_rs = exp(∫ Q dt)_rs. An exact entry into s
has the density Σ_k P_rk q_ks. A visit in state r is recorded as s with the chance e_rs.

A subject's probability is the product of these, summed over every sequence of states that the visits allow.
"""

from __future__ import annotations

from bayeshiv.mcmc.builder import Builder

from .likelihood import PanelLikelihood


def generate(model: Builder[PanelLikelihood]) -> None:
    model.columns()

    # λ and ρ. A rate that is fixed, or equal to another, has no prior of its own.
    model.priors("rate", "shape")

    # β
    model.priors("log_hazard_ratio")
    model.row_effect()

    # e
    model.priors("misclassification")

    # Each subject's term is for the whole history. Its value is the last state recorded, counted from 0.
    model.observe("StagedMarkov")
