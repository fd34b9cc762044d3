"""Progression to AIDS with Weibull stage hazards, in competition with death from other causes."""

from .model import CompetingMortality

__all__ = ["CompetingMortality"]
