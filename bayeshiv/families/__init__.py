"""Distributions for a delay. Parameters carry flexsurv's names."""

from bayeshiv.errors import one_of

from .base import Family
from .generalised_gamma import GeneralisedGamma
from .hazard_scaled import Exponential, Gompertz, LinearHazard
from .spline import Spline
from .time_scaled import Gamma, LogLogistic, LogNormal, Weibull

FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (
        Exponential,
        Gompertz,
        LinearHazard,
        Weibull,
        LogLogistic,
        Gamma,
        LogNormal,
        GeneralisedGamma,
        Spline,
    )
}


def family_named(name: object) -> type[Family]:
    return FAMILIES[one_of("family", name, list(FAMILIES))]


__all__ = [
    "FAMILIES",
    "Exponential",
    "Family",
    "Gamma",
    "GeneralisedGamma",
    "Gompertz",
    "LinearHazard",
    "LogLogistic",
    "LogNormal",
    "Spline",
    "Weibull",
    "family_named",
]
