"""What the levels of `by` have in common, and the priors on it.

With `pool`, each level draws a parameter from a normal distribution on its log, logit or plain scale:

    link(θ_level) ~ Normal(link(population), between_sd)

Latent values, such as a walk's steps, keep their own prior in each level. In standard units they are correlated:

    u_level ~ Normal(√correlation × u_population, √(1 − correlation))
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayeshiv.errors import DataError, unknown
from bayeshiv.numerics import Array, Namespace
from bayeshiv.numerics.domains import FRACTION, POSITIVE, REAL

from .likelihood import Likelihood
from .outputs import Quantity, Row
from .parameters import Arrays, Level, Parameter, Values, base_name, row_label
from .prior_plan import PriorPlan, Slot, slot_for
from .priors import Prior

BETWEEN_SD, CORRELATION, POPULATION = "between_sd", "correlation", "population"
#: By default the levels differ by about this share of a parameter's `scale`: a factor of 1.6 in a median.
_USUAL_SD = 0.5
_MEANINGS = {
    POPULATION: "the value in a typical group",
    BETWEEN_SD: "the standard deviation between groups, on the log, logit or plain scale",
    CORRELATION: "the correlation between groups",
}


def centre_of(parameter: Parameter) -> str:
    return f"{POPULATION}_{parameter.name}"


def _label(parameter: Parameter, place: int) -> str:
    return ", ".join([parameter.name, *([parameter.labels[place]] if parameter.labels else [])])


def row_name(slot: Slot) -> str:
    """The row of one common value, such as population[median] or between_sd[rate, 1->2]."""
    if slot.name.startswith(f"{POPULATION}_"):
        return row_label(POPULATION, slot.name.removeprefix(f"{POPULATION}_"), slot.label)
    return row_label(slot.name, None, slot.label)


def split_priors(priors: Mapping[str, Prior]) -> tuple[dict[str, Prior], dict[str, Prior]]:
    """Those on how much the levels differ, and the rest."""
    between = {key: prior for key, prior in priors.items() if base_name(key) in (BETWEEN_SD, CORRELATION)}
    return between, {key: prior for key, prior in priors.items() if key not in between}


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """`plan` has the common parameters. Those of a level are `pooled`, `correlated`, `shared`, or else its own."""

    plan: PriorPlan
    pooled: tuple[Parameter, ...]
    correlated: tuple[Parameter, ...]
    shared: tuple[Parameter, ...]

    @classmethod
    def of(cls, likelihood: Likelihood, plan: PriorPlan, priors: Mapping[str, Prior] | None) -> Self:
        """From one level. `priors` are those on how much the levels differ, and None if nothing is pooled."""
        shared = tuple(item for item in plan.parameters if item.name in likelihood.shared)
        apart = (*likelihood.shared, *likelihood.unpooled)
        rest = [] if priors is None else [item for item in plan.parameters if item.name not in apart]
        pooled = tuple(item for item in rest if item.spread is None)
        correlated = tuple(item for item in rest if item.spread is not None)

        parameters, slots = list(shared), [slot for item in shared for slot in plan.slots_of(item)]
        for item in pooled:
            parameters.append(replace(item, name=centre_of(item), long_tailed=False))
            slots += [
                replace(slot, parameter=parameters[-1], name=f"{POPULATION}_{slot.name}")
                for slot in plan.slots_of(item)
            ]
        sds = tuple(Prior("HalfNormal", sigma=_USUAL_SD * scale) for item in pooled for scale in item.scales)
        labels = tuple(_label(item, place) for item in pooled for place in range(item.size))
        spreads = (
            Parameter(BETWEEN_SD, POSITIVE, sds, labels),
            Parameter(CORRELATION, FRACTION, Prior("Beta", alpha=2, beta=2), tuple(item.name for item in correlated)),
        )
        valid: dict[str, None] = {}
        for item in (item for item in spreads if item.size):
            parameters.append(item)
            slots += [slot_for(item, place, None, priors or {}, valid) for place in range(item.size)]
        for key in set(priors or ()) - set(valid):
            raise DataError(unknown("name in `priors`:", key, valid))
        parameters += [Parameter(centre_of(item), REAL, labels=item.labels, spread=_unit) for item in correlated]
        return cls(PriorPlan(tuple(parameters), tuple(slots)), pooled, correlated, shared)

    def check(self, plans: Mapping[Level, PriorPlan]) -> None:
        """Refuse priors that tell the levels apart, where they have one distribution."""
        names, seen = {item.name for item in (*self.pooled, *self.shared)}, {}  # type: ignore[var-annotated]
        for slot in (slot for plan in plans.values() for slot in plan.slots if slot.parameter.name in names):
            first = seen.setdefault((slot.parameter.name, slot.place), slot)
            if (first.prior, first.name) != (slot.prior, slot.name) and (key := slot.key or first.key):
                raise DataError(
                    f"`priors` names {key}, but these levels have one prior for {slot.name}: that on its value in a "
                    f"typical group. Name it {row_label(slot.name, None, slot.label)}."
                )

    def places(self, parameter: Parameter) -> slice:
        """Where a pooled parameter is in `between_sd`, or a correlated one in `correlation`."""
        if parameter.spread is not None:
            first = [item.name for item in self.correlated].index(parameter.name)
            return slice(first, first + 1)
        before = self.pooled[: [item.name for item in self.pooled].index(parameter.name)]
        first = sum(item.size for item in before)
        return slice(first, first + parameter.size)

    @property
    def slots(self) -> list[Slot]:
        """The priors that no level has as its own."""
        return [slot for slot in self.plan.slots if slot.parameter not in self.shared]

    def rows(self) -> list[Row]:
        """Functions of the common values."""

        def row(slot: Slot) -> Row:
            def value(values: Values) -> np.ndarray:
                own = values[slot.parameter.name][..., [slot.place]]
                return np.exp(own) if slot.exponentiated else own

            name, _, label = row_name(slot).partition("[")
            return Quantity(name, value, slot.domain, _MEANINGS[name], labels=(label[:-1],)).rows(None)[0]

        return [row(slot) for slot in self.slots]


def _unit(xp: Namespace, values: Values, arrays: Arrays) -> Array:
    return 1.0
