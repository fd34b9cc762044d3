"""Distributions for a delay. Parameters carry flexsurv's names."""

from bayeshiv.errors import one_of

from .base import Family
from .hazard_scaled import Exponential, Gompertz, LinearHazard
from .time_scaled import Gamma, LogLogistic, LogNormal, Weibull

FAMILIES: dict[str, type[Family]] = {
    family.name: family for family in (Exponential, Gompertz, LinearHazard, Weibull, LogLogistic, Gamma, LogNormal)
}


def family_named(name: object) -> type[Family]:
    return FAMILIES[one_of("family", name, list(FAMILIES))]


__all__ = [
    "FAMILIES",
    "Exponential",
    "Family",
    "Gamma",
    "Gompertz",
    "LinearHazard",
    "LogLogistic",
    "LogNormal",
    "Weibull",
    "family_named",
]
