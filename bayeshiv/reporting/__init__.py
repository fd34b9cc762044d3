"""Self-contained HTML reports. Nothing here knows a model by name."""

from .analysis import report

__all__ = ["report"]
