"""Each level's values as a function of the common ones, in coordinates that NUTS explores easily.

A level's value θ ~ Normal(m, τ) is sampled as its distance from where it would be, in the standard deviations that it
would have, if the level's log-likelihood were the parabola pull × θ − information × θ² / 2. That is centred for a
large group and non-centred for a small one. The parabola changes only the coordinates, and never the posterior.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayeshiv.core.hierarchy import BETWEEN_SD, CORRELATION, Hierarchy, centre_of
from bayeshiv.core.likelihood import Likelihood
from bayeshiv.core.parameters import Arrays, Parameter, Values
from bayeshiv.core.prior_plan import PriorPlan
from bayeshiv.numerics import NUMPY, Array, Namespace

_BEND_STEP = 0.05
#: The rough fit that places the parabolas takes the levels to differ by this share of each parameter's `scale`.
_ROUGH_SD, _ROUNDS = 0.25, 10


@dataclass(frozen=True, eq=False)
class Member:
    """One level of a hierarchy."""

    hierarchy: Hierarchy
    likelihood: Likelihood
    plan: PriorPlan

    def _is(self, role: tuple[Parameter, ...], parameter: Parameter) -> bool:
        return any(item.name == parameter.name for item in role)

    @property
    def own(self) -> list[Parameter]:
        """The parameters that have coordinates in this level."""
        return [item for item in self.plan.parameters if not self._is(self.hierarchy.shared, item)]

    def is_standard(self, parameter: Parameter) -> bool:
        """Whether its coordinates are standard normal, where any other has its prior."""
        return parameter.spread is not None or self._is(self.hierarchy.pooled, parameter)

    def axes(self) -> dict[str, np.ndarray]:
        found = {item.name: self.likelihood.common_axes(item.name) for item in self.hierarchy.correlated}
        return {f"axes_{name}": axes for name, axes in found.items() if axes is not None}

    def parabola(self, values: Values, item: Parameter) -> tuple[np.ndarray, np.ndarray]:
        """The information and the pull for one parameter, from the log-likelihood's own bend at these values."""
        centre, steps = item.domain.link(values[item.name]), _BEND_STEP * item.scales
        moved = {name: np.tile(value, (3, item.size, 1)) for name, value in values.items()}
        moved[item.name] = item.domain.unlink(centre + np.multiply.outer([1, 0, -1], np.diag(steps)))
        with np.errstate(all="ignore"):  # a level that is impossible here says nothing of the shape
            above, middle, below = self.likelihood.loglik(self.likelihood.working_values(moved))
            bend, slope = np.nan_to_num([2 * middle - above - below, above - below], posinf=0, neginf=0)
        information = np.maximum(bend, 0) / steps**2
        return information, information * centre + slope / (2 * steps)

    def values(self, xp: Namespace, common: Values, own: Values, arrays: Arrays) -> tuple[Values, Array]:
        """The sampled values, and the log of their density over that of standard normal coordinates.

        Without `parabolas` among the arrays, that log is 0: such coordinates are then draws from the prior.
        """
        hierarchy, values, excess = self.hierarchy, {}, 0.0
        for item in self.plan.parameters:
            name = item.name
            if self._is(hierarchy.shared, item) or not self.is_standard(item):
                values[name] = own[name] if name in own else common[name]
                continue
            if item.spread is None:
                mean = item.domain.linked(xp, common[centre_of(item)])
                sd = common[BETWEEN_SD][..., hierarchy.places(item)]
                information, pull = (arrays.get(f"{part}_{name}", 0.0) for part in ("information", "pull"))
            else:
                mean, sd = self._latent_prior(xp, item, common, arrays)
                spread, information, pull = item.spread(xp, values, arrays), 0.0, 0.0
                if f"start_{name}" in arrays:  # a latent value is scaled to vary by about 1 in the posterior
                    information = xp.maximum(spread**2 - 1, 0.0)
                    pull = information * arrays[f"start_{name}"] / spread
            shrink = 1 + information * sd**2
            deviation = sd * (pull - information * mean) / shrink + own[name] / xp.sqrt(shrink)
            if f"start_{name}" in arrays and not hierarchy.correlated:
                bent, volume = self.likelihood.bent(xp, deviation * spread, values, arrays)
                deviation, excess = bent / spread, excess + volume
            excess += xp.sum(own[name] ** 2 - deviation**2 - xp.log(shrink), axis=-1) / 2
            value = mean + sd * deviation
            values[name] = item.domain.unlinked(xp, value) if item.spread is None else value * spread
        return values, excess

    def _latent_prior(self, xp: Namespace, item: Parameter, common: Values, arrays: Arrays) -> tuple[Array, Array]:
        if not self._is(self.hierarchy.correlated, item):
            return 0.0, 1.0
        correlation = common[CORRELATION][..., self.hierarchy.places(item)]
        return latent_prior(xp, common[centre_of(item)], correlation, arrays.get(f"axes_{item.name}"))

    def standard(self, values: Values, axes: Mapping[str, np.ndarray]) -> Values:
        """The correlated values in standard units, along the axes that all levels share."""
        found = {}
        for item in (item for item in self.plan.parameters if self._is(self.hierarchy.correlated, item)):
            assert item.spread is not None
            own = values[item.name] / item.spread(NUMPY, values, self.likelihood.arrays)
            found[centre_of(item)] = axes[f"axes_{item.name}"] @ own if f"axes_{item.name}" in axes else own
        return found


def parabolas(members: Sequence[Member], starts: Sequence[Values]) -> list[dict[str, np.ndarray]]:
    """Each level's arrays for `Member.values`.

    One taken far from a level's own values has the wrong bend, and the sampler then diverges where the levels differ
    most. So they are taken at a rough pooled fit, unless latent values would have to move with it.
    """
    hierarchy, points = members[0].hierarchy, [dict(start) for start in starts]
    latent = [item.name for item in members[0].own if item.spread is not None]
    found = [{f"start_{name}": start[name] for name in latent} for start in starts]
    for item in hierarchy.pooled * (1 if hierarchy.correlated else _ROUNDS):
        information, pull = np.stack([each.parabola(at, item) for each, at in zip(members, points, strict=True)], 1)
        linked, precision = (
            np.array([item.domain.link(at[item.name]) for at in points]),
            (_ROUGH_SD * item.scales) ** -2,
        )
        weights = 1 / (information + precision)
        centre = (np.sum(weights * pull, 0) + 0.1 * linked.mean(0)) / (np.sum(weights * information, 0) + 0.1)
        moves = np.clip(weights * (pull + precision * centre) - linked, -0.3 * item.scales, 0.3 * item.scales)
        for level, (own, point) in enumerate(zip(found, points, strict=True)):
            own |= {f"information_{item.name}": information[level], f"pull_{item.name}": pull[level]}
            if not hierarchy.correlated:
                point[item.name] = item.domain.unlink(linked[level] + moves[level])
    return found


def latent_prior(xp: Namespace, population: Array, correlation: Array, axes: Array | None) -> tuple[Array, Array]:
    """The mean and standard deviation of a level's latent values, in standard units."""
    return xp.sqrt(correlation) * (population if axes is None else population @ axes), xp.sqrt(1 - correlation)
