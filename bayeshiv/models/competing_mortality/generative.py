"""Salvaggio's model of progression to AIDS with other deaths, in PyMC.

    asymptomatic (1) → ARC (2) → AIDS (3),   and from 1 or 2 to death from other causes (4)

At the time t since seroconversion, and with covariates z, the hazards are

    h_12(t) = ρ λ_12 (λ_12 t)^(ρ − 1) exp(z'β_12)
    h_23(t) = ρ λ_23 (λ_23 t)^(ρ − 1) exp(z'β_23)
    h_14(t) = h_24(t) = δ,   or ρ δ (δ t)^(ρ − 1) with death="weibull".

The visits then have the probabilities of a staged Markov model with these hazards.
"""

from __future__ import annotations

from bayeshiv.mcmc.builder import Builder

from .likelihood import MortalityLikelihood


def generate(model: Builder[MortalityLikelihood]) -> None:
    model.columns()

    # λ and ρ. Without data, their priors are the paper's estimates.
    model.priors("rate", "shape")

    # β, which acts on the stages and not on other deaths.
    model.priors("log_hazard_ratio")
    model.row_effect()

    # δ
    model.priors("death_rate", "weibull_death_rate")

    # Each subject's term is for the whole history. Its value is the last state recorded, counted from 0.
    model.observe("CompetingMortality")
