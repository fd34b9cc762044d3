"""Nowcasts of counts that are still being reported."""

from .model import Nowcast

__all__ = ["Nowcast"]
