"""The ranges that parameters and quantities live in, each with a map to the whole real line."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from .namespace import NUMPY, Array, Namespace


@dataclass(frozen=True)
class Domain:
    name: str
    lower: float
    upper: float

    def __reduce__(self) -> str:
        """By name, since code asks which domain it is with `is`, in a worker or an unpickled fit too."""
        return "FRACTION" if self.upper == 1 else "POSITIVE" if self.lower == 0 else "REAL"

    def link(self, value: Array) -> Array:
        """To the real line; the ends of the range go to ±inf."""
        with np.errstate(divide="ignore"):
            if self.upper == 1:
                return special.logit(np.clip(value, 0, 1))
            return np.log(np.maximum(value, 0)) if self.lower == 0 else np.asarray(value, dtype=float)

    def unlink(self, linked: Array) -> Array:
        with np.errstate(over="ignore"):
            return self.unlinked(NUMPY, np.asarray(linked, dtype=float))

    def linked(self, xp: Namespace, value: Array) -> Array:
        """`link` over `xp`, for values inside the range."""
        if self.upper == 1:
            return xp.log(value) - xp.log1p(-value)
        return xp.log(value) if self.lower == 0 else value

    def unlinked(self, xp: Namespace, linked: Array) -> Array:
        """`unlink` over `xp`."""
        if self.upper == 1:
            return xp.sigmoid(linked)
        return xp.exp(linked) if self.lower == 0 else linked

    def slope(self, value: Array) -> Array:
        """The derivative of `unlink`, at a value in the range."""
        if self.upper == 1:
            return value * (1 - value)
        return value if self.lower == 0 else np.ones_like(value)


REAL = Domain("a finite number", -np.inf, np.inf)
POSITIVE = Domain("above 0", 0.0, np.inf)
FRACTION = Domain("between 0 and 1", 0.0, 1.0)
