"""Cases that are found only once their event has happened (Kalbfleisch and Lawless, 1989)."""

from .model import PoissonPlane

__all__ = ["PoissonPlane"]
