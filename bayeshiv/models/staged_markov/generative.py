"""The staged Markov model in PyMC, after Longini et al. (1989, Statistics in Medicine 8).

A subject moves from state r to state s at the hazard

    q_rs(t) = λ_rs exp(z'β_rs)                        or, on a Weibull clock,
    q_rs(t) = ρ λ_rs (λ_rs t)^(ρ − 1) exp(z'β_rs),

where z holds the covariates and the periods between breakpoints. The moves are not seen. With Q the matrix of hazards,
the chance of state s at one visit, given state r at the visit before, is P_rs = exp(∫ Q dt)_rs. An exact entry into s
has the density Σ_k P_rk q_ks. A visit in state r is recorded as s with the chance e_rs.

Options add to this. A marker is Normal(μ_r, σ_r) in state r, with the μ in order. Covariates multiply the odds
e_rs / e_rr. The first state has the chances π. A stay may pass through hidden phases, each with hazards of its own.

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
    model.priors("misclassification", "log_misclassification_odds_ratio")

    # μ is the first state's mean and the gaps to each next one, unless the means have priors themselves; and σ.
    model.priors("first_marker_mean", "marker_gap", "marker_mean", "marker_sd")

    # π, as each state's share of those in no earlier one.
    model.priors("start_share")

    # The phases give a stay its shape, and leave its mean to λ.
    model.priors("late_share", "late_pace")

    # Each subject's term is for the whole history. Its value is the last state recorded, counted from 0.
    model.observe("StagedMarkov")
