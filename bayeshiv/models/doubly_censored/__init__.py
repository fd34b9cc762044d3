"""Delays of which neither end is seen exactly (Polakow, Dunne and Whitworth)."""

from .model import DoublyCensored
from .second_stage import fit_masses

__all__ = ["DoublyCensored", "fit_masses"]
