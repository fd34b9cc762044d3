"""Continuous-time Markov models for subjects who are seen now and then, in one of several stages."""

from .model import StagedMarkov

__all__ = ["StagedMarkov"]
