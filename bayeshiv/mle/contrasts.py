"""The profile likelihood of the difference or the ratio of two rows, which may belong to two strata."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from bayeshiv.core.likelihood import Likelihood
from bayeshiv.core.outputs import Quantity, Row
from bayeshiv.core.parameters import Level, Values
from bayeshiv.numerics.domains import POSITIVE

from .maximum import Maximum
from .surface import Box, Surface


def _joined(parts: list[Values]) -> Values:
    return {f"{at}{name}": value for at, part in enumerate(parts) for name, value in part.items()}


def _part(values: Values, at: int) -> Values:
    return {name[1:]: value for name, value in values.items() if name[0] == str(at)}


class _Pair:
    """Two strata as one likelihood to search. Each parameter's name is led by 0 or 1."""

    def __init__(self, *strata: Likelihood) -> None:
        self._strata = list(enumerate(strata))
        self.parameters = tuple(
            replace(item, name=f"{at}{item.name}") for at, own in self._strata for item in own.parameters
        )

    def mle_quantities(self) -> list[Quantity]:
        def lifted(quantity: Quantity, at: int) -> Quantity:
            return replace(quantity, function=lambda values: quantity(_part(values, at)))

        return [lifted(quantity, at) for at, item in self._strata for quantity in item.mle_quantities()]

    def start(self) -> Values:
        return _joined([item.start() for _, item in self._strata])

    def loglik(self, values: Values) -> np.ndarray:
        return np.add(*(item.loglik(_part(values, at)) for at, item in self._strata))

    def joined_gradient(self, joined: np.ndarray) -> None:
        return None

    def value_and_gradient(self, values: Values) -> tuple[float, Values] | None:
        one, other = (item.value_and_gradient(_part(values, at)) for at, item in self._strata)
        return one and other and (one[0] + other[0], _joined([one[1], other[1]]))


def _together(one: Maximum, other: Maximum) -> Maximum:
    """Strata share nothing, so their joint maximum is each one's own."""
    surface, a, b = Surface(_Pair(one.surface.likelihood, other.surface.likelihood)), one.peak, other.peak
    if any(own.box is not own.usual_box for own in (one.surface, other.surface)):
        first, second = one.surface.box, other.surface.box
        surface.box = Box(np.append(first.lower, second.lower), np.append(first.upper, second.upper))
    rivals = [*(np.append(item, b.point) for item in a.rivals), *(np.append(a.point, item) for item in b.rivals)]
    peak = replace(
        a,
        **{name: np.append(getattr(a, name), getattr(b, name)) for name in ("point", "sides", "beyond")},
        loglik=a.loglik + b.loglik,
        information=linalg.block_diag(a.information, b.information),
        converged=a.converged and b.converged,
        unbounded=a.unbounded or b.unbounded,
        rivals=np.reshape(rivals, (-1, surface.size)),
    )
    return Maximum(surface, peak.stored(surface))


@dataclass(frozen=True, eq=False)
class Contrast:
    """`row` is positive, and is 1 where the two rows are equal. `shown` turns its values into the contrast's."""

    maximum: Maximum
    row: Row
    shown: Callable[[np.ndarray], np.ndarray]


def contrast_of(maxima: Mapping[Level, Maximum], a: Row, b: Row, ratio: bool) -> Contrast:
    apart = a.level != b.level
    maximum = _together(maxima[a.level], maxima[b.level]) if apart else maxima[a.level]

    def pair(values: Values) -> tuple[np.ndarray, np.ndarray]:
        return (a(_part(values, 0)), b(_part(values, 1))) if apart else (a(values), b(values))

    def row(function: Callable[[Values], np.ndarray]) -> Row:
        name = f"{a.name} {'/' if ratio else '−'} {b.name}"
        return Quantity(name, lambda values: function(values)[..., None], POSITIVE, name).rows(None)[0]

    if ratio:
        return Contrast(maximum, row(lambda values: np.divide(*pair(values))), np.asarray)
    # The search runs on the inverse hyperbolic sine of the difference, which has no unit and tames an open end.
    sizes = np.abs(pair(maximum.values))
    size = float(np.min(sizes, where=np.isfinite(sizes) & (sizes > 0), initial=np.inf))
    size = size if np.isfinite(size) else 1.0
    difference = row(lambda values: np.exp(np.arcsinh(np.subtract(*pair(values)) / size)))
    return Contrast(maximum, difference, lambda found: size * np.sinh(POSITIVE.link(found)))
