"""How often the best test could catch a wrong model, if it were told what the fault is and which way it runs.

It spends all of a 5% chance of a false alarm on that one fault, which checks that must cover other faults cannot do.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, stats

import bayeshiv as bh
from bayeshiv.components.score_tests import differences, nudged
from bayeshiv.core.likelihood import ROW_EFFECT
from bayeshiv.models.backcalculation import goodness as diagnoses
from bayeshiv.models.cd4 import goodness as surveillance
from bayeshiv.models.cd4.history import STAGES

from .misfit_studies import Study

#: The likelihood ratio is taken in one study that is this many times as large.
LARGER = 100
_LIMIT = stats.norm.isf(0.05)


def _power(gain: float) -> float:
    """Of Neyman and Pearson's test of the truth against the nearest model, by the normal approximation."""
    return float(stats.norm.cdf(np.sqrt(2 * max(gain, 0) / LARGER) - _LIMIT))


def _larger(simulate: partial[Study], rng: np.random.Generator) -> Study:
    return simulate(rng, n=LARGER * simulate.keywords["n"])


def against(**truth: object) -> Callable[[str, partial[Study], np.random.Generator], float]:
    """For a fault that these arguments mend."""

    def power(model: str, simulate: partial[Study], rng: np.random.Generator) -> float:
        table, arguments, _ = _larger(simulate, rng)
        wrong, right = (getattr(bh, model)(table, **arguments | own).mle().loglik for own in ({}, truth))
        return _power(right - wrong)

    return power


def plane_drift(model: str, simulate: partial[Study], rng: np.random.Generator) -> float:
    """It is also told the exact times, and that the origins grow exponentially."""
    table = _larger(simulate, rng)[0]
    origin, delay, end = table["origin"].to_numpy(), (table["event"] - table["origin"]).to_numpy(), 12
    nodes = (np.arange(600) + 0.5) / 600 * end

    def loss(point: np.ndarray) -> float:
        shape, scale, growth, drift = np.append(point, 0)[:4]
        scales, at_nodes = (np.exp(scale + drift * (own / end - 0.5)) for own in (origin, nodes))
        seen = np.mean(np.exp(growth * nodes) * stats.weibull_min.cdf(end - nodes, np.exp(shape), scale=at_nodes))
        return np.log(seen) - np.mean(growth * origin + stats.weibull_min.logpdf(delay, np.exp(shape), scale=scales))

    wrong, right = (optimize.minimize(loss, [0.7, 1.5, 0.15, 0][:size]).fun for size in (3, 4))
    return _power(len(table) * (wrong - right))


def _falls(residuals: Any, direction: np.ndarray) -> bool:
    """The score test, which allows for any epidemic that is as rough as the fitted walk."""
    return bool(residuals.scan(direction[:, None], "", only_low=True).p_value <= 0.05)


def frailty(fit: Any) -> bool:
    """The score in the variance of a factor on each subject's hazards."""
    own, values = fit.study.first.with_row_effect(), fit.point(None)
    plain, *moved = (
        own.pointwise(values | {ROW_EFFECT: np.full(len(fit.model.data), shift)}) for shift in (0, -0.1, 0.1)
    )
    scores = np.exp(moved - plain).mean(axis=0) - 1
    slopes = differences(own.pointwise(nudged(own.parameters, values)))
    left = scores - slopes @ np.linalg.lstsq(slopes, scores)[0]
    return bool(left.sum() > _LIMIT * np.linalg.norm(left))


def short_diagnoses(fit: Any) -> bool:
    counts, residuals = diagnoses.fitted(fit, None)
    return _falls(residuals, counts.reach[:, 0] * 0.3 ** np.arange(len(counts.observed))[::-1])


def short_surveillance(fit: Any) -> bool:
    counts, residuals, period, column = surveillance.fitted(fit.study.first)
    return _falls(residuals, counts.reach[:, 0] * (column >= STAGES) * 0.3 ** (period.max() - period))


def ill_first(fit: Any) -> bool:
    counts, residuals, period, column = surveillance.fitted(fit.study.first)
    upper, staged = (np.bincount(period, counts.expected * (column < last))[period] for last in (2, STAGES))
    return _falls(residuals, counts.reach[:, 0] * (column < STAGES) * ((column < 2) - upper / (staged + 1e-9)))


#: By the likelihood ratio, for studies that the checks often missed while they were developed.
BY_RATIO = {
    ("DoublyCensored", "log-normal as Weibull, 300"): against(family="lognormal"),
    ("DoublyCensored", "gamma as Weibull, 1,500"): against(family="gamma"),
    ("DoublyCensored", "gamma frailty, 800"): against(family="loglogistic"),  # which that mixture is
    ("DoublyCensored", "delay drifts by 35%, 600"): against(covariates=["negative"]),
    ("DoublyCensored", "delay drifts by 80%, truncated, 800"): against(covariates=["negative"]),
    ("PoissonPlane", "gamma as Weibull, 3,000"): against(family="gamma"),
    ("PoissonPlane", "delay drifts by 35%, 3,000"): plane_drift,
    ("PoissonPlane", "delay drifts by −55%, 1,500"): plane_drift,
    ("StagedMarkov", "clock t^1.2, 600"): against(clock="weibull"),
}
#: And by the score test along the true fault, in each replicate.
BY_SCORE = {
    ("StagedMarkov", "frailty 0.5, 800"): frailty,
    ("CompetingMortality", "frailty 1, 1,000"): frailty,
    ("BackCalculation", "last count 20% short, 10,000"): short_diagnoses,
    ("BackCalculation", "last count 50% short, 3,000"): short_diagnoses,
    ("CD4BackCalculation", "last count 25% short, 20,000"): short_surveillance,
    ("CD4BackCalculation", "last count 50% short, 6,000"): short_surveillance,
    ("CD4BackCalculation", "the ill measured first, 20,000"): ill_first,
}
