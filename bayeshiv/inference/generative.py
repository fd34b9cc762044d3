"""The PyMC model that users see and extend. Importing this imports PyMC."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..numerics.symbolic import SYMBOLIC
from .layout import Layout, variable_name
from .likelihood import Likelihood
from .parameters import Level, Parameter, Values, row_label
from .prior_math import distribution, own_range, slot_support
from .prior_plan import Slot
from .sampling import working_values

if TYPE_CHECKING:
    from .model import Model


def build(model: Model) -> Any:
    """The same priors and likelihood that `sample` uses, with all strata in one model."""
    layout = Layout(model)
    strata, plans = model._strata, model._plans
    arrays = {level: {k: pt.as_tensor(v) for k, v in item.arrays.items()} for level, item in strata.items()}
    values: dict[Level, Values] = {level: {} for level in strata}
    with pm.Model(coords=layout.coords, model=None) as built:
        for place, parameter in enumerate(next(iter(plans.values())).parameters):
            own = {level: plan.parameters[place] for level, plan in plans.items()}
            dims, shape = layout.dims(parameter.name, parameter.labels)
            built.add_coords(layout.coords)
            if parameter.spread is not None:
                spreads = [
                    pt.broadcast_to(item.spread(SYMBOLIC, values[level], arrays[level]), (item.size,))
                    for level, item in own.items()
                    if item.spread is not None
                ]
                variable = pm.Normal(parameter.name, 0, pt.stack(spreads).reshape(shape), dims=dims)
            else:
                slots = {level: plans[level].slots_of(item) for level, item in own.items()}
                variable = _variable(parameter, slots, dims, shape)
            table = pt.reshape(variable, (len(strata), parameter.size))
            for row, level in enumerate(strata):
                values[level][parameter.name] = table[row]

        natural = [item.natural(SYMBOLIC, values[level], arrays[level]) for level, item in strata.items()]
        for parameter in next(iter(strata.values())).parameters:
            if parameter.name not in built.named_vars and parameter.name in natural[0]:
                dims, shape = layout.dims(parameter.name, parameter.labels)
                built.add_coords(layout.coords)
                stacked = pt.stack([item[parameter.name] for item in natural]).reshape(shape)
                pm.Deterministic(parameter.name, stacked, dims=dims)
        for level, likelihood in strata.items():
            if likelihood.observed().size:
                _observe(layout.observed_name(level), likelihood, values[level], arrays[level])
    return built


def _form(slot: Slot) -> tuple[Any, ...]:
    return slot.prior.distribution, tuple(slot.prior.parameters), slot.name, slot_support(slot), own_range(slot.prior)


def _variable(parameter: Parameter, slots: Mapping[Level, list[Slot]], dims: Any, shape: tuple[int, ...]) -> Any:
    """One variable if all elements have priors of one form, or else one each, stacked."""
    flat = [(level, slot) for level, group in slots.items() for slot in group]
    if len({_form(slot) for _, slot in flat}) == 1:
        first = flat[0][1]
        numbers = {
            key: np.reshape([slot.prior.parameters[key] for _, slot in flat], shape) for key in first.prior.parameters
        }
        variable = _prior(first.name, first, numbers, dims)
        return pm.Deterministic(parameter.name, variable, dims=dims) if first.exponentiated else variable
    pieces = [
        _prior(variable_name(row_label(slot.name, level, slot.label)), slot, slot.prior.parameters, ())
        for level, slot in flat
    ]
    return pm.Deterministic(parameter.name, pt.stack(pieces).reshape(shape), dims=dims)


def _prior(name: str, slot: Slot, numbers: dict[str, Any], dims: Any) -> Any:
    lower, upper = slot_support(slot)
    if (lower, upper) == own_range(slot.prior):
        variable = getattr(pm, slot.prior.distribution)(name, **numbers, dims=dims)
    else:
        whole = distribution(slot.prior.distribution, numbers)
        variable = pm.Truncated(name, whole, lower=lower, upper=upper if np.isfinite(upper) else None, dims=dims)
    return pt.log(variable) if slot.exponentiated else variable


def _observe(name: str, likelihood: Likelihood, values: Values, arrays: Mapping[str, Any]) -> None:
    observed = np.asarray(likelihood.observed(), dtype=float)
    edges = np.cumsum([0, *(value.type.shape[-1] for value in values.values())])

    def split(vector: Any) -> Values:
        return {key: vector[..., edges[at] : edges[at + 1]] for at, key in enumerate(values)}

    def logp(value: Any, vector: Any, _: Any) -> Any:
        parts = {key: pt.specify_shape(part, values[key].type.shape) for key, part in split(vector).items()}
        total = likelihood.total(SYMBOLIC, likelihood.natural(SYMBOLIC, parts, arrays), arrays)
        # The arrays were prepared from these records, so no other value has a density here.
        return pt.where(pt.all(pt.eq(value, observed)), total, np.nan)

    def random(vector: np.ndarray, _: Any, rng: np.random.Generator, size: Any = None) -> np.ndarray:
        batch = tuple(size or vector.shape[:-1])
        vectors = np.broadcast_to(vector, (*batch, vector.shape[-1])).reshape(-1, vector.shape[-1])
        drawn = [likelihood.replicate(working_values(likelihood, split(item)), rng) for item in vectors]
        return np.reshape(np.asarray(drawn, dtype=float), (*batch, *observed.shape))

    # PyMC reads the shape of a draw from the parameters, so an array of that shape goes in beside them.
    axes, template = ",".join("nm"[: observed.ndim]), pt.zeros(observed.shape)
    vector = pt.concatenate(list(values.values()))
    pm.CustomDist(
        name, vector, template, logp=logp, random=random, signature=f"(p),({axes})->({axes})", observed=observed
    )
