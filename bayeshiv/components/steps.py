"""Independent normal steps, in coordinates that NUTS explores easily whether the counts say much of them or little."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from bayeshiv.core.parameters import Arrays, Parameter, Values
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.numerics.domains import REAL


@dataclass(frozen=True)
class Steps:
    """The latent parameter `walk` holds each step over its approximate posterior standard deviation.

    So a step is centred where the counts are strong, and non-centred where they are weak. The array "information" has
    the counts' information on each step, and `prior_sd` gives each one's prior standard deviation.
    """

    prior_sd: Callable[[Values, Arrays], Array]

    def parameter(self, count: int) -> Parameter:
        return Parameter("walk", REAL, labels=tuple(map(str, range(1, count + 1))), spread=self.spread)

    def spread(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        """The prior standard deviation of each latent value."""
        return xp.sqrt(1 + arrays["information"] * self.prior_sd(values, arrays) ** 2)

    def from_latent(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        return values["walk"] * self.prior_sd(values, arrays) / self.spread(xp, values, arrays)

    def to_latent(self, steps: Array, values: Values, arrays: Arrays) -> Array:
        return steps * self.spread(NUMPY, values, arrays) / self.prior_sd(values, arrays)
