"""Which prior each sampled value gets, from the defaults and a user's overrides."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from bayeshiv.errors import DataError, listing, unknown
from bayeshiv.numerics.domains import POSITIVE, Domain

from .likelihood import Likelihood
from .parameters import Level, Parameter, base_name, row_label, spellings
from .priors import Prior


@dataclass(frozen=True, eq=False)
class Slot:
    """The prior on one element of a parameter, or on its exponential if `name` is the parameter's alias."""

    parameter: Parameter
    place: int
    name: str
    prior: Prior
    #: The user's key that it came from; None for a default.
    key: str | None = None

    @property
    def is_default(self) -> bool:
        return self.key is None

    @property
    def exponentiated(self) -> bool:
        return self.name != self.parameter.name

    @property
    def domain(self) -> Domain:
        return POSITIVE if self.exponentiated else self.parameter.domain

    @property
    def label(self) -> str | None:
        return self.parameter.labels[self.place] if self.parameter.labels else None


@dataclass(frozen=True, eq=False)
class PriorPlan:
    """One stratum's sampled parameters; those that are not latent have a slot for each element."""

    parameters: tuple[Parameter, ...]
    slots: tuple[Slot, ...]

    def slots_of(self, parameter: Parameter) -> list[Slot]:
        return [slot for slot in self.slots if slot.parameter is parameter]


def plan_priors(
    strata: Mapping[Level, Likelihood],
    priors: Mapping[str, Prior],
    argument: str = "priors",
    named: Collection[str] = (),
) -> dict[Level, PriorPlan]:
    """`argument` is what errors call `priors`. The parameters in `named` are sampled too, under their defaults."""
    first = next(iter(strata.values()))
    named = {*named, *map(base_name, priors)}
    offered = [
        *_names(first.sampled(())),
        *_names(first.parameters),
        *first.alternatives,
        *_names(first.sampled(named)),
    ]
    for key in priors:
        if base_name(key) not in offered:
            raise DataError(unknown(f"name in `{argument}`:", key, dict.fromkeys(offered)))

    valid: dict[str, None] = {}
    plans = {}
    for level, likelihood in strata.items():
        parameters = likelihood.sampled(named)
        slots = [
            slot_for(parameter, place, level, priors, valid, argument)
            for parameter in parameters
            if parameter.spread is None
            for place in range(parameter.size)
        ]
        plans[level] = PriorPlan(parameters, tuple(slots))

    sampled = _names(next(iter(plans.values())).parameters)
    for key in priors:
        if base_name(key) not in sampled:
            raise DataError(
                f"`{argument}` names {key}, but {base_name(key)} is already fixed by {listing(sampled)}. "
                f"Keep only one of the {argument} that stand in for each other."
            )
        if key not in valid:
            raise DataError(unknown(f"name in `{argument}`:", key, valid))
    return plans


def _names(parameters: tuple[Parameter, ...]) -> list[str]:
    with_priors = [parameter for parameter in parameters if parameter.prior is not None]
    return [name for parameter in with_priors for name in (parameter.alias, parameter.name) if name]


def slot_for(
    parameter: Parameter,
    place: int,
    level: Level,
    priors: Mapping[str, Prior],
    valid: dict[str, None],
    argument: str = "priors",
) -> Slot:
    """It adds the keys that could address this element to `valid`."""
    label = parameter.labels[place] if parameter.labels else None
    names = [name for name in (parameter.alias, parameter.name) if name]
    options = [spellings(name, level, label) for name in names]
    valid.update(dict.fromkeys(key for keys in options for key in reversed(keys)))
    for keys in zip(*options, strict=True):
        given = [(name, key) for name, key in zip(names, keys, strict=True) if key in priors]
        if len(given) > 1:
            raise DataError(f"`{argument}` names both {listing(keys)}, which are one parameter. Keep one.")
        for name, key in given:
            domain = parameter.domain if name == parameter.name else POSITIVE
            return Slot(parameter, place, name, priors[key].on(domain, key), key)
    default = parameter.prior[place] if isinstance(parameter.prior, tuple) else parameter.prior
    assert default is not None, f"{parameter.name} is sampled, so it needs a default prior"
    return Slot(parameter, place, parameter.name, default.on(parameter.domain, parameter.name))


def describe_priors(plans: Mapping[Level, PriorPlan]) -> dict[str, str]:
    """Every prior as text. Those that all levels, or all elements, share are listed once."""
    lines: dict[str, str] = {}
    first = next(iter(plans.values()))
    for place, parameter in enumerate(first.parameters):
        if parameter.spread is not None:
            lines[parameter.name] = f"{parameter.size} latent normal values"
            continue
        cells = {
            (slot.name, level, slot.label): f"{slot.prior}{' (default)' * slot.is_default}"
            for level, plan in plans.items()
            for slot in plan.slots_of(plan.parameters[place])
        }
        for keep_level, keep_label in [(False, False), (False, True), (True, False), (True, True)]:
            merged = [
                (row_label(name, level if keep_level else None, label if keep_label else None), text)
                for (name, level, label), text in cells.items()
            ]
            if len(set(merged)) == len(dict(merged)) and len({base_name(key) for key, _ in merged}) == 1:
                break
        lines.update(merged)
    return lines
